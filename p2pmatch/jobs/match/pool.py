"""The originator's dealings with its searchers: share out the seeds, merge what they find, steer.

It passes on the cost to beat and the stage. Beliefs and questions go from peer to peer without it.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from p2pmatch.arrays import Keys, distinct
from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.messages import Metered, ReplicaSet
from p2pmatch.jobs.core.packing import unpack_ascending
from p2pmatch.jobs.match.algorithm.groups import Groups, Lines, Rows
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.ranking import Found, Goal, Ranking
from p2pmatch.jobs.match.messages import (
    HALT,
    NO_INDEX,
    NO_SEARCH,
    POLL,
    START,
    STEER,
    MatchOpening,
    Orders,
    Report,
    SearchState,
    Start,
    stamp_of,
)
from p2pmatch.jobs.match.reports import Holders, unpack_lines, unpack_matches, unpack_returned
from p2pmatch.network.endpoint import RefusedError, Tasks, UnreachableError

_USUAL_SEARCHERS = 2
"""Each searcher asks every shard, so more of them spread the work but multiply the frames."""
_PATIENCE_FOR_LAGGARDS = 3
"""Times as long as the first half of the searchers took over a stage."""
_MOST_AHEAD = 2
"""Stages that the others may gain on a slow searcher, whose finds might have spared them."""


@dataclass(eq=False)
class SearcherSlot:
    """One share of the seeds, and the peer that searches it."""

    shard: int = -1
    peer: str = ""
    state: SearchState = field(default_factory=SearchState)
    told: Orders | None = None
    reports: int = 0
    task: asyncio.Task[None] | None = None
    lines: list[Lines] = field(default_factory=list)
    """What its searcher has counted for RETURN."""
    rows: Rows = field(default_factory=list)
    """In place of the lines, from a sole searcher."""


_Event = tuple[SearcherSlot, object, Report] | BaseException | None
"""A report with the poll that brought it, a failure, or only that a peer has fallen silent."""


class SearcherPool:
    """Keeps one searcher on each share of the seeds, and replaces one that fails.

    Its list and its cost to beat rest only on the shards that are live: a loss voids both.
    """

    def __init__(
        self,
        job: Job[MatchOpening],
        tasks: Tasks,
        pattern: Pattern,
        plan: Plan,
        goal: Goal,
        searchers: int | None,
        on_change: Callable[[], None],
        *,
        eager: bool,
    ) -> None:
        self._job, self._pattern, self.plan, self._goal = job, pattern, plan, goal
        self._tasks, self._on_change, self._eager = tasks, on_change, eager
        # With nothing to narrow the search, each searcher would end up reading the same edges.
        wanted = searchers or (_USUAL_SEARCHERS if plan.is_selective(pattern) else 1)
        self._may_collapse = not searchers
        wanted = min(wanted, len(self._peers())) if goal.divisible(pattern) else 1
        self.slots = [SearcherSlot() for _ in range(len(job.shards) if plan.at_home else wanted)]
        self.holders = Holders()
        self._contested: Keys = np.empty(0, np.uint64)
        """The hashes of the counted sets or nodes that more than one searcher may have found."""
        self._stage, self._lost = 1, 0
        self._clock = asyncio.get_running_loop().time
        self._stage_began = self._clock()
        self._stage_ends: float | None = None
        self._ranking = self._new_ranking()
        self._reported: asyncio.Queue[_Event] = asyncio.Queue()

    @property
    def floor(self) -> float:
        """No match that has not been collected costs less."""
        return min(slot.state.floor for slot in self.slots)

    @property
    def count(self) -> int:
        self._notice_losses()
        return sum(int(slot.state.count) for slot in self.slots) + len(self._contested)

    def listed(self) -> Found:
        self._notice_losses()
        return self._ranking.listed()

    def lines(self) -> Lines:
        self._notice_losses()
        groups = Groups(self._pattern)
        for lines in (lines for slot in self.slots for lines in slot.lines):
            groups.add(lines)
        return groups.lines()

    def rows(self) -> Rows:
        self._notice_losses()
        return self.slots[0].rows

    def is_proven(self) -> bool:
        self._notice_losses()
        return not self._job.live or all(map(self._is_done, self.slots))

    def halt(self) -> None:
        """Tell the searchers to stop, without waiting for them."""
        for slot in self.slots:
            if slot.told:
                self._tasks.start(self._halt(slot))

    async def search(self) -> None:
        """Until the list is proven over the live shards. Call it again after losing one."""
        while not self.is_proven():
            self._pace()
            for number, slot in enumerate(self.slots):
                self._instruct(number, slot)
            event = None
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._stage_ends):
                    event = await self._reported.get()
            if isinstance(event, BaseException):
                raise event
            if event:
                self._take(*event)
                self._on_change()
            if any(slot.state.crowded for slot in self.slots):
                await self._collapse()

    async def _collapse(self) -> None:
        """Go on with one searcher. The matches found so far stand, and give it its cost to beat."""
        slots, self.slots = self.slots, [SearcherSlot()]
        surveys = [opening.survey for opening in self._job.openings]
        self.plan = replace(Plan.of(self._pattern, surveys), borders=self.plan.borders)
        self._contested, self._stage_ends = self._contested[:0], None
        for slot in slots:
            if slot.task:
                slot.task.cancel()
            slot.task = None
        # A halt ends every searcher on its peer, so it must not overtake the new one's start.
        await gather(self._halt(slot) for slot in slots if slot.told)

    def _pace(self) -> None:
        """Begin the next stage once all have ended this one, or most have and the rest are slow.

        The second shows matches sooner but costs questions, so it is done only for a watcher.
        """
        behind = [s for s in self.slots if s.state.rested < self._stage and not self._is_done(s)]
        working, now = sum(not slot.state.waiting for slot in behind), self._clock()
        if not behind or (self._stage_ends is not None and now >= self._stage_ends):
            self._stage, self._stage_began, self._stage_ends = self._stage + 1, now, None
        elif (
            self._stage_ends is None
            and self.plan.at_home
            and self._eager
            and 2 * working <= len(self.slots)
            and self._stage - min(slot.state.rested for slot in behind) <= _MOST_AHEAD
            and any(s.state.waiting or not (s in behind or self._is_done(s)) for s in self.slots)
        ):
            self._stage_ends = now + _PATIENCE_FOR_LAGGARDS * (now - self._stage_began)

    def _new_ranking(self) -> Ranking:
        return Ranking(self._pattern, self._goal.k, self._goal.distinct, self._pattern.width)

    def _peers(self) -> list[tuple[int, str]]:
        job = self._job
        return [(shard, peer) for shard in job.live for peer in job.answering(shard)]

    def _bound(self) -> float:
        return self._ranking.bound() if self._goal.divisible(self._pattern) else math.inf

    def _is_done(self, slot: SearcherSlot) -> bool:
        return slot.state.finished or slot.state.floor >= self._bound()

    def _notice_losses(self) -> None:
        job = self._job
        job.lost.update(shard for shard in job.live if not job.answering(shard))
        if len(job.lost) > self._lost:
            self._lost, self._ranking = len(job.lost), self._new_ranking()
            self._contested = self._contested[:0]
            for number, slot in enumerate(self.slots):
                slot.state, slot.lines, slot.rows = SearchState(), [], []
                if self.plan.at_home and number in job.lost:
                    # Its seeds are gone with its data.
                    slot.state, slot.peer = SearchState(floor=math.inf, finished=True), ""
                    if slot.task:
                        slot.task.cancel()
                    slot.task = slot.told = None

    def _take(self, slot: SearcherSlot, poll: object, report: Report) -> None:
        job, state = self._job, report.state
        if poll is not slot.task:
            return
        slot.task = None
        if report.number == 1:
            # A new searcher counts all again.
            slot.lines, slot.rows = [], []
        if state.lost != len(job.lost):
            return
        slot.state = state
        if isinstance(report.found, tuple):
            slot.rows += unpack_returned(report.found[0])
        elif report.found and self._goal.count and self._pattern.query.is_cypher:
            slot.lines.append(unpack_lines(self._pattern, report.found))
        elif report.found and self._goal.count:
            hashes = unpack_ascending(report.found).view(np.uint64)
            self._contested = distinct(np.append(self._contested, hashes))
        elif report.found:
            if self._goal.distinct == "disjoint":
                self._ranking = self._new_ranking()
            finding = unpack_matches(self._pattern, report.found)
            self._ranking.add(finding.found)
            self.holders.note(slot.shard, finding)
        if len(state.unreachable) > len(job.live) / 2:
            job.silent.add(slot.peer)
            return
        job.lost.update(state.unreachable)
        for shard in job.live:
            # Spares the originator from waiting for a replica that has already been waited for.
            if not set(job.shards[shard].peers) <= {*state.silent, *job.silent}:
                job.silent.update(set(job.shards[shard].peers) & set(state.silent))

    def _instruct(self, number: int, slot: SearcherSlot) -> None:
        bound = self._bound()
        orders = Orders(
            number, sorted(self._job.lost), bound if bound < math.inf else None, self._stage
        )
        if self.plan.at_home and number in self._job.lost:
            return
        if not slot.peer or slot.peer in self._job.silent or slot.shard in self._job.lost:
            self._appoint(number, slot)
        if self._is_done(slot) or not self._must_tell(slot, orders):
            return
        if slot.task is None:
            slot.task = self._tasks.start(self._poll(slot, orders, fresh=slot.told is None))
        else:
            self._tasks.start(self._steer(slot, orders))
        slot.told = orders

    def _must_tell(self, slot: SearcherSlot, orders: Orders) -> bool:
        told = slot.told
        if told is None or not (self.plan.at_home or len(self.slots) == 1):
            return slot.task is None or orders != told
        # A sole searcher knows the cost to beat. To many, it goes with a frame that must go anyway.
        working = slot.task is None and slot.state.rested < orders.stage
        return working or (orders.lost, orders.stage) != (told.lost, told.stage)

    def _appoint(self, number: int, slot: SearcherSlot) -> None:
        """Of the peers that can search, prefer one that is free and not on a much slower link."""
        endpoint = self._job.endpoint
        own = [(number, peer) for peer in self._job.answering(number)] if self.plan.at_home else []
        peers = own or self._peers()
        endpoint.random.shuffle(peers)
        trips = sorted(endpoint.round_trip(peer) for _, peer in peers)
        slow = 2 * trips[(len(trips) - 1) // 2] + 0.05
        taken = [other.peer for other in self.slots]
        if slot.task:
            slot.task.cancel()
        slot.shard, slot.peer = min(
            peers, key=lambda pair: (endpoint.round_trip(pair[1]) > slow, taken.count(pair[1]))
        )
        slot.state, slot.told, slot.task = SearchState(), None, None

    async def _poll(self, slot: SearcherSlot, orders: Orders, *, fresh: bool) -> None:
        try:
            report = self._job.account(await self._report(slot, orders, fresh=fresh))
            if report.number not in (1, slot.reports + 1):
                # The lost report's matches will not be sent again, unless the search starts anew.
                report = self._job.account(await self._report(slot, orders, fresh=True))
            slot.reports = report.number
            self._reported.put_nowait((slot, asyncio.current_task(), report))
        except UnreachableError:
            self._reported.put_nowait(None)
        except Exception as failure:
            self._reported.put_nowait(failure)

    async def _report(self, slot: SearcherSlot, orders: Orders, *, fresh: bool) -> Metered[Report]:
        job = self._job
        if not fresh:
            try:
                return await job.ask_peer(slot.shard, slot.peer, POLL, orders)
            except RefusedError as refusal:
                if refusal.code != NO_SEARCH:
                    raise
        orders = slot.told or orders
        start = Start(
            len(self.slots),
            self._news_of_shards,
            slot.shard,
            self.plan,
            self._goal,
            orders,
            self._may_collapse,
            self._eager,
        )
        try:
            return await job.ask_peer(slot.shard, slot.peer, START, start)
        except RefusedError as refusal:
            if refusal.code != NO_INDEX:
                raise
        return await job.ask_peer(slot.shard, slot.peer, START, replace(start, shards=job.shards))

    @cached_property
    def _news_of_shards(self) -> list[ReplicaSet | None]:
        """Telling every peer of every other would cost bytes as the square of their number."""
        job, borders = self._job, self.plan.borders
        stamps = [opening.border and opening.border.stamp for opening in job.openings]
        return [
            None if borders and borders.token(n) and stamps[n] == stamp_of(s.check, s.peers) else s
            for n, s in enumerate(job.shards)
        ]

    async def _halt(self, slot: SearcherSlot) -> None:
        with suppress(NetworkError):
            self._job.account(await self._job.ask_peer(slot.shard, slot.peer, HALT, None))

    async def _steer(self, slot: SearcherSlot, orders: Orders) -> None:
        while slot.told is orders:
            try:
                await self._job.ask_peer(slot.shard, slot.peer, STEER, orders)
                return
            except RefusedError:
                # These orders overtook the start of the search.
                await asyncio.sleep(0.1 + self._job.endpoint.round_trip(slot.peer))
            except UnreachableError:
                self._reported.put_nowait(None)
                return
