"""The passing originator of a `match`: open the job, let the peers search, explain the list."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import Job
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.match.algorithm.advice import why_empty, words_of
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.explainer import Explainer
from p2pmatch.jobs.match.messages import SUGGEST, UNMET, MatchOpening
from p2pmatch.jobs.match.model import Listeners, MatchOptions, MatchResult, Progress
from p2pmatch.jobs.match.planning import plan_search
from p2pmatch.jobs.match.pool import SearcherPool


class MatchOriginator(Originator[MatchOpening, MatchResult]):
    """Plans from the shards' surveys, runs the searchers, and explains their list.

    It shows only matches that were priced again from the rows and edges of live shards, and ends
    only once the list is proven over exactly those shards.
    """

    def __init__(
        self,
        job: Job[MatchOpening],
        pattern: Pattern,
        options: MatchOptions,
        listeners: Listeners,
    ) -> None:
        super().__init__(job)
        self._pattern, self._options, self._goal = pattern, options, options.goal
        self._on_progress, self._on_result = listeners.on_progress, listeners.on_result
        self._explainer = Explainer(job, pattern, listeners)
        self.pool: SearcherPool | None = None
        self._warnings: tuple[str, ...] = ()
        self._hint: str | None = None
        self._changed = asyncio.Event()

    async def attempt(self) -> None:
        """After a shard is lost, the same searchers go on."""
        pool, warning = self.searchers(), self._warning
        # A background task may find a shard lost after the search has ended, which voids its list.
        while True:
            self._hint = None
            await pool.search()
            if self.job.live:
                await self._conclude(pool)
                await warning
            if pool.is_proven():
                return

    async def _conclude(self, pool: SearcherPool) -> None:
        await self._explainer.explain(pool.listed())
        if not (len(pool.listed()) or pool.count):
            await self._find_hint(pool)

    @cached_property
    def _warning(self) -> asyncio.Task[None]:
        return self.tasks.start(self._warn())

    @cached_property
    def _plan(self) -> Plan:
        return plan_search(self._pattern, self._options, self.job.openings)

    def searchers(self) -> SearcherPool:
        """Those of an open job. Their `search` is all that a caller needs for keys and costs."""
        if self.pool is None:
            plan, searchers = self._plan, self._options.searchers
            self.pool = SearcherPool(
                self.job,
                self.tasks,
                self._pattern,
                plan,
                self._goal,
                searchers,
                self._notify,
                eager=bool(self._on_result),
            )
            self._explainer.holders = self.pool.holders
            if self._on_result and not self._goal.count:
                self.tasks.start(self._stream(self.pool, self._on_result))
        return self.pool

    async def salvage(self, grace: float) -> None:
        """After a stop, explain what the peers that answer promptly can."""
        if self.pool:
            self.tasks.cancel()
            self.pool.halt()
            await self._explainer.salvage(self.pool.listed(), grace)

    def result(self) -> MatchResult:
        # Listing comes first, since it is what notices that a silent peer's shard is lost.
        matches = tuple(self._matches())
        outcome, pool, count = self.job.outcome("proven"), self.pool, None
        if self._goal.count:
            count = pool.count if pool else 0
        floor = self._floor() if outcome.status == "stopped" else None
        notes = self._warnings, self._hint
        return MatchResult(outcome, matches, count, floor, *notes, shown=self._pattern.shown)

    def _floor(self) -> float:
        """A match that was collected but could not be explained is not listed, so it counts."""
        if self.pool is None:
            return 0.0
        unlisted = self._explainer.cheapest_unknown(self.pool.listed())
        return round(min(self.pool.floor, unlisted), 9)

    def _matches(self) -> list[Match]:
        return self._explainer.known(self.pool.listed()) if self.pool else []

    def _notify(self) -> None:
        self._changed.set()
        if self._on_progress and self.pool:
            found, meter = self.pool.listed(), self.job.meter
            count = self.pool.count if self._goal.count else len(found)
            best, last = found.costs[[0, -1]].tolist() if len(found) else (math.inf, math.inf)
            searchers = tuple(slot.peer for slot in self.pool.slots if slot.peer)
            self._on_progress(
                Progress(
                    self.job.seconds, count, best, last, self.pool.floor, meter.bytes, searchers
                )
            )

    async def _stream(self, pool: SearcherPool, on_result: Callable[[MatchResult], None]) -> None:
        shown: tuple[Match, ...] = ()
        while True:
            await self._changed.wait()
            self._changed.clear()
            # The search itself notices a lost shard, and the list is explained again afterwards.
            with suppress(ShardLostError):
                await self._explainer.explain(pool.listed())
            result = self.result()
            if result.matches != shown:
                shown, outcome = result.matches, replace(result.outcome, status="stopped")
                on_result(replace(result, outcome=outcome, floor=self._floor()))

    async def _warn(self) -> None:
        job = self.job
        unknown = sorted(set.intersection(*(set(opening.unknown) for opening in job.openings)))
        if unknown:
            words = words_of(self._pattern)
            self._warnings = tuple(words[number].warning([]) for number in unknown)
            with suppress(ShardLostError):
                replies = await job.ask_all(SUGGEST, unknown)
                self._warnings = tuple(
                    words[number].warning([name for reply in replies for name in reply[position]])
                    for position, number in enumerate(unknown)
                )

    async def _find_hint(self, pool: SearcherPool) -> None:
        unmet = set.intersection(*map(set, await self.job.ask_all(UNMET, None)))
        links = [slot.state.empty_link for slot in pool.slots]
        empty_link = None if None in links else links[0]
        self._hint = why_empty(self._pattern, pool.plan, self._goal, unmet, empty_link)
