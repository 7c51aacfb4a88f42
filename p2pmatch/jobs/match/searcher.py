"""Runs one `Search` on a peer: carries its requests to the other peers, and reports when polled.

The search is touched only between steps or inside one, never by two tasks at once, because a step
may run on another thread. Replies and orders wait in queues until then.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from statistics import median

import numpy as np
from msgspec.structs import replace

from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.messages import CLOSED
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.asking import Asked
from p2pmatch.jobs.match.algorithm.groups import Lines
from p2pmatch.jobs.match.algorithm.pattern import MemoryLimitError
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.algorithm.recorder import StepRecorder
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.messages import NO_SEARCH, OFFER, Offer, Orders, Report, SearchState, Start
from p2pmatch.jobs.match.mirror_codec import unpack_mirrors
from p2pmatch.jobs.match.mirroring import LEVELS_A_COST
from p2pmatch.jobs.match.reports import (
    MATCHES_A_REPORT,
    pack_lines,
    pack_matches,
    pack_returned,
    pack_sets,
)
from p2pmatch.jobs.match.tabulator import Tabulator
from p2pmatch.network.endpoint import RefusedError, Tasks

_PROGRESS_EVERY = 2.0
"""Seconds after which a poll is answered although only the floor has moved."""
_REPEAT_AFTER = 60.0
"""Seconds after which it is answered anyway, in case the last report was lost with its session."""
_HOLD_NEWS, _HOLD_UNWATCHED = 0.25, 2.0
"""Seconds for which a searcher at home keeps its news back, unless it comes to rest."""


class Searcher:
    def __init__(self, search: Search, client: ShardClient, start: Start) -> None:
        self.recorder = (
            StepRecorder(search, asyncio.get_running_loop().time) if client.spec.observed else None
        )
        self.search, self._client, self._endpoint = search, client, client.endpoint
        self._pending: deque[Callable[[], None]] = deque()
        self._asking: dict[int, asyncio.Task[None]] = {}
        self._unreachable: set[int] = set()
        self._sole = search.alone or not start.may_collapse
        self._patient = search.graph.plan.at_home or search.graph.plan.is_selective(search.pattern)
        self._takes_mirrors, self._crowded = True, False
        self._below = math.inf
        """The cost to beat, as of the last step."""
        self._rests_on_bound = False
        """A mirror was adopted that leaves out what a lost shard could make relevant again."""
        self._found: deque[bytes | tuple[bytes]] = deque()
        self._state = self._reported = SearchState()
        self._reports = 0
        self._clock = asyncio.get_running_loop().time
        self._published, self._eager = self._clock(), start.eager
        self._hold = min(_HOLD_NEWS if start.eager else _HOLD_UNWATCHED, client.spec.patience / 4)
        self._held: Found | None = None
        self._rested = 0
        self._counted: tuple[int, int] | None = None
        """Once a count has its pages made: with how many shards lost, and the count."""
        self._lines: Lines | None = None
        """Those that the last step finished counting for RETURN."""
        self._woken, self._news = asyncio.Event(), asyncio.Event()
        self._failure: BaseException | None = None
        self._tasks = Tasks(self._fail)
        self._tasks.start(self._run())

    def close(self) -> None:
        # A poll that outlasts the job's lease is told so, and the originator opens the job again.
        self._failure = self._failure or RefusedError("the search was closed", CLOSED)
        self._news.set()
        self._tasks.cancel()
        # These lead back here, and such a cycle would keep the arrays alive.
        self._tasks = Tasks()
        self._asking.clear()

    def steer(self, orders: Orders) -> None:
        self._pending.append(partial(self._obey, orders))
        self._woken.set()

    async def report(self) -> Report:
        """Wait until there is something to say."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PROGRESS_EVERY):
                await self._until(self._has_news)
        with suppress(TimeoutError):
            async with asyncio.timeout(_REPEAT_AFTER):
                await self._until(lambda: self._has_news() or self._state != self._reported)
        found = self._found.popleft() if self._found else None
        state = self._state
        if self._found:
            state = SearchState(state.lost)
        self._reported = state
        self._reports += 1
        return Report(state, found, self._reports)

    def _has_news(self) -> bool:
        quiet = replace(self._state, floor=self._reported.floor, count=self._reported.count)
        return bool(self._found) or quiet != self._reported

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not self._failure and not condition():
            self._news.clear()
            await self._news.wait()
        if isinstance(self._failure, MemoryLimitError | RefusedError):
            # Its traceback would lead back here, and keep the search's arrays alive.
            raise copy(self._failure)
        if self._failure:
            raise self._failure

    def _fail(self, failure: BaseException) -> None:
        if isinstance(failure, MemoryLimitError):
            failure.__traceback__ = None
        self._failure = self._failure or failure
        self.close()

    async def _run(self) -> None:
        search, stalled = self.search, False
        while True:
            self._woken.clear()
            busy = {*self._asking, *self._unreachable}
            due = (
                stalled or search.graph.home is None or self._clock() > self._published + self._hold
            )
            requests, found, state = await self._endpoint.compute(partial(self._step, busy, due))
            for asked, packed in requests:
                self._asking[asked.shard] = self._tasks.start(self._ask(asked, packed))
            if self._lines:
                self._publish(await self._tabulate(self._lines), state)
                self._lines = None
            elif found is not None:
                self._publish(found, replace(state, waiting=stalled and not search.resting))
            if requests:
                stalled = await self._linger([self._asking[asked.shard] for asked, _ in requests])
            elif search.resting or (busy - search.lost and not search.has_work):
                stalled = not await self._wait(for_ever=stalled or search.resting)

    async def _wait(self, *, for_ever: bool = False) -> bool:
        """For a reply or orders. At home, False if none comes within a few usual round trips."""
        seconds = None
        if self.search.graph.home is not None and not for_ever:
            trips = (self._endpoint.round_trip(shard.peers[0]) for shard in self._client.shards)
            seconds = self._hold + 4 * median(trips)
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._woken.wait()
        return False

    def _step(
        self, busy: set[int], due: bool
    ) -> tuple[list[tuple[Asked, bytes]], list[bytes] | None, SearchState]:
        """Requests to send, and what is new; None if that can wait."""
        search = self.search
        while self._pending:
            self._pending.popleft()()
        requests, self._below = [], search.final_bound
        for asked in search.step(busy - search.lost):
            asked.request.key_bits = codec.key_bits_for(search.graph.plan.sizes[asked.shard])
            requests.append((asked, codec.pack_request(search.pattern, asked.request)))
        found = search.news() if self.recorder and not search.goal.count else None
        if self.recorder:
            self.recorder.record(found)
        if search.resting:
            self._rested = search.stages.number
        elif not (due or found or (self._eager and (requests or busy))):
            return requests, None, self._state
        finished = search.resting and search.finished
        if search.goal.count:
            count, pages = self._count(finished=finished)
        else:
            all_of_it = due or finished or self._eager
            count, pages = 0, self._pages(self._worth_sending(found or search.news(), all_of_it))
        state = SearchState(
            len(search.lost),
            float(self._held.costs.min(initial=search.floor)) if self._held else search.floor,
            0 if search.alone else self._rested,
            finished,
            str(count),
            search.collector.empty_link if finished else None,
        )
        return requests, pages, state

    def _worth_sending(self, news: Found | None, all_of_it: bool) -> Found | None:
        """Most searchers at home have few good matches. The others wait until they may matter."""
        if self._held:
            parts = [self._held, *filter(None, [news])]
            news = Found(
                np.vstack([p.keys for p in parts]), np.concatenate([p.costs for p in parts])
            )
            news = news.where(news.costs <= self.search.final_bound)
        self._held = None
        if all_of_it or not news:
            return news
        near = news.costs < self.search.stages.reach
        self._held = news.where(~near)
        return news.where(near)

    def _pages(self, found: Found | None) -> list[bytes]:
        if not found:
            return []
        search = self.search
        # A disjoint list replaces the one before, so it must come whole.
        size = len(found) if search.goal.distinct == "disjoint" else MATCHES_A_REPORT
        pages = (found.where(slice(start, start + size)) for start in range(0, len(found), size))
        return [pack_matches(search.pattern, page, search.graph.borders) for page in pages]

    def _count(self, *, finished: bool) -> tuple[int, list[bytes]]:
        search, collector = self.search, self.search.collector
        anchor, borders = search.graph.plan.anchor, search.graph.borders
        at_home = anchor is not None and borders is not None
        overlaps = at_home and (search.goal.distinct == "sets" or search.pattern.per is not None)
        if not finished:
            return 0 if overlaps else collector.counted, []
        if self._counted and self._counted[0] == len(search.lost):
            return self._counted[1], []
        count, pages, self._lines = collector.count, [], collector.groups.lines()
        if overlaps and search.pattern.per is not None:
            count, pages = 0, pack_sets(np.sort(collector.listed().keys[:, search.pattern.per]))
        elif overlaps:
            pages = pack_sets(collector.sets.hashes())
        self._counted = len(search.lost), count
        return count, pages

    async def _tabulate(self, lines: Lines) -> Sequence[bytes | tuple[bytes]]:
        """Pages of rows if they can be made here, and else of lines, for the originator to use."""
        search, compute = self.search, self._endpoint.compute
        live = [shard for shard in range(len(self._client.shards)) if shard not in search.lost]
        tabulator = Tabulator(search.pattern, self._client, live, search.holders)
        room = search.memory - search.graph.nbytes - search.collector.nbytes
        if search.alone and tabulator.fits(lines, room):
            with suppress(ShardLostError):
                rows = await tabulator.rows(lines)
                return [(page,) for page in await compute(partial(pack_returned, rows))]
        return await compute(partial(pack_lines, search.pattern, lines))

    def _obey(self, orders: Orders) -> None:
        if self._rests_on_bound and set(orders.lost) - self.search.lost:
            raise RefusedError("the search has to begin again", NO_SEARCH)
        for shard in sorted(set(orders.lost) - self.search.lost):
            self.search.withdraw(shard)
            self._held = None
        if len(orders.lost) == len(self.search.lost):
            self.search.steer(math.inf if orders.bound is None else orders.bound, orders.stage)

    def _publish(self, found: Sequence[bytes | tuple[bytes]], state: SearchState) -> None:
        self._published = self._clock()
        if state.lost != self._state.lost:
            self._found.clear()
            for shard in self._asking.keys() & self.search.lost:
                self._asking.pop(shard).cancel()
        if found and self.search.goal.distinct == "disjoint":
            self._found.clear()
        self._found.extend(found)
        # Reporting them all together lets the originator tell a lost shard from a cut-off searcher.
        unreachable = [] if self._asking else sorted(self._unreachable - self.search.lost)
        self._state = replace(
            state,
            crowded=self._crowded,
            unreachable=tuple(unreachable),
            silent=tuple(sorted(self._client.silent)),
        )
        self._news.set()

    async def _linger(self, tasks: list[asyncio.Task[None]]) -> bool:
        """Wait for a first reply, then a little for the others, so a step has much to take in.

        True if no reply came in time.
        """
        began = self._clock()
        self._woken.clear()
        if not self._pending and not await self._wait():
            return True
        await asyncio.wait(tasks, timeout=0.25 + 2 * (self._clock() - began))
        return False

    async def _ask(self, asked: Asked, packed: bytes) -> None:
        shard, pattern = asked.shard, self.search.pattern
        try:
            offer = self._offer(packed)
            reply = await self._client.ask(shard, OFFER, offer)
            if isinstance(reply, bytes):
                self._pending.append(
                    lambda: self.search.hear(
                        asked, codec.unpack_reply(pattern, asked.request, reply)
                    )
                )
            elif reply:
                self._pending.append(partial(self._adopt, shard, reply[0], offer.below))
            else:
                self._crowded = True
                self._publish([], self._state)
                return
        except ShardLostError:
            self._unreachable.add(shard)
        self._asking.pop(shard, None)
        self._woken.set()

    def _offer(self, packed: bytes) -> Offer:
        search, plan = self.search, self.search.graph.plan
        below = (
            math.ceil(self._below * LEVELS_A_COST) + 1
            if self._below < search.pattern.ceiling
            else 0
        )
        room = (search.memory // len(plan.sizes)).bit_length() * self._takes_mirrors - 1
        return Offer(packed, below, bool(plan.ragged), self._patient, self._sole, room)

    def _adopt(self, shard: int, packed: bytes, below: int) -> None:
        try:
            holder, size = unpack_mirrors(self.search.pattern, packed, self.search.memory // 2)
        except MemoryLimitError:
            self._takes_mirrors = False
            return
        if below and below / LEVELS_A_COST <= self.search.final_bound:
            return  # A shard was lost meanwhile, and the cost to beat rose.
        self._rests_on_bound |= 0 < below / LEVELS_A_COST <= self.search.collector.limit
        self.search.memory -= size
        self.search.adopt(shard, holder)
