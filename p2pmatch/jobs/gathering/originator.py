"""The originator's half: forecast, choose a way, and change to gathering if the forecast was wrong.

A job should send at most one and a half times the compressed shards, plus a little. The *budget* of
the distributed way is that bound less the cost of gathering, so that a run which uses it all up can
still be rescued.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic

import numpy as np

from p2pmatch.arrays import distinct
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.group import GroupOriginator
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.messages import ReplicaSet
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.core.packing import unpack_ascending
from p2pmatch.jobs.gathering import messages as wire
from p2pmatch.jobs.gathering.model import Layout, Options, Progress, Recipe, Result
from p2pmatch.jobs.gathering.records import read_record, write_record
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError, SoloEndpoint, UnreachableError

_BOUND, _SLACK_BYTES = 1.5, 16_000
_LEAST_BUDGETS = 0.5, 0.6
"""In costs of gathering: for any split, and for one by region, where the forecast is surer."""
_BY_REGION = 0.25
_UNEVEN = 2.0
"""One peer may use so many times an even share of the budget."""
_SHARD_BYTES = 1200
"""What gathering sends for each shard, however small."""
_LEAST_BITS = 32
"""Jobs draw their samples by these first bits of a key, so that either way draws the same."""
_WAITS = 0.5, 30.0
"""Seconds between the collector's reports: at first, and at most."""
_RESTARTS = 5


async def run_job(
    recipe: Recipe[Options, Result, Progress],
    endpoint: Endpoint,
    options: Options,
    control: Control,
    on_progress: Callable[[Progress], None] | None,
) -> Result:
    """Run a job the distributed way or, if that sends too much and it may, on one peer."""
    distributed = recipe.originator(endpoint, options, control, on_progress)
    if not options.gather or isinstance(endpoint, SoloEndpoint):
        return await distributed.run()
    return await GatheringOriginator(recipe, distributed, options, on_progress).run()


class _BudgetMeter(Meter):
    budget = math.inf
    overrun: asyncio.Event

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if self.bytes > self.budget:
            self.overrun.set()


