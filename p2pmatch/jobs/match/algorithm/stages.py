"""How far a search looks while it has no cost to beat that is near enough to prove at once."""

from collections.abc import Sequence

from p2pmatch.jobs.match.algorithm.collector import ShapeSearch
from p2pmatch.jobs.match.algorithm.profile import RANKS
from p2pmatch.jobs.match.algorithm.schedule import STAGE_GROWTH

_QUOTA_GROWTH = 1.5
_JUST_ABOVE = 2.0**-10
_LEAP = 1.15
"""A cost to beat is proven at once if it is within this factor of a later horizon."""


class Stages:
    """Every searcher derives the same horizons from the plan, so a stage's number is enough."""

    def __init__(
        self, searches: Sequence[ShapeSearch], rank: int, limit: float, *, tied: bool
    ) -> None:
        """If `tied`, the first stage looks only for matches that cost the least possible."""
        self._shapes, self._seeds, self._limit = searches, float(RANKS[rank]), limit
        self._horizons = [0.0]
        self._tied = tied
        if tied:
            self._horizons.append(min(searches[0].schedule.least + _JUST_ABOVE, limit))
        self._scheduled = 0
        self.number = 0
        self.horizon = 0.0
        self.quota = 0.0
        """How many questions a step may ask. It starts low so that ties end a search early."""

    def advance(self) -> None:
        self.number += 1
        self._reach(self.number, self._horizon_at(self.number))

    def leap(self, bound: float, *, ahead: int) -> None:
        """Skip to a real cost to beat, if it is near the horizon so many stages ahead."""
        if self._tied and self.number == 1:
            return
        stage = self.number + ahead
        if self.horizon < bound < self._limit and bound <= _LEAP * self._horizon_at(stage):
            self._reach(stage, bound)

    @property
    def reach(self) -> float:
        """The horizon of the next stage."""
        return self._horizon_at(self.number + 1)

    def go_all_the_way(self) -> None:
        self.horizon, self.quota = self._limit, float("inf")

    def widen(self) -> None:
        self.quota *= _QUOTA_GROWTH

    def _reach(self, stage: int, horizon: float) -> None:
        self.horizon = max(self.horizon, horizon)
        self.quota = max(self.quota, self._seeds * 2.0 ** min(STAGE_GROWTH * (stage - 1), 64))

    def _horizon_at(self, stage: int) -> float:
        while len(self._horizons) <= stage and self._horizons[-1] < self._limit:
            self._scheduled += 1
            horizon = self._limit
            for search in self._shapes:
                if search.shape.penalty < horizon:
                    horizon = min(horizon, search.schedule.horizon(self._scheduled))
            if horizon > self._horizons[-1]:
                self._horizons.append(horizon)
        return self._horizons[min(stage, len(self._horizons) - 1)]
