"""The originator's dealings with its searchers: share out the seeds, merge what they find, steer.

It passes on the cost to beat and the stage. Beliefs and questions go from peer to peer without it.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Job
from p2pmatch.jobs.core.messages import Metered
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.match import messages
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.ranking import Found, Goal, Ranking
from p2pmatch.jobs.match.messages import MatchOpening, Orders, Report, SearchState, Start
from p2pmatch.network.endpoint import RefusedError, Tasks, UnreachableError

_USUAL_SEARCHERS = 2
"""Each searcher asks every shard, so more of them spread the work but multiply the frames."""


@dataclass
class SearcherSlot:
    """One share of the seeds, and the peer that searches it."""

    shard: int = -1
    peer: str = ""
    state: SearchState = field(default_factory=SearchState)
    told: Orders | None = None
    reports: int = 0
    task: asyncio.Task[None] | None = None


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
    ) -> None:
        self._job, self._pattern, self.plan, self._goal = job, pattern, plan, goal
        self._tasks, self._on_change = tasks, on_change
        # With nothing to narrow the search, each searcher would end up reading the same edges.
        wanted = searchers or (_USUAL_SEARCHERS if plan.is_selective() else 1)
        wanted = min(wanted, len(self._peers())) if goal.divisible(pattern) else 1
        self.slots = [SearcherSlot() for _ in range(wanted)]
        self._stage, self._lost = 1, 0
        self._ranking = self._new_ranking()
        self._reported: asyncio.Queue[_Event] = asyncio.Queue()

    @property
    def floor(self) -> float:
        """No match that has not been collected costs less."""
        return min(slot.state.floor for slot in self.slots)

    @property
    def count(self) -> int:
        """A count has one searcher."""
        return int(self.slots[0].state.count)

    def listed(self) -> Found:
        self._notice_losses()
        return self._ranking.listed()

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
            if all(p.state.rested >= self._stage or self._is_done(p) for p in self.slots):
                self._stage += 1
            for number, slot in enumerate(self.slots):
                self._instruct(number, slot)
            event = await self._reported.get()
            if isinstance(event, BaseException):
                raise event
            if event:
                self._take(*event)
                self._on_change()

    def _new_ranking(self) -> Ranking:
        return Ranking(self._pattern, self._goal.k, self._goal.distinct, self._pattern.width)

    def _peers(self) -> list[tuple[int, str]]:
        job = self._job
        return [(shard, peer) for shard in job.live for peer in job.answering(shard)]

    def _bound(self) -> float:
        return self._ranking.bound() if len(self.slots) > 1 else math.inf

    def _is_done(self, slot: SearcherSlot) -> bool:
        return slot.state.finished or slot.state.floor >= self._bound()

    def _notice_losses(self) -> None:
        job = self._job
        job.lost.update(shard for shard in job.live if not job.answering(shard))
        if len(job.lost) > self._lost:
            self._lost, self._ranking = len(job.lost), self._new_ranking()
            for slot in self.slots:
                slot.state = SearchState()

    def _take(self, slot: SearcherSlot, poll: object, report: Report) -> None:
        job, state = self._job, report.state
        if poll is not slot.task:
            return
        slot.task = None
        if state.lost != len(job.lost):
            return
        slot.state = state
        if report.found:
            if self._goal.distinct == "disjoint":
                self._ranking = self._new_ranking()
            keys, costs = unpack_array(report.found[0], "u8"), unpack_array(report.found[1], "f8")
            self._ranking.add(Found(keys.reshape(len(costs), self._pattern.width), costs))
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
        if (slot.shard, slot.peer) not in self._peers():
            self._appoint(slot)
        if self._is_done(slot):
            return
        if slot.task is None:
            slot.task = self._tasks.start(self._poll(slot, orders, fresh=slot.told is None))
        elif orders == slot.told:
            return
        else:
            self._tasks.start(self._steer(slot, orders))
        slot.told = orders

    def _appoint(self, slot: SearcherSlot) -> None:
        """Any peer can search. Prefer one that is free and not on a much slower link."""
        endpoint, peers = self._job.endpoint, self._peers()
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
                return await job.ask_peer(slot.shard, slot.peer, messages.POLL, orders)
            except RefusedError as refusal:
                if refusal.code != messages.NO_SEARCH:
                    raise
        start = Start(
            len(self.slots), job.shards, slot.shard, self.plan, self._goal, slot.told or orders
        )
        return await job.ask_peer(slot.shard, slot.peer, messages.START, start)

    async def _halt(self, slot: SearcherSlot) -> None:
        with suppress(NetworkError):
            await self._job.ask_peer(slot.shard, slot.peer, messages.HALT, None)

    async def _steer(self, slot: SearcherSlot, orders: Orders) -> None:
        while slot.told is orders:
            try:
                await self._job.ask_peer(slot.shard, slot.peer, messages.STEER, orders)
                return
            except RefusedError:
                # These orders overtook the start of the search.
                await asyncio.sleep(0.1 + self._job.endpoint.round_trip(slot.peer))
            except UnreachableError:
                self._reported.put_nowait(None)
                return