class GatheringOriginator(Originator[Any, Result], Generic[Options, Result, Progress]):
    """Shares its job with the distributed way, and so its meter, its timeout and its peers."""

    def __init__(
        self,
        recipe: Recipe[Options, Result, Progress],
        distributed: Originator[Any, Result],
        options: Options,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        super().__init__(distributed.job)
        self._recipe, self._distributed, self.tasks = recipe, distributed, distributed.tasks
        self._options, self._on_progress = options, on_progress
        self._meter = self.job.meter = _BudgetMeter()
        self._surveys: dict[int, wire.ShardSurvey] = {}
        self._gathers: bool | None = None
        self._forecast = self._budget = 0.0
        self._too_large = False
        self._collector: tuple[int, str] | None = None
        self._attempts = 0
        self._report = wire.Report(0, 0)
        self._result: Result | None = None

    async def attempt(self) -> None:
        if self._gathers is None:
            await self._choose()
        if not self._gathers and await self._distribute():
            return
        self._gathers = True
        if not await self._gather():
            self._gathers, self._too_large, self._budget = False, True, math.inf
            await self._distribute()

    async def salvage(self, grace: float) -> None:
        if self._gathers is False:
            await self._distributed.salvage(grace)
        elif self._collector:
            await self._poll(grace, stop=True)

    def result(self) -> Result:
        if not self._gathers:
            return replace(self._distributed.result(), too_large=self._too_large)
        # A distributed run that was given up has no say: it may rest on a shard since lost.
        unstarted = self._recipe.originator(self.job.endpoint, self._options, Control(), None)
        found = self._result or unstarted.result()
        gathered = self._report.gathering
        return replace(
            found,
            outcome=self.job.outcome(found.status if self._result else "complete"),
            gathered=gathered and replace(gathered, forecast=int(self._forecast)),
        )

    async def _choose(self) -> None:
        job, selection = self.job, self._recipe.selection(self._options)
        openings = [job.openings[shard] for shard in job.live]
        if not job.outcome("complete").peers.missing:
            self._recipe.check(self._options, openings)
        self._surveys = dict(zip(job.live, await job.ask_all(wire.SURVEY, selection), strict=True))
        surveys = list(self._surveys.values())
        layout = _layout(surveys)
        self._forecast = self._recipe.forecast(self._options, layout, openings)
        collector = self._best_collector()
        others = (survey for shard, survey in self._surveys.items() if shard != collector)
        cost = sum(_extract_bytes(survey, self._bits) for survey in others)
        bound = _BOUND * sum(survey.compressed_bytes for survey in surveys) + _SLACK_BYTES
        # Where the estimate leaves no room, a way that is much the cheaper is still the right one.
        self._budget = max(bound - cost, _LEAST_BUDGETS[layout.repeated < _BY_REGION] * cost)
        costly = self._meter.bytes + self._forecast > self._budget
        if collector is None:
            self._gathers, self._too_large, self._budget = False, costly, math.inf
        else:
            self._gathers = costly or self._surveys[collector].has_gathered

    @property
    def _bits(self) -> int:
        """Enough that at most one gathering in eight has to start again with more."""
        mentions = sum(survey.nodes for survey in self._surveys.values())
        return min(max(2 * mentions.bit_length() + 2, _LEAST_BITS), 64)

    def _best_collector(self) -> int | None:
        """The shard whose peer has the least to fetch, of those that have the memory."""
        live = {shard: self._surveys[shard] for shard in self.job.live}
        layout = _layout(list(live.values()))
        items = layout.mentions * (1 - layout.repeated) + layout.edges
        able = [shard for shard in live if live[shard].memory >= items * self._recipe.item_bytes]
        return max(able, key=lambda s: (live[s].has_gathered, live[s].column_bytes), default=None)

    async def _distribute(self) -> bool:
        """False if it was given up, for sending more than the budget."""
        meter, shards = self._meter, len(self.job.live)
        if shards > 1:
            await self.job.ask_all(wire.ALLOW, self._budget * min(_UNEVEN / shards, 1))
        meter.overrun, meter.budget = asyncio.Event(), self._budget
        working = asyncio.create_task(self._distributed.attempt())
        watching = asyncio.create_task(meter.overrun.wait())
        try:
            await asyncio.wait([working, watching], return_when="FIRST_COMPLETED")
            if working.done():
                working.result()
                return True
        except RefusedError as refusal:
            if refusal.code != wire.OVER_BUDGET:
                raise
        finally:
            meter.budget = math.inf
            working.cancel()
            watching.cancel()
        self.tasks.cancel()
        if isinstance(self._distributed, GroupOriginator):
            await self._distributed.group.dissolve()
        self._forecast = max(self._forecast, meter.bytes)
        return False

    async def _gather(self) -> bool:
        """False if no peer can run the job alone."""
        job, restarts = self.job, 0
        while (shard := self._best_collector()) is not None:
            for each in job.live:
                if not job.answering(each):
                    raise ShardLostError(each, job.shards[each].peers)
            try:
                if await self._collect_on(shard):
                    return self._result is not None
            except UnreachableError:
                continue
            if (restarts := restarts + 1) > _RESTARTS:
                raise RefusedError(f"{job.answering(shard)[0]} keeps restarting")
        return False

    async def _collect_on(self, shard: int) -> bool:
        """False if the collector restarted."""
        job, wait = self.job, _WAITS[0]
        self._attempts += 1
        self._collector, self._report = (shard, job.answering(shard)[0]), wire.Report(0, 0)
        shards = [ReplicaSet(job.shards[s].check, tuple(job.answering(s))) for s in job.live]
        options = self._recipe.for_collector(self._options, [job.openings[s] for s in job.live])
        missing = bool(job.outcome("complete").peers.missing)
        asked = wire.Collect(self._attempts, shards, missing, self._bits, write_record(options))
        await job.ask_peer(*self._collector, wire.COLLECT, asked)
        while report := await self._poll(wait):
            if report.refusal is not None or self._result is not None:
                return True
            wait = min(1.5 * wait, _WAITS[1])
        return False

    async def _poll(self, wait: float, *, stop: bool = False) -> wire.Report | None:
        assert self._collector
        job, (_, result_type, progress_type) = self.job, self._recipe.types
        poll = wire.Poll(self._attempts, wait, stop)
        if (report := await job.ask_peer(*self._collector, wire.POLL, poll)) is None:
            return None
        job.meter.bytes += report.bytes - self._report.bytes
        job.meter.messages += report.messages - self._report.messages
        self._report = report
        if report.lost is not None:
            self._collector, shard = None, job.live[report.lost]
            job.lost.add(shard)
            raise ShardLostError(shard, job.shards[shard].peers)
        if report.error is not None:
            raise InputError(report.error)
        if report.result is not None:
            self._result = read_record(result_type, report.result)
        elif report.progress is not None and self._on_progress:
            progress = read_record(progress_type, report.progress)
            self._on_progress(replace(progress, bytes=job.meter.bytes))
        return report


def _layout(surveys: list[wire.ShardSurvey]) -> Layout:
    sketches = [unpack_ascending(survey.sketch) for survey in surveys]
    # Up to the lowest horizon every sketch is complete, so there the overlap is seen exactly.
    horizon = min((s[-1] for s in sketches if len(s) == wire.SKETCH_SIZE), default=math.inf)
    seen = np.concatenate([sketch[sketch <= horizon] for sketch in sketches])
    repeated = 1 - len(distinct(seen)) / len(seen) if len(seen) else 0.0
    counts = sum(survey.nodes for survey in surveys), sum(survey.edges for survey in surveys)
    return Layout(len(surveys), *counts, repeated)


def _extract_bytes(survey: wire.ShardSurvey, bits: int) -> float:
    """A key in a sorted list, and its weight in the check, take about 5 bits beyond the gap."""
    key_bytes = (bits - math.log2(survey.nodes + 1) + 5) / 8
    return _SHARD_BYTES + survey.column_bytes + survey.nodes * key_bytes
