"""Viterbi's algorithm for a left-to-right model, on many stretches of observations at once.

Everything is a cost: minus the logarithm of a probability.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Floats, Ints

_SKIP = 3.0
"""For each phase that a group leaves out."""


@dataclass(frozen=True, eq=False)
class Chain:
    entry: Floats
    moves: Floats
    """From the state of the row to that of the column; infinite backwards."""
    exit: Floats

    @classmethod
    def counted(cls, lengths: Ints) -> "Chain":
        """From how many observations each state had, with half a count more for each choice."""
        states = np.arange(len(lengths))
        leaving = 1.5 / (lengths + 1)
        ahead = states - states[:, None]
        moves = np.where(ahead > 0, _SKIP * (ahead - 1) - np.log(leaving)[:, None], np.inf)
        moves[states, states] = -np.log(1 - leaving)
        skips = _SKIP * states.astype(np.float64)
        return cls(skips, moves, skips[::-1])

    def sweep(
        self, first: Floats, emissions: Floats, starts: Ints, lengths: Ints
    ) -> Iterator[Floats]:
        """After each step, the least cost of being in each state (row) for each stretch (column).

        A stretch begins at a column of `first` and goes on through `emissions`. The longest must
        come first, as a stretch's column is dropped when it ends.
        """
        costs = self.entry[:, None] + first[:, starts]
        for step in range(1, int(lengths.max(initial=0)) + 1):
            yield costs
            going = int((-lengths).searchsorted(-step))
            after = costs[0, :going] + self.moves[0, :, None]
            for state in range(1, len(costs)):
                moved = costs[state, :going] + self.moves[state, state:, None]
                np.minimum(after[state:], moved, out=after[state:])
            costs = after + emissions[:, starts[:going] + step]

    def finish(self, costs: Floats) -> Floats:
        totals: Floats = (costs + self.exit[:, None]).min(axis=0)
        return totals

    def costs(self, emissions: Floats, bounds: Ints) -> Floats:
        """Of the likeliest path through each stretch `bounds[i]:bounds[i + 1]`; none is empty."""
        lengths = np.diff(bounds)
        order, totals = (-lengths).argsort(), np.zeros(len(lengths))
        for costs in self.sweep(emissions, emissions, bounds[order], lengths[order]):
            totals[order[: costs.shape[1]]] = self.finish(costs)
        return totals

    def path(self, emissions: Floats) -> Ints:
        """The likeliest state of each observation."""
        steps = self.sweep(emissions, emissions, np.array([0]), np.array([emissions.shape[1]]))
        states, onward = [], self.exit
        for costs in reversed(list(steps)):
            states.append(int((costs[:, 0] + onward).argmin()))
            onward = self.moves[:, states[-1]]
        return np.array(states[::-1])
