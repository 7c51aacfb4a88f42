"""The peer's half: give out extracts of its shard and, as the collector, run the whole job."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from p2pmatch.errors import InputError
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.host import JobHost
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.messages import JobSpec, Metered, ReplicaSet
from p2pmatch.jobs.core.packing import pack_ascending, unpack_ascending
from p2pmatch.jobs.core.worker import Host, Worker, answers, computes
from p2pmatch.jobs.gathering import messages as wire
from p2pmatch.jobs.gathering.aliases import GatheredEndpoint
from p2pmatch.jobs.gathering.collector import Collector, checksum, kept_graph
from p2pmatch.jobs.gathering.extract import Extract, estimate_bytes
from p2pmatch.jobs.gathering.model import Gathering, Recipe, Selection
from p2pmatch.jobs.gathering.records import read_record, write_record
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.messages import Operation, Q, R

_GRACE_SECONDS = 0.6
"""A stopped job gets this much of its originator's grace. The rest is for the ids and the reply."""


class GatheringWorker(Worker):
    """A base for the worker of each job that has a `Recipe`."""

    recipe: ClassVar[Recipe[Any, Any, Any]]

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self._segments: dict[frozenset[str], Segment] = {}
        self._packed: dict[tuple[frozenset[str], int], bytes] = {}
        self._run: _GatheredRun | None = None
        self._allowed, self._reported = math.inf, 0

    def client(self, shards: Sequence[ReplicaSet]) -> ShardClient:
        return _RationedClient(self, shards)

    def metered(self, value: R) -> Metered[R]:
        self._reported += self.meter.bytes
        return super().metered(value)

    def check_budget(self) -> None:
        if self._reported + self.meter.bytes > self._allowed:
            raise RefusedError(f"{self.endpoint.name} has sent its share", wire.OVER_BUDGET)

    @answers(wire.ALLOW)
    async def _allow(self, allowed: float) -> None:
        self._allowed = allowed

    @computes(wire.SURVEY)
    def _sizes(self, selection: Selection) -> wire.ShardSurvey:
        segments = self.shard.segments
        lowest = np.unique([key for s in segments for key in s.keys[: wire.SKETCH_SIZE]])
        heads = lowest[: wire.SKETCH_SIZE].astype(np.uint64) >> np.uint64(64 - wire.SKETCH_BITS)
        estimates = [estimate_bytes(segment, selection) for segment in segments]
        return wire.ShardSurvey(
            sum(segment.node_count for segment in segments),
            sum(segment.edge_count for segment in segments),
            pack_ascending(heads),
            sum(extract for extract, _ in estimates),
            sum(whole for _, whole in estimates),
            self.host.limits.memory,
            kept_graph(self.host, selection) is not None,
        )

    @answers(wire.INCREMENTS)
    async def _increments(self, _: None) -> list[str]:
        return [increment.id for increment in self.shard.increments]

    @computes(wire.EXTRACT)
    def _extract(self, asked: wire.ExtractOf) -> bytes:
        name = frozenset(asked.increments), asked.bits
        if name not in self._packed:
            extract = Extract.of(self._union(asked.increments), asked.selection, asked.bits)
            self._packed = {name: extract.pack(asked.bits)}
        return self._packed[name][asked.offset : asked.offset + wire.PAGE_BYTES]

    @computes(wire.CHECKSUM)
    def _checksum(self, asked: tuple[list[str], bytes]) -> int:
        return checksum(self._union(asked[0]).keys, asked[1])

    @computes(wire.IDS)
    def _ids(self, asked: tuple[list[str], bytes]) -> list[str]:
        return self._union(asked[0]).ids.take(unpack_ascending(asked[1]))

    @answers(wire.COLLECT)
    async def _collect(self, asked: wire.Collect) -> None:
        if self._run and asked.attempt <= self._run.attempt:
            return
        if self._run:
            self._run.task.cancel()
        self._run = _GatheredRun(self, asked)

    @answers(wire.POLL)
    async def _poll(self, poll: wire.Poll) -> wire.Report | None:
        run = self._run
        return await run.report(poll) if run and run.attempt == poll.attempt else None

    def _union(self, increments: list[str]) -> Segment:
        wanted = frozenset(increments)
        if wanted not in self._segments:
            chosen = [each for each in self.shard.increments if each.id in wanted]
            whole = len(chosen) == len(self.shard.increments)
            shard = self.shard if whole else Shard(tuple(each.load() for each in chosen))
            self._segments[wanted] = shard.merged
        return self._segments[wanted]


