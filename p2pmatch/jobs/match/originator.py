"""The passing originator of a `match`: open the job, let the peers search, explain the list."""

import asyncio
import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.match.algorithm.advice import why_empty, words_of
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.algorithm.shapes import shapes_of
from p2pmatch.jobs.match.borders import find_neighbours
from p2pmatch.jobs.match.explainer import Explainer
from p2pmatch.jobs.match.messages import Operation, unpack_survey
from p2pmatch.jobs.match.model import MatchOptions, MatchResult, Progress
from p2pmatch.jobs.match.pool import SearcherPool
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Query

if TYPE_CHECKING:
    from p2pmatch.debug.observer import Observer


async def find_matches(
    endpoint: Endpoint,
    query: Query,
    options: MatchOptions,
    control: Control,
    on_progress: Callable[[Progress], None] | None = None,
    on_result: Callable[[MatchResult], None] | None = None,
    observer: "Observer | None" = None,
) -> MatchResult:
    """The best matches of a query. `on_result` gets each better list meanwhile, as `stopped`."""
    if options.max_missing is not None:
        query = replace(query, max_missing=options.max_missing)
    pattern = Pattern(query)
    shapes_of(pattern)  # Refuses too many before any peer is troubled.
    kind, hunter = "divided-match" if options.divide else "match", MatchOriginator
    if not options.proves:
        from p2pmatch.jobs.match.methods.originator import UnprovenOriginator, check_served

        check_served(query, options)
        kind, hunter = "unproven-match", UnprovenOriginator
    async with Job(endpoint, kind, query_to_json(query), control, observed=bool(observer)) as job:
        hunt = hunter(job, pattern, options, on_progress, on_result)
        async with observer.attend(job, hunt, query, options) if observer else nullcontext():
            try:
                await job.run(hunt.run)
            finally:
                hunt.close()
            if job.stopped:
                await hunt.salvage()
    return hunt.result()


class MatchOriginator:
    def __init__(
        self,
        job: Job,
        pattern: Pattern,
        options: MatchOptions,
        on_progress: Callable[[Progress], None] | None,
        on_result: Callable[[MatchResult], None] | None,
    ) -> None:
        self._job, self._pattern, self._options, self._goal = job, pattern, options, options.goal
        self._on_progress, self._on_result = on_progress, on_result
        self._explainer = Explainer(job, pattern)
        self.crew: SearcherPool | None = None
        self._warnings: tuple[str, ...] = ()
        self._hint: str | None = None
        self._changed = asyncio.Event()
        self._helpers: list[asyncio.Task[None]] = []

    async def run(self) -> None:
        """`Job.run` calls this again after a shard is lost, and the same crew goes on."""
        if self.crew is None:
            neighbours = await find_neighbours(self._job, self._plan.sizes)
            self._plan = replace(self._plan, neighbours=neighbours)
            self._helpers.append(asyncio.create_task(self._warn()))
        crew = self.muster()
        # A helper may find a shard lost after the search has ended, which voids its list.
        while True:
            self._hint = None
            await crew.search()
            if self._job.live:
                await self._conclude(crew)
            if crew.is_proven():
                return

    async def _conclude(self, crew: SearcherPool) -> None:
        await self._explainer.explain(crew.listed())
        if not (len(crew.listed()) or crew.posts[0].standing.count):
            await self._find_hint(crew)
        await self._helpers[0]

    @cached_property
    def _plan(self) -> Plan:
        return Plan.of(self._pattern, [unpack_survey(survey) for survey, _ in self._job.openings])

    def muster(self) -> SearcherPool:
        """The crew of an open job. Its `search` is all that a caller needs for keys and costs."""
        if self.crew is None:
            plan, searchers = self._plan, self._options.searchers
            self.crew = SearcherPool(
                self._job, self._pattern, plan, self._goal, searchers, self._notify
            )
            if self._on_result and not self._goal.count:
                self._helpers.append(asyncio.create_task(self._stream(self.crew, self._on_result)))
        return self.crew

    def close(self) -> None:
        for helper in self._helpers:
            helper.cancel()
        if self.crew:
            self.crew.close()

    async def salvage(self) -> None:
        """After a stop, explain what the peers that answer promptly can."""
        if self.crew:
            self.crew.halt()
            try:
                await self._explainer.salvage(self.crew.listed())
            finally:
                self.crew.close()

    def result(self) -> MatchResult:
        # Listing comes first, since it is what notices that a silent peer's shard is lost.
        matches = tuple(self._matches())
        outcome, crew, count = self._job.outcome("proven"), self.crew, None
        if self._goal.count:
            count = crew.posts[0].standing.count if crew else 0
        floor = self._floor() if outcome.status == "stopped" else None
        return MatchResult(outcome, matches, count, floor, self._warnings, self._hint)

    def _floor(self) -> float:
        """A match that was collected but could not be explained is not listed, so it counts."""
        if self.crew is None:
            return 0.0
        unlisted = self._explainer.cheapest_unknown(self.crew.listed())
        return round(min(self.crew.floor, unlisted), 9)

    def _matches(self) -> list[Match]:
        return self._explainer.known(self.crew.listed()) if self.crew else []

    def _notify(self) -> None:
        self._changed.set()
        if self._on_progress and self.crew:
            found, meter = self.crew.listed(), self._job.meter
            count = self.crew.posts[0].standing.count if self._goal.count else len(found)
            best, last = found.costs[[0, -1]].tolist() if len(found) else (math.inf, math.inf)
            searchers = tuple(post.peer for post in self.crew.posts)
            self._on_progress(
                Progress(
                    self._job.seconds, count, best, last, self.crew.floor, meter.bytes, searchers
                )
            )

    async def _stream(self, crew: SearcherPool, on_result: Callable[[MatchResult], None]) -> None:
        shown: tuple[Match, ...] = ()
        while True:
            await self._changed.wait()
            self._changed.clear()
            # The search itself notices a lost shard, and the list is explained again afterwards.
            with suppress(ShardLostError):
                await self._explainer.explain(crew.listed())
            result = self.result()
            if result.matches != shown:
                shown, outcome = result.matches, replace(result.outcome, status="stopped")
                on_result(replace(result, outcome=outcome, floor=self._floor()))

    async def _warn(self) -> None:
        job = self._job
        unknown = sorted(set.intersection(*(set(words) for _, words in job.openings)))
        if unknown:
            words = words_of(self._pattern)
            self._warnings = tuple(words[number].warning([]) for number in unknown)
            with suppress(ShardLostError):
                replies = await job.ask_all(Operation.SUGGEST, unknown)
                self._warnings = tuple(
                    words[number].warning([name for reply in replies for name in reply[position]])
                    for position, number in enumerate(unknown)
                )

    async def _find_hint(self, crew: SearcherPool) -> None:
        unmet = set.intersection(*map(set, await self._job.ask_all(Operation.UNMET, None)))
        links = [post.standing.empty_link for post in crew.posts]
        empty_link = None if None in links else links[0]
        self._hint = why_empty(self._pattern, crew.plan, self._goal, unmet, empty_link)
