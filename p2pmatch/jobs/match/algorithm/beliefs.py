"""Smoothed loopy belief propagation over the active candidates (D-SPACE Eq. 5 to 9).

Everything is a cost, the negated logarithm of the paper's values, so lower is more believed. On a
tree the beliefs converge to the min-marginals. Around a cycle they count costs more than once, so
they rank candidates and never discard one.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.match.algorithm.minplus import Arcs

SMOOTHING = 0.7
"""The α of Eq. 8. Higher follows new answers sooner; lower damps cycles more."""


class Beliefs:
    """Candidates may be appended between sweeps. Message `2 * link + side` goes to that side."""

    def __init__(
        self,
        nodes: int,
        links: Sequence[tuple[int, int]],
        bounds: tuple[float, float],
        smoothing: float = SMOOTHING,
    ) -> None:
        """Messages are clipped to `bounds`, which keeps cycles and dead ends finite."""
        self._links, self.bounds, self._smoothing = links, bounds, smoothing
        self.steps = 0
        self.messages: list[Floats] = [np.empty(0)] * (2 * len(links))
        self.costs: list[Floats] = [np.empty(0)] * nodes
        self.current: list[Floats] = [np.empty(0)] * nodes
        """Eq. 5, from the latest messages."""
        self.smoothed: list[Floats] = [np.empty(0)] * nodes
        """Eq. 8."""

    def sweep(
        self,
        costs: Sequence[Floats],
        arcs: Sequence[Arcs],
        unlisted: Sequence[Floats] | None = None,
        late_costs: Mapping[int, Ints] | None = None,
        late_messages: Mapping[int, Ints] | None = None,
    ) -> None:
        """One local step: renew every message once, then smooth.

        `unlisted[message]` stands for the edges that are not among the arcs. The `late` mappings
        give, for a node or a message, how many steps late the news about each candidate came.
        """
        before = self.costs, self.messages
        self.costs = [np.minimum(each, self.bounds[1]) for each in costs]
        self.messages = [
            _padded(message, len(costs[self._links[number // 2][number % 2]]))
            for number, message in enumerate(self.messages)
        ]
        self.current = [each.copy() for each in self.costs]
        for number, message in enumerate(self.messages):
            self.current[self._links[number // 2][number % 2]] += message
        # Alternating the order lets news cross the whole pattern either way in two sweeps.
        for number in range(len(self.messages))[:: -1 if self.steps % 2 else 1]:
            self._renew(number, arcs[number // 2], unlisted[number] if unlisted else None)
        self._smooth()
        for node, delays in (late_costs or {}).items():
            self._correct(node, before[0][node], self.costs[node], delays)
        for number, delays in (late_messages or {}).items():
            node = self._links[number // 2][number % 2]
            self._correct(node, before[1][number], self.messages[number], delays)
        self.steps += 1

    def without(self, link: int, side: int) -> Floats:
        """What the node at `side` believes apart from this link: the bracket of Eq. 6 and 7."""
        return self.current[self._links[link][side]] - self.messages[2 * link + side]

    def of_arcs(self, link: int, arcs: Arcs) -> Floats:
        """The factor's belief in each of its arcs."""
        return (
            arcs.costs + self.without(link, 0)[arcs.ends[0]] + self.without(link, 1)[arcs.ends[1]]
        )

    def _renew(self, number: int, arcs: Arcs, unlisted: Floats | None) -> None:
        link, side = divmod(number, 2)
        near, far = self._links[link][side], self._links[link][1 - side]
        if near == far and side:
            return
        least, highest = self.bounds
        old = self.messages[number]
        new = np.full(len(old), highest) if unlisted is None else np.minimum(unlisted, highest)
        if len(arcs):
            arcs.product(side, None if near == far else self.without(link, 1 - side), new)
            np.maximum(new, least, out=new)
        self.current[near] += new - old
        self.messages[number] = new

    def _smooth(self) -> None:
        for node, earlier in enumerate(self.smoothed):
            smoothed = self.smoothed[node] = self.current[node].copy()
            known = smoothed[: len(earlier)]
            known += (1 - self._smoothing) * (earlier - known)

    def _correct(self, node: int, old: Floats, new: Floats, delays: Ints) -> None:
        """Give late news the weight in Eq. 9 that it would have gathered, had it been punctual."""
        count = min(len(old), len(delays))
        deserved = 1 - (1 - self._smoothing) ** (delays[:count] + 1.0)
        self.smoothed[node][:count] += (deserved - self._smoothing) * (new[:count] - old[:count])


def _padded(values: Floats, length: int) -> Floats:
    return values if len(values) == length else np.append(values, np.zeros(length - len(values)))


def lowest(values: Floats, count: int) -> Ints:
    """The positions of the `count` lowest values. Of equal ones the first are taken."""
    if count >= len(values):
        return np.arange(len(values))
    edge = np.partition(values, count)[count]
    under = np.flatnonzero(values < edge)
    return np.append(under, np.flatnonzero(values == edge)[: count - len(under)])