class _RationedClient(ShardClient):
    def __init__(self, worker: GatheringWorker, shards: Sequence[ReplicaSet]) -> None:
        super().__init__(worker.endpoint, worker.spec, shards, worker.meter)
        self._worker = worker

    async def send(self, peer: str, operation: Operation[Q, R], request: Q) -> R:
        self._worker.check_budget()
        return await super().send(peer, operation, request)


class _GatheredHost(JobHost):
    def __init__(self, endpoint: GatheredEndpoint, shard: Shard, peer: JobHost) -> None:
        super().__init__(endpoint, lambda: shard, {}, peer.limits)
        self._peer = peer

    def worker_class(self, kind: str) -> type[Worker]:
        return self._peer.worker_class(kind)


class _GatheredRun:
    """One attempt on the collector. No alias leaves it, and nothing is sent unless asked for."""

    def __init__(self, worker: GatheringWorker, asked: wire.Collect) -> None:
        self._worker, self.attempt, self._control = worker, asked.attempt, Control()
        self._client = ShardClient(worker.endpoint, worker.spec, asked.shards)
        self._collector = Collector(worker.host, self._client)
        self._gathering: Gathering | None = None
        self._progress: object = None
        self.task = worker.tasks.start(self._work(asked))

    async def report(self, poll: wire.Poll) -> wire.Report:
        if poll.stop:
            self._control.stop.set()
        await asyncio.wait([self.task], timeout=poll.wait)
        try:
            found = self.task.result() if self.task.done() else await self._news()
        except ShardLostError as loss:
            found = {"lost": loss.shard}
        except RefusedError as refusal:
            found = {"refusal": str(refusal)}
        except MemoryError:
            found = {"refusal": f"{self._worker.endpoint.name} has too little memory"}
        meter = self._client.meter
        return wire.Report(meter.bytes, meter.messages, self._gathering, **found)

    async def _news(self) -> dict[str, Any]:
        progress, self._progress = self._progress, None
        plain = write_record(progress)
        return {"progress": await self._collector.with_ids(plain)} if progress else {}

    async def _work(self, asked: wire.Collect) -> dict[str, Any]:
        recipe, collector = self._worker.recipe, self._collector
        options = read_record(recipe.types[0], asked.options)
        shard, self._gathering = await collector.collect(recipe.selection(options), asked.bits)
        if recipe.ids_field and (ids := getattr(options, recipe.ids_field)):
            options = replace(options, **{recipe.ids_field: await collector.aliases(ids)})
        try:
            result = await self._run(shard, options, asked.incomplete)
        except InputError as error:
            return {"error": await collector.with_ids(str(error))}
        return {"result": await collector.with_ids(write_record(result))}

    async def _run(self, shard: Shard, options: object, incomplete: bool) -> object:
        worker, endpoint = self._worker, GatheredEndpoint(self._worker.endpoint, incomplete)
        assert isinstance(worker.host, JobHost)
        host = _GatheredHost(endpoint, shard, worker.host)
        note = partial(setattr, self, "_progress")
        originator = worker.recipe.originator(endpoint, options, self._control, note)

        async def grace() -> None:
            await self._control.stop.wait()
            await asyncio.sleep(_GRACE_SECONDS)

        running, ending = asyncio.create_task(originator.run()), asyncio.create_task(grace())
        try:
            await asyncio.wait([running, ending], return_when="FIRST_COMPLETED")
            return running.result() if running.done() else originator.result()
        finally:
            running.cancel()
            ending.cancel()
            host.close()
