"""Cut-offs: how cheap a candidate must be to become a seed, at each horizon.

The cut-offs of a shape's parts sum to the horizon, so every match under the horizon has a part
under its cut-off. They rise together along one path that all searchers share. A match belongs to
the part whose cut-off reaches it first; at that moment every other part costs at least its own
cut-off, so the horizon of that moment is a floor under the match.
"""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.match.pattern import Pattern
from p2pmatch.match.profile import RANKS

STAGE_GROWTH = 2
"""Each stage takes 2**2 times the seeds: more wastes bytes, fewer wastes round trips."""


def first_rank(sizes: Sequence[int]) -> int:
    """The position in `RANKS` of the first stage's seeds: a few for each thousand nodes."""
    # Shards mention each other's nodes, so the sum of their sizes counts each several times.
    nodes = max(*sizes, sum(sizes) // 8)
    return max(nodes // 256, 32).bit_length()


class Schedule:
    def __init__(
        self, pattern: Pattern, parts: Sequence[int], penalty: float, costs: Floats, rank: int
    ) -> None:
        """`costs[part, r]` is the cut-off that taking `RANKS[r]` seeds buys."""
        self._pattern, self._parts, self._penalty, self._rank = pattern, list(parts), penalty, rank
        costs = costs[self._parts]
        self._taken = np.zeros(len(costs), np.int64)
        self._costs = pattern.snap(np.minimum(costs, pattern.ceiling))
        self._costs[:, -2:] = pattern.ceiling
        self._stages = [self._costs[:, 0]]
        self._horizons = [penalty + float(self._stages[0].sum())]

    @property
    def least(self) -> float:
        """No match of the shape costs less."""
        return self._horizons[0]

    def horizon(self, stage: int) -> float:
        """How far the seeds of this stage reach. The first stage is 1."""
        while len(self._stages) <= stage and self._horizons[-1] < self._pattern.ceiling:
            self._add_stage()
        return self._horizons[min(stage, len(self._stages) - 1)]

    def cutoffs(self, horizon: float) -> dict[int, float]:
        """Each part's cut-off, rounded up."""
        stage = 1
        while self.horizon(stage) < horizon:
            stage += 1
        low, high = self._horizons[stage - 1 : stage + 1]
        below, above = self._stages[stage - 1 : stage + 1]
        exact = below + (above - below) * ((horizon - low) / (high - low))
        quantum = self._pattern.quantum
        rounded = np.minimum(np.ceil(exact / quantum - 0.125) * quantum, above)
        return dict(zip(self._parts, rounded.tolist(), strict=True))

    def floors(self, part: int, costs: Floats) -> Floats:
        """The horizon at which a part's cut-off passes each cost.

        Right for every cost under a cut-off that `cutoffs` has given; a floor for the others.
        """
        position = self._parts.index(part)
        path = np.array([stage[position] for stage in self._stages])
        return self._pattern.snap(np.interp(np.maximum(costs, path[0]), path, self._horizons))

    def leading_part(self) -> int | None:
        """The part that all the first seeds are for, if there is just one."""
        self.horizon(1)
        risen = np.flatnonzero(self._stages[min(1, len(self._stages) - 1)] > self._stages[0])
        return self._parts[risen[0]] if len(risen) == 1 else None

    def _add_stage(self) -> None:
        """Spend the stage's seeds, a few at a time, wherever each raises a cut-off most."""
        budget = RANKS[min(self._rank + STAGE_GROWTH * (len(self._stages) - 1), len(RANKS) - 1)]
        cutoffs, taken = self._stages[-1].copy(), self._taken
        while (room := self._pattern.ceiling - self._penalty - cutoffs.sum()) > 0:
            seeds = np.maximum(RANKS - taken[:, None], 1)
            yields = np.minimum(self._costs - cutoffs[:, None], room) / seeds
            yields[seeds > budget - taken.sum()] = 0
            part, rank = divmod(int(yields.argmax()), len(RANKS))
            if yields[part, rank] <= 0:
                break
            cutoffs[part], taken[part] = self._costs[part, rank], RANKS[rank]
        self._stages.append(cutoffs)
        self._horizons.append(self._penalty + float(cutoffs.sum()))
