"""Cut-offs: how cheap a candidate must be to become a seed, at each horizon.

The cut-offs of a shape's parts sum to the horizon, so every match under the horizon has a part
under its cut-off. They rise together along one path that all searchers share. A match belongs to
the part whose cut-off reaches it first; at that moment every other part costs at least its own
cut-off, so the horizon of that moment is a floor under the match.

The copies of a repeated part share one cut-off, which counts once for each of them.
"""

from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.profile import RANKS

STAGE_GROWTH = 2
"""Each stage takes 2**2 times the seeds: more wastes bytes, fewer wastes round trips."""
_LINK_SEED = 4
"""A link's seed is as much work as this many of a node's, since its own cost is yet to ask."""
_HEAD_START = 1
"""At home most seeds cost no question, while a further stage costs every peer a round trip."""


def first_rank(plan: Plan) -> int:
    """The position in `RANKS` of the first stage's seeds: a few for each thousand nodes."""
    # Unless they are apart, shards mention each other's nodes, and their sum counts each often.
    nodes = sum(plan.sizes) if plan.borders else max(*plan.sizes, sum(plan.sizes) // 8)
    return max(nodes // 256, 32).bit_length() + plan.at_home * _HEAD_START


class Schedule:
    def __init__(
        self, pattern: Pattern, parts: Mapping[int, int], penalty: float, costs: Floats, rank: int
    ) -> None:
        """`costs[part, r]` is the cut-off that taking `RANKS[r]` seeds buys.

        `parts` says how many times the shape has each.
        """
        self._pattern, self._parts, self._penalty, self._rank = pattern, list(parts), penalty, rank
        self._times = np.array(list(parts.values()))
        costs = pattern.snap(np.minimum(costs[self._parts], pattern.ceiling)) * self._times[:, None]
        self._seeds = np.outer([1 if part < pattern.size else _LINK_SEED for part in parts], RANKS)
        self._taken = np.zeros(len(costs), np.int64)
        self._costs = np.minimum(costs, pattern.ceiling)
        self._costs[:, -2:] = pattern.ceiling
        self._path = [self._costs[:, 0]]
        """The cut-offs at each corner of their path. Only one rises between two corners."""
        self._horizons = [penalty + float(self._path[0].sum())]
        self._stages = self._horizons[:1]

    def seed_only(self, part: int) -> None:
        """Let one part's cut-off take the whole horizon, so that every match has that seed."""
        cutoffs = self._path[0].copy()
        cutoffs[self._parts.index(part)] += self._pattern.ceiling
        self._path.append(cutoffs)
        self._horizons.append(self.least + self._pattern.ceiling)
        self._stages.append(self._horizons[-1])

    @property
    def least(self) -> float:
        """No match of the shape costs less."""
        return self._horizons[0]

    def horizon(self, stage: int) -> float:
        """How far the seeds of this stage reach. The first stage is 1."""
        while len(self._stages) <= stage and self._stages[-1] < self._pattern.ceiling:
            self._add_stage()
        return self._stages[min(stage, len(self._stages) - 1)]

    def cutoffs(self, horizon: float) -> dict[int, float]:
        """Each part's cut-off at a horizon above `least`."""
        while self._horizons[-1] < horizon:
            self._add_stage()
        corner = bisect_left(self._horizons, horizon)
        short = self._horizons[corner] - horizon
        cutoffs = np.maximum(self._path[corner] - short, self._path[corner - 1])
        quantum = self._pattern.quantum
        cutoffs = -(-cutoffs // (self._times * quantum)) * quantum
        return dict(zip(self._parts, cutoffs.tolist(), strict=True))

    def floors(self, part: int, costs: Floats) -> Floats:
        """The horizon at which a part's cut-off passes each cost under one that `cutoffs` gave."""
        path = np.array(self._path)[:, self._parts.index(part)]
        costs = np.maximum(costs * self._times[self._parts.index(part)], path[0])
        corners = path.searchsorted(costs, "right") - 1
        floors: Floats = np.array(self._horizons)[corners] + (costs - path[corners])
        return floors

    def leading_part(self) -> int | None:
        """The part that all the first seeds are for, if there is just one."""
        stage = 1
        while self.horizon(stage) == self.least < self._pattern.ceiling:
            stage += 1
        cutoffs = self._path[self._horizons.index(self.horizon(stage))]
        risen = np.flatnonzero(cutoffs > self._path[0])
        return self._parts[risen[0]] if len(risen) == 1 else None

    def _add_stage(self) -> None:
        """Spend the stage's seeds, a few at a time, wherever each raises a cut-off most."""
        budget = RANKS[min(self._rank + STAGE_GROWTH * (len(self._stages) - 1), len(RANKS) - 1)]
        taken = self._taken
        while (room := self._pattern.ceiling - self._horizons[-1]) > 0:
            cutoffs = self._path[-1].copy()
            seeds = np.maximum(self._seeds - taken[:, None], 1)
            gains = np.minimum(self._costs - cutoffs[:, None], room)
            affordable = seeds <= budget - taken.sum()
            yields = np.where(affordable, gains / seeds, 0)
            part, rank = divmod(int(yields.argmax()), len(RANKS))
            if yields[part, rank] <= 0 or self._better_to_wait(
                gains, seeds, affordable, part, rank
            ):
                break
            cutoffs[part], taken[part] = self._costs[part, rank], self._seeds[part, rank]
            self._path.append(cutoffs)
            self._horizons.append(self._penalty + float(cutoffs.sum()))
        self._stages.append(self._horizons[-1])

    def _better_to_wait(
        self, gains: Floats, seeds: Ints, affordable: Bools, part: int, rank: int
    ) -> bool:
        """Whether a later stage can afford a far better bargain, not much larger than this one."""
        yields = np.minimum(gains, max(self._horizons[-1], 1.0)) / seeds
        best = np.where(affordable, 0, yields).argmax()
        spent = self._taken.sum() + seeds[part, rank]
        bargain = not affordable.flat[best] and yields.flat[best] > 3 * yields[part, rank]
        return bool(bargain and 8 * spent > seeds.flat[best])
