"""Groups like an example of several accounts: shortlist, fetch, score, and loosen if need be."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.filters import Sieve, sieves
from p2pmatch.jobs.like.algorithm.scoring import Scores, score
from p2pmatch.jobs.like.algorithm.windows import period_of
from p2pmatch.jobs.like.example import Example
from p2pmatch.jobs.like.model import Likeness, LikeOptions
from p2pmatch.jobs.like.shards import Shards
from p2pmatch.jobs.like.shortlist import Sighting, shortlist

_FIRST_SIZE = 200
_ENOUGH = 10
_CLOSE = 0.7
"""Once `k` groups, and at least `_ENOUGH`, cost less than this, no looser search is tried."""
_Members = tuple[str | None, ...]
"""A group's ids by seat."""


@dataclass(frozen=True, eq=False)
class _Scored:
    cost: float
    rank: int
    members: _Members
    scores: Scores
    number: int
    """Which group of `scores` this is."""


class GroupSearch:
    def __init__(self, shards: Shards, example: Example, options: LikeOptions) -> None:
        self._shards, self._example, self._options = shards, example, options
        self._ranks: dict[frozenset[str], int] = {}
        self._sighted_in: defaultdict[str, set[frozenset[str]]] = defaultdict(set)
        self._fetched: set[tuple[_Members, int, int]] = set()
        self._scored: list[_Scored] = []
        self._listed: dict[_Scored, Likeness] = {}

    @property
    def shortlisted(self) -> list[frozenset[str]]:
        """In the matcher's order."""
        return list(self._ranks)

    def matches(self) -> tuple[Likeness, ...]:
        return tuple(map(self._likeness, self._best(self._options.k)))

    async def run(self, hurry: asyncio.Event, report: Callable[[bool, int], None]) -> None:
        """`report` hears whether the ranking has changed, and how many groups are in hand."""
        example, survey, most = self._example, self._shards.survey, self._options.shortlist
        first = min(max(_FIRST_SIZE, 4 * self._options.k), most)
        span = survey.span[1] - survey.span[0]
        plan = sieves(example.shape, example.model.duration, span, survey.clock)
        while plan and not hurry.is_set() and not self._satisfied():
            sieve = plan.pop(0)
            if await self._sift(sieve, first, hurry, report):
                plan = [later for later in plan if not later.widens(sieve)]
                if first < most and sieve.is_quick and not (hurry.is_set() or self._satisfied()):
                    await self._sift(sieve, most, hurry, report)

    async def _sift(
        self, sieve: Sieve, size: int, hurry: asyncio.Event, report: Callable[[bool, int], None]
    ) -> bool:
        """Score the groups that one search finds. True if it might have found more."""
        known, query = len(self._ranks), self._example.query(sieve)
        sightings = await shortlist(
            self._shards, sieve, query, size, hurry, lambda found: report(False, known + found)
        )
        groups = dict.fromkeys((*each, sieve.level) for each in self._admit(sightings))
        if fresh := [group for group in groups if group not in self._fetched]:
            clock = self._shards.survey.clock
            periods = np.array([period_of(window, level, clock) for _, window, level in fresh])
            await self._score([members for members, _, _ in fresh], periods)
            self._fetched.update(fresh)
        report(True, len(self._ranks))
        return len(sightings) == size

    def _admit(self, sightings: list[Sighting]) -> Iterator[Sighting]:
        """Shortlist all but the example, scraps of a group, and parts of a fuller one.

        A group out of order has parts that are in order, which must not stand in for it.
        """
        for sighting in sightings:
            for name in (ids := _ids(sighting.ids)):
                self._sighted_in[name].add(ids)
        for sighting in sightings:
            ids = _ids(sighting.ids)
            scrap = len(ids) <= max(len(sighting.ids) // 2, 1)
            part = any(
                ids < other for other in min(map(self._sighted_in.__getitem__, ids), key=len)
            )
            if not (scrap or part or _mostly(len(ids.intersection(self._example.ids)), ids)):
                self._ranks.setdefault(ids, len(self._ranks) + 1)
                yield sighting

    async def _score(self, groups: list[_Members], periods: Floats) -> None:
        example, shape = self._example, self._example.shape
        ids = sorted(set().union(*map(_ids, groups)))
        numbers = {name: number for number, name in enumerate(ids)}
        seated = np.array([[numbers.get(name or "", -1) for name in group] for group in groups])
        group, link = np.nonzero((seated[:, shape.links] >= 0).all(axis=2))
        keys, ends = keys_of(ids), seated[group[:, None], shape.links[link]]
        questions: list[Awaitable[Any]] = [
            self._shards.features(keys, 2),
            self._shards.transactions(keys, ends, periods[group]),
        ]
        means, (rows, times, amounts) = await gather(questions)
        scale = example.scales[-1]
        sizes, usual = scale(amounts), scale(means[ends[rows, ::-1], (0, 1)])
        events = Events(shape, len(groups), group[rows], link[rows], times, amounts, sizes, usual)
        compute = self._shards.job.endpoint.compute
        scores = await compute(partial(score, example.model, events, seated >= 0))
        self._scored += (
            _Scored(round(cost, 9), self._ranks[_ids(members)], members, scores, number)
            for number, (members, cost) in enumerate(
                zip(groups, scores.costs.tolist(), strict=True)
            )
        )
        self._scored.sort(key=lambda each: (each.cost, each.rank))

    def _satisfied(self) -> bool:
        wanted = max(self._options.k, _ENOUGH)
        best = self._best(wanted)
        return len(best) == wanted and best[-1].cost < _CLOSE

    def _best(self, count: int) -> list[_Scored]:
        """The cheapest groups, without those that mostly repeat a cheaper one."""
        best: list[_Scored] = []
        listed_in: defaultdict[str, list[int]] = defaultdict(list)
        for scored in self._scored:
            ids = _ids(scored.members)
            shared = Counter(place for name in ids for place in listed_in[name])
            if not _mostly(max(shared.values(), default=0), ids):
                for name in ids:
                    listed_in[name].append(len(best))
                best.append(scored)
                if len(best) == count:
                    break
        return best

    def _likeness(self, scored: _Scored) -> Likeness:
        if scored not in self._listed:
            periods = scored.scores.periods
            period = periods.where(np.arange(*periods.starts[scored.number : scored.number + 2]))
            listed = self._example.likeness(scored.members, period, scored.cost, scored.rank)
            self._listed[scored] = listed
        return self._listed[scored]


def _ids(members: Iterable[str | None]) -> frozenset[str]:
    return frozenset(name for name in members if name is not None)


def _mostly(shared: int, ids: frozenset[str]) -> bool:
    return 2 * shared > len(ids)
