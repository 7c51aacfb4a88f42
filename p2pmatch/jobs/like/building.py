"""Building a shard's features with the other shards, and keeping them for later queries.

Payloads are pulled, and a step runs when its payloads are first wanted. So there is no controller:
a peer that lacks its features, as after a restart, makes the others repeat just what it needs.
"""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.packing import pack_several, unpack_several
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.jobs.like.algorithm.feature_table import FeatureTable
from p2pmatch.jobs.like.algorithm.merging import Merger, Payload
from p2pmatch.jobs.like.algorithm.transactions import Transactions
from p2pmatch.jobs.like.algorithm.windows import Windows
from p2pmatch.jobs.like.messages import LOST, PAGE, FeatureSpec
from p2pmatch.network.endpoint import RefusedError, T

# Peak bytes of building the features and a graph of windows, and then of one more byte received.
_EDGE_BYTES, _NODE_BYTES, _RECEIVED_BYTES = 700, 560, 48
_PAGE = 4 << 20
_KEPT = 2
"""Builds kept for a shard, so that a query with a peer missing does not displace the usual one."""


@dataclass
class FeatureCache:
    """What is kept between queries."""

    table: FeatureTable
    _windows: dict[int, Windows] = field(default_factory=dict)

    def windows(self, level: int, memory: int) -> Windows:
        """The latest graphs are kept, in up to an eighth of `memory`."""
        wanted = self._windows.get(level) or Windows.of(self.table, level)
        kept = {other: each for other, each in self._windows.items() if other != level}
        while kept and wanted.nbytes + sum(each.nbytes for each in kept.values()) > memory / 8:
            del kept[next(iter(kept))]
        self._windows = kept | {level: wanted}
        return wanted


_CACHES: WeakKeyDictionary[Shard, dict[Hashable, FeatureCache]] = WeakKeyDictionary()


def has_features(shard: Shard) -> bool:
    return bool(_CACHES.get(shard))


def bytes_needed(segment: Segment) -> int:
    """Before any payload from another shard."""
    return _EDGE_BYTES * segment.edge_count + _NODE_BYTES * segment.node_count


class FeatureBuild:
    """Runs each step at most once, however many ask for it, and goes on if they leave."""

    def __init__(self, worker: Worker, spec: FeatureSpec) -> None:
        own = spec.number_of(worker.shard.digest)
        if own is None:
            raise RefusedError(f"{worker.endpoint.name} now holds other data")
        self._worker, self._spec, self._own = worker, spec, own
        self._client, self._compute = worker.client(spec.shards), worker.endpoint.compute
        self._cache = _CACHES.get(worker.shard, {}).get(spec.name)
        self._tasks: dict[Hashable, asyncio.Task[Any]] = {}
        self._needed = 0

    async def cache(self) -> FeatureCache:
        cache = self._cache = self._cache or await self._once("finish", self._finish)
        caches = _CACHES.setdefault(self._worker.shard, {})
        caches.pop(self._spec.name, None)
        caches[self._spec.name] = cache
        while len(caches) > _KEPT:
            del caches[next(iter(caches))]
        return cache

    async def page(self, step: int, shard: int, offset: int) -> bytes:
        packing = partial(pack_several, (await self._payloads(step))[shard])
        packed = await self._once((step, shard), lambda: self._compute(packing))
        return packed[offset : offset + _PAGE]

    async def _once(self, name: Hashable, work: Callable[[], Coroutine[None, None, T]]) -> T:
        if name not in self._tasks:
            self._tasks[name] = self._worker.tasks.start(work())
        task: asyncio.Task[T] = self._tasks[name]
        return await asyncio.shield(task)

    async def _merger(self) -> Merger:
        return await self._once("start", lambda: self._compute(self._start))

    def _start(self) -> Merger:
        segment, spec = self._worker.shard.merged, self._spec
        self._take(bytes_needed(segment))
        transactions = Transactions.of(segment, spec.columns, spec.period)
        return Merger(segment, transactions, spec.grid, self._own, len(spec.shards))

    async def _finish(self) -> FeatureCache:
        merger = await self._merger()
        payloads = await self._collect(len(merger.steps) - 1)
        return FeatureCache(await self._compute(partial(merger.finish, payloads)))

    async def _payloads(self, step: int) -> list[Payload]:
        return await self._once(step, lambda: self._run(step))

    async def _run(self, step: int) -> list[Payload]:
        merger = await self._merger()
        payloads = await self._collect(step - 1) if step else []
        return await self._compute(partial(merger.steps[step], payloads))

    async def _collect(self, step: int) -> list[Payload]:
        try:
            return await gather(self._pull(step, shard) for shard in range(len(self._spec.shards)))
        except ShardLostError as loss:
            raise RefusedError(self._spec.shards[loss.shard].check.hex(), LOST) from None

    async def _pull(self, step: int, shard: int) -> Payload:
        if shard == self._own:
            return (await self._payloads(step))[shard]
        pages: list[bytes] = []
        while not pages or len(pages[-1]) == _PAGE:
            asked = self._spec, step, self._own, _PAGE * len(pages)
            pages.append(self._client.account(await self._client.ask(shard, PAGE, asked)))
            self._take(_RECEIVED_BYTES * len(pages[-1]))
        return await self._compute(partial(unpack_several, b"".join(pages)))

    def _take(self, size: int) -> None:
        self._needed += size
        if self._needed > (memory := self._worker.host.limits.memory):
            raise RefusedError(
                f"{self._worker.endpoint.name} needs at least {self._needed / 1e6:.1f} MB to build "
                f"its features, but allows a job {memory / 1e6:.1f} MB; raise that limit, "
                "or spread the data over more peers"
            )
