"""Building a shard's features with the other shards, and keeping them for later queries.

Parcels are pulled, and a step runs when its parcels are first wanted. So there is no controller: a
peer that lacks its features, as after a restart, makes the others repeat just what it needs.
"""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.like.algorithm.merging import Merger, Parcel
from p2pmatch.jobs.like.algorithm.profiles import Profiles
from p2pmatch.jobs.like.algorithm.transactions import Ledger
from p2pmatch.jobs.like.algorithm.windows import Windows
from p2pmatch.jobs.like.messages import LOST, Recipe, pack_parcel, unpack_parcel
from p2pmatch.network.endpoint import RefusedError

# Peak bytes of building the features and a graph of windows, and then of one more byte received.
_EDGE_BYTES, _NODE_BYTES, _RECEIVED_BYTES = 700, 560, 48
_PAGE = 4 << 20
_KEPT = 2
"""Builds kept for a shard, so that a query with a peer missing does not displace the usual one."""


@dataclass
class Stock:
    """What is kept between queries."""

    profiles: Profiles
    _windows: dict[int, Windows] = field(default_factory=dict)

    def windows(self, level: int, memory: int) -> Windows:
        """The latest graphs are kept, in up to an eighth of `memory`."""
        wanted = self._windows.get(level) or Windows.of(self.profiles, level)
        kept = {other: each for other, each in self._windows.items() if other != level}
        while kept and wanted.nbytes + sum(each.nbytes for each in kept.values()) > memory / 8:
            del kept[next(iter(kept))]
        self._windows = kept | {level: wanted}
        return wanted


_STOCKS: WeakKeyDictionary[Shard, dict[Hashable, Stock]] = WeakKeyDictionary()


def bytes_needed(segment: Segment) -> int:
    """Before any parcel from another shard."""
    return _EDGE_BYTES * segment.edge_count + _NODE_BYTES * segment.node_count


class Build:
    def __init__(self, shard: Shard, recipe: Recipe, seat: int, client: ShardClient, memory: int):
        self._shard, self._recipe, self._seat, self._memory = shard, recipe, seat, memory
        self._roster, self._compute = client, client.endpoint.compute
        self._stock = _STOCKS.get(shard, {}).get(recipe.name)
        self._tasks: dict[Hashable, asyncio.Future[Any]] = {}
        self._needed = 0

    async def stock(self) -> Stock:
        stock = self._stock = self._stock or await self._once("finish", self._finish)
        stocks = _STOCKS.setdefault(self._shard, {})
        stocks.pop(self._recipe.name, None)
        stocks[self._recipe.name] = stock
        while len(stocks) > _KEPT:
            del stocks[next(iter(stocks))]
        return stock

    async def page(self, step: int, seat: int, offset: int) -> bytes:
        """A piece of this shard's parcel for another. A short piece is the last."""
        parcel = (await self._parcels(step))[seat]
        packed: bytes = await self._once((step, seat), self._compute, partial(pack_parcel, parcel))
        return packed[offset : offset + _PAGE]

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()

    async def _once(self, name: Hashable, work: Callable[..., Any], *arguments: Any) -> Any:
        if name not in self._tasks:
            task = self._tasks[name] = asyncio.ensure_future(work(*arguments))
            # Whoever asked may have gone, and then nobody else would take a failure.
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self._tasks[name])

    async def _merger(self) -> Merger:
        merger: Merger = await self._once("start", self._compute, self._start)
        return merger

    def _start(self) -> Merger:
        segment, recipe = self._shard.merged, self._recipe
        self._take(bytes_needed(segment))
        ledger = Ledger.of(segment, recipe.columns, recipe.period)
        return Merger(segment, ledger, recipe.clock, self._seat, len(recipe.shards))

    async def _finish(self) -> Stock:
        merger = await self._merger()
        parcels = await self._collect(len(merger.steps) - 1)
        return Stock(await self._compute(partial(merger.finish, parcels)))

    async def _parcels(self, step: int) -> list[Parcel]:
        parcels: list[Parcel] = await self._once(step, self._run, step)
        return parcels

    async def _run(self, step: int) -> list[Parcel]:
        merger = await self._merger()
        parcels = await self._collect(step - 1) if step else []
        return await self._compute(partial(merger.steps[step], parcels))

    async def _collect(self, step: int) -> list[Parcel]:
        try:
            return await gather(self._pull(step, seat) for seat in range(len(self._roster.shards)))
        except ShardLostError as loss:
            raise RefusedError(self._roster.shards[loss.shard].check.hex(), LOST) from None

    async def _pull(self, step: int, seat: int) -> Parcel:
        if seat == self._seat:
            return (await self._parcels(step))[seat]
        pages: list[bytes] = []
        while not pages or len(pages[-1]) == _PAGE:
            asked = step, self._seat, _PAGE * len(pages)
            pages.append(await ask(self._roster, seat, "page", self._recipe, *asked))
            self._take(_RECEIVED_BYTES * len(pages[-1]))
        return await self._compute(partial(unpack_parcel, b"".join(pages)))

    def _take(self, size: int) -> None:
        self._needed += size
        if self._needed > self._memory:
            raise RefusedError(
                f"{self._roster.endpoint.name} needs at least {self._needed / 1e6:.1f} MB to build "
                f"its features, but allows a job {self._memory / 1e6:.1f} MB; raise that limit, "
                "or spread the data over more peers"
            )


async def ask(
    client: ShardClient, shard: int, operation: str, recipe: Recipe, *arguments: Any
) -> Any:
    """Ask a `like` worker, and take over the traffic that it has not yet reported to anyone."""
    sent, messages, reply = await client.ask(shard, operation, [recipe.pack(), *arguments])
    client.meter.bytes += sent
    client.meter.messages += messages
    return reply
