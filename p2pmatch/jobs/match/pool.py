"""The originator's dealings with its searchers: share out the seeds, merge what they find, steer.

It passes on the cost to beat and the stage. Beliefs and questions go from peer to peer without it.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, field

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Job
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.ranking import Found, Goal, Ranking
from p2pmatch.jobs.match.messages import Operation, Orders, Report, Standing, pack_plan
from p2pmatch.jobs.match.worker import NO_SEARCH
from p2pmatch.network.endpoint import RefusedError, UnreachableError

_USUAL_SEARCHERS = 2
"""Each searcher asks every shard, so more of them spread the work but multiply the frames."""


@dataclass
class SearcherSlot:
    """One share of the seeds, and the peer that searches it."""

    shard: int = -1
    peer: str = ""
    standing: Standing = field(default_factory=Standing)
    told: Orders | None = None
    reports: int = 0
    task: asyncio.Task[None] | None = None


_Event = tuple[SearcherSlot, object, Report] | BaseException | None
"""A report with the poll that brought it, a failure, or only that a peer has fallen silent."""


class SearcherPool:
    def __init__(
        self,
        job: Job,
        pattern: Pattern,
        plan: Plan,
        goal: Goal,
        searchers: int | None,
        on_change: Callable[[], None],
    ) -> None:
        self._job, self._pattern, self.plan, self._goal = job, pattern, plan, goal
        self._on_change = on_change
        # With nothing to narrow the search, each searcher would end up reading the same edges.
        wanted = searchers or (_USUAL_SEARCHERS if plan.is_selective() else 1)
        wanted = min(wanted, len(self._peers())) if goal.divisible(pattern) else 1
        self.posts = [SearcherSlot() for _ in range(wanted)]
        self._stage, self._lost = 1, 0
        self._ranking = self._new_ranking()
        self._reported: asyncio.Queue[_Event] = asyncio.Queue()
        self._steering: set[asyncio.Task[None]] = set()

    @property
    def floor(self) -> float:
        """No match that has not been collected costs less."""
        return min(post.standing.floor for post in self.posts)

    def listed(self) -> Found:
        self._notice_losses()
        return self._ranking.listed()

    def is_proven(self) -> bool:
        self._notice_losses()
        return not self._job.live or all(map(self._is_done, self.posts))

    def close(self) -> None:
        for task in (*self._steering, *(post.task for post in self.posts if post.task)):
            task.cancel()

    def halt(self) -> None:
        """Tell the searchers to stop, without waiting for them. `close` gives up on that."""
        for post in self.posts:
            if post.told:
                self._steering.add(asyncio.create_task(self._halt(post)))

    async def search(self) -> None:
        """Until the list is proven over the live shards. Call it again after losing one."""
        while not self.is_proven():
            if all(p.standing.rested >= self._stage or self._is_done(p) for p in self.posts):
                self._stage += 1
            for number, post in enumerate(self.posts):
                self._instruct(number, post)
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
        return [
            (s, peer) for s in job.live for peer in job.shards[s].peers if peer not in job.silent
        ]

    def _bound(self) -> float:
        return self._ranking.bound() if len(self.posts) > 1 else math.inf

    def _is_done(self, post: SearcherSlot) -> bool:
        return post.standing.finished or post.standing.floor >= self._bound()

    def _notice_losses(self) -> None:
        job = self._job
        job.lost.update(
            shard for shard in job.live if job.silent.issuperset(job.shards[shard].peers)
        )
        if len(job.lost) > self._lost:
            self._lost, self._ranking = len(job.lost), self._new_ranking()
            for post in self.posts:
                post.standing = Standing()

    def _take(self, post: SearcherSlot, poll: object, report: Report) -> None:
        job, standing = self._job, report.standing
        job.meter.bytes += report.bytes
        job.meter.messages += report.messages
        if poll is not post.task:
            return
        post.task = None
        if standing.lost != len(job.lost):
            return
        post.standing = standing
        if report.found:
            if self._goal.distinct == "disjoint":
                self._ranking = self._new_ranking()
            self._ranking.add(report.found)
        if len(standing.unreachable) > len(job.live) / 2:
            job.silent.add(post.peer)
            return
        job.lost.update(standing.unreachable)
        for shard in job.live:
            # Spares the originator from waiting for a replica that has already been waited for.
            if not set(job.shards[shard].peers) <= {*standing.silent, *job.silent}:
                job.silent.update(set(job.shards[shard].peers) & set(standing.silent))

    def _instruct(self, number: int, post: SearcherSlot) -> None:
        orders = Orders(sorted(self._job.lost), self._bound(), self._stage)
        if (post.shard, post.peer) not in self._peers():
            self._appoint(post)
        if self._is_done(post):
            return
        if post.task is None:
            post.task = asyncio.create_task(
                self._poll(number, post, orders, fresh=post.told is None)
            )
        elif orders == post.told:
            return
        else:
            task = asyncio.create_task(self._steer(number, post, orders))
            self._steering.add(task)
            task.add_done_callback(self._steering.discard)
        post.told = orders

    def _appoint(self, post: SearcherSlot) -> None:
        """Any peer can search. Prefer one that is free and not on a much slower link."""
        endpoint, peers = self._job.endpoint, self._peers()
        endpoint.random.shuffle(peers)
        trips = sorted(endpoint.round_trip(peer) for _, peer in peers)
        slow = 2 * trips[(len(trips) - 1) // 2] + 0.05
        taken = [other.peer for other in self.posts]
        if post.task:
            post.task.cancel()
        post.shard, post.peer = min(
            peers, key=lambda pair: (endpoint.round_trip(pair[1]) > slow, taken.count(pair[1]))
        )
        post.standing, post.told, post.task = Standing(), None, None

    async def _poll(self, number: int, post: SearcherSlot, orders: Orders, *, fresh: bool) -> None:
        try:
            packed = await self._report(number, post, orders, fresh=fresh)
            report = Report.unpack(packed, self._pattern)
            if report.number not in (1, post.reports + 1):
                # The lost report's matches will not be sent again, unless the search starts anew.
                packed = await self._report(number, post, orders, fresh=True)
                report = Report.unpack(packed, self._pattern)
            post.reports = report.number
            self._reported.put_nowait((post, asyncio.current_task(), report))
        except UnreachableError:
            self._reported.put_nowait(None)
        except Exception as failure:
            self._reported.put_nowait(failure)

    async def _report(
        self, number: int, post: SearcherSlot, orders: Orders, *, fresh: bool
    ) -> object:
        job = self._job
        if not fresh:
            try:
                return await job.ask_peer(
                    post.shard, post.peer, Operation.POLL, [number, orders.pack()]
                )
            except RefusedError as refusal:
                if refusal.code != NO_SEARCH:
                    raise
        share, plan, goal = [number, len(self.posts)], pack_plan(self.plan), astuple(self._goal)
        start = [share, job.pack(), post.shard, plan, goal, (post.told or orders).pack()]
        return await job.ask_peer(post.shard, post.peer, Operation.START, start)

    async def _halt(self, post: SearcherSlot) -> None:
        with suppress(NetworkError):
            await self._job.ask_peer(post.shard, post.peer, Operation.HALT, None)

    async def _steer(self, number: int, post: SearcherSlot, orders: Orders) -> None:
        body = [number, orders.pack()]
        while post.told is orders:
            try:
                await self._job.ask_peer(post.shard, post.peer, Operation.STEER, body)
                return
            except RefusedError:
                # These orders overtook the start of the search.
                await asyncio.sleep(0.1 + self._job.endpoint.round_trip(post.peer))
            except UnreachableError:
                self._reported.put_nowait(None)
                return
