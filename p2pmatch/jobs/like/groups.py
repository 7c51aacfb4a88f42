"""Groups like an example of several accounts: shortlist, fetch, score, and loosen if need be."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.filters import GroupFilter, plan_filters
from p2pmatch.jobs.like.algorithm.scoring import Scores, score
from p2pmatch.jobs.like.algorithm.windows import period_of
from p2pmatch.jobs.like.client import FeatureClient
from p2pmatch.jobs.like.example import Example
from p2pmatch.jobs.like.model import Likeness, LikeOptions
from p2pmatch.jobs.like.shortlist import MatchedGroup, ShortlistJob

_FIRST_SIZE, _SLOW_SIZE = 50, 400
"""Of the search that shows whether an example recurs, and of one in which a long list is slow."""
_ENOUGH, _CLOSE = 10, 0.7
"""Once so many groups cost less than this, no last resort is tried. That holds for any `k`, so that
a longer list begins with the shorter one."""
_LONG_SEARCH = 8
"""A search for the list may take this many times as long as a first look."""
_ALIKE = 1.2
"""A group that costs more has its transactions in another order, or lacks one."""
_Members = tuple[str | None, ...]
"""A group's ids by position."""


@dataclass(frozen=True, eq=False)
class _Scored:
    cost: float
    rank: int
    members: _Members
    scores: Scores
    number: int
    """Which group of `scores` this is."""


class GroupSearch:
    """Scores a group once for each window, and keeps the rank at which it was first matched."""

    def __init__(
        self, client: FeatureClient, example: Example, options: LikeOptions, hurry: asyncio.Event
    ) -> None:
        self._client, self._example, self._options, self._hurry = client, example, options, hurry
        span = client.overview.span[1] - client.overview.span[0]
        self._plan = plan_filters(example.shape, example.model.duration, span, client.overview.grid)
        self.cut_short = False
        """Whether a search of the `run` took too long, and so may have missed groups."""
        self._ranks: dict[frozenset[str], int] = {}
        self._matched_in: defaultdict[str, set[frozenset[str]]] = defaultdict(set)
        self._fetched: set[tuple[_Members, int, int]] = set()
        self._scored: list[_Scored] = []
        self._listed: dict[_Scored, Likeness] = {}

    @property
    def shortlisted(self) -> list[frozenset[str]]:
        """In the matcher's order."""
        return list(self._ranks)

    def matches(self) -> tuple[Likeness, ...]:
        return tuple(map(self._likeness, self._best(self._options.k)))

    @property
    def example(self) -> Example:
        return self._example

    async def first_look(self, report: Callable[[bool, int], None]) -> list[float]:
        """The costs of the few groups most like the example, by one short and strict search."""
        size = min(_FIRST_SIZE, self._options.shortlist)
        await self._try(self._plan[0][0], size, report, self._client.look_seconds)
        self.cut_short = False
        return [scored.cost for scored in self._best(_ENOUGH) if scored.cost < _ALIKE]

    async def run(self, report: Callable[[bool, int], None]) -> None:
        """`report` hears whether the ranking has changed, and how many groups are in hand."""
        usual, resorts = self._plan
        most, full = self._options.shortlist, list[GroupFilter]()
        for current in (*usual, *resorts):
            needless = current in resorts and (self._has_enough() or any(map(current.widens, full)))
            if not (needless or self._hurry.is_set()):
                size = most if current.is_quick else min(max(_SLOW_SIZE, 4 * self._options.k), most)
                if await self._try(current, size, report, _LONG_SEARCH * self._client.look_seconds):
                    full.append(current)

    async def _try(
        self,
        group_filter: GroupFilter,
        size: int,
        report: Callable[[bool, int], None],
        seconds: float,
    ) -> bool:
        """Score the groups that one search finds. True if it might have found more."""
        query = group_filter.query(self._example.features, self._example.model.example)
        job, known = ShortlistJob(self._client, group_filter, query, self._hurry), len(self._ranks)
        matched = await job.find(size, lambda found: report(False, known + found), seconds)
        self.cut_short |= job.cut_short
        groups = dict.fromkeys((*each, group_filter.level) for each in self._admit(matched))
        if fresh := [group for group in groups if group not in self._fetched]:
            grid = self._client.overview.grid
            periods = np.array([period_of(window, level, grid) for _, window, level in fresh])
            await self._score([members for members, _, _ in fresh], periods)
            self._fetched.update(fresh)
        report(True, len(self._ranks))
        return len(matched) == size

    def _admit(self, matched: list[MatchedGroup]) -> Iterator[MatchedGroup]:
        """Shortlist all but the example, scraps of a group, and parts of a fuller one.

        A group out of order has parts that are in order, which must not stand in for it.
        """
        for group in matched:
            for name in (ids := _ids(group.ids)):
                self._matched_in[name].add(ids)
        for group in matched:
            ids = _ids(group.ids)
            scrap = len(ids) <= max(len(group.ids) // 2, 1)
            part = any(ids < each for each in min(map(self._matched_in.__getitem__, ids), key=len))
            if not (scrap or part or _mostly(len(ids.intersection(self._example.ids)), ids)):
                self._ranks.setdefault(ids, len(self._ranks) + 1)
                yield group

    async def _score(self, groups: list[_Members], periods: Floats) -> None:
        example, shape = self._example, self._example.shape
        ids = sorted(set().union(*map(_ids, groups)))
        numbers = {name: number for number, name in enumerate(ids)}
        placed = np.array([[numbers.get(name or "", -1) for name in group] for group in groups])
        group, link = np.nonzero((placed[:, shape.links] >= 0).all(axis=2))
        keys, ends = self._client.keys_of(ids), placed[group[:, None], shape.links[link]]
        questions: list[Awaitable[Any]] = [
            self._client.features(keys, 2),
            self._client.transactions(keys, ends, periods[group]),
        ]
        means, (rows, times, amounts) = await gather(questions)
        scale = example.scales[-1]
        sizes, usual = scale(amounts), scale(means[ends[rows, ::-1], (0, 1)])
        events = Events(shape, len(groups), group[rows], link[rows], times, amounts, sizes, usual)
        compute = self._client.job.endpoint.compute
        scores = await compute(partial(score, example.model, events, placed >= 0))
        for number, (members, cost) in enumerate(zip(groups, scores.costs.tolist(), strict=True)):
            rank = self._ranks[_ids(members)]
            self._scored.append(_Scored(round(cost, 9), rank, members, scores, number))
        self._scored.sort(key=lambda each: (each.cost, each.rank))

    def _has_enough(self) -> bool:
        best = self._best(_ENOUGH)
        return len(best) == _ENOUGH and best[-1].cost < _CLOSE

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
