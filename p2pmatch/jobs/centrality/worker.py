"""The peer's half: take a seat in a panel, lay the graph out, and walk rounds of sources.

A seat has state, so no replica can stand in for it. When a member is lost or restarts, the
originator begins a new *attempt*, and whatever belongs to an earlier one is refused.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np

from p2pmatch.arrays import Keys, locate
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.centrality.algorithm.sampling import shuffled
from p2pmatch.jobs.centrality.algorithm.sweep import bytes_per_source
from p2pmatch.jobs.centrality.codec import pack_keys, unpack_keys
from p2pmatch.jobs.centrality.layout import Layout, lay_out
from p2pmatch.jobs.centrality.pace import Load
from p2pmatch.jobs.centrality.ranking import pack_leaders
from p2pmatch.jobs.centrality.rounds import run_round, usable_cores
from p2pmatch.jobs.centrality.turns import Exchange
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.group import RESET
from p2pmatch.jobs.core.messages import JobSpec
from p2pmatch.jobs.core.worker import Host, Worker
from p2pmatch.network.endpoint import Meter, RefusedError

# What a member keeps for each node whose home it is: key, sums, and the sorting of them.
_RESIDENT_BYTES = 64
_Step: TypeAlias = Callable[..., Coroutine[Any, Any, Any]]


class CentralityWorker(Worker):
    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self._meter = Meter()
        self._attempt = 0
        self._seat: _Seat | None = None

    async def opening(self) -> Any:
        return None

    async def handle(self, operation: Any, body: Any) -> Any:
        attempt, *arguments = body
        if operation in ("sit", "halt"):
            # Requests can overtake each other, and an old one must not undo a newer.
            if attempt > self._attempt:
                self.close()
                self._attempt = attempt
                self._seat = self._sit(*arguments) if operation == "sit" else None
            return self._reply(None)
        seat = self._seat
        if seat is None or attempt != self._attempt:
            raise RefusedError(f"{self.endpoint.name} restarted during the job", RESET)
        if operation == "pull":
            return await seat.exchange.hand_over(*arguments)
        steps: dict[str, _Step] = {"lay out": seat.lay_out, "round": seat.walk}
        if operation not in steps:
            raise RefusedError(f"{self.endpoint.name} knows no step {operation!r}; upgrade it")
        try:
            return self._reply(await seat.attend(steps[operation](*arguments)))
        except ShardLostError as loss:
            return self._reply(None, silent=loss.shard)

    def close(self) -> None:
        if self._seat:
            self._seat.close()
        self._seat = None

    def _sit(self, panel: Any, seat: int) -> "_Seat":
        client = ShardClient.unpack(self.endpoint, self.spec, panel)
        client.meter = self._meter
        return _Seat(self.shard, Exchange(client, self._attempt, seat), self.host.limits.memory)

    def _reply(self, result: Any, silent: int | None = None) -> Any:
        """Every reply says what this peer has sent so far, and which seat it could not reach."""
        return [self._meter.bytes, self._meter.messages, silent, result]


class _Seat:
    _layout: Layout

    def __init__(self, shard: Shard, exchange: Exchange, memory: int) -> None:
        self._shard, self.exchange, self._memory = shard, exchange, memory
        self._endpoint = exchange.client.endpoint
        self._pool = ThreadPoolExecutor(usable_cores())
        self._task: asyncio.Task[Any] | None = None
        self._totals = np.zeros((2, 0))

    async def attend(self, step: Coroutine[Any, Any, Any]) -> Any:
        """Run a step so that `close` can end it."""
        task = self._task = asyncio.create_task(step)
        await asyncio.wait([task])
        if task.cancelled():
            raise RefusedError(f"{self._endpoint.name} has left that attempt", RESET)
        return task.result()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
        self.exchange.close()
        self._pool.shutdown(wait=False)

    async def lay_out(
        self, undirected: bool, reverse: bool, given: bytes | None, samples: int | None, seed: int
    ) -> Any:
        segment = await self._endpoint.compute(lambda: self._shard.merged)
        self._layout = await lay_out(
            segment, self.exchange, undirected=undirected, reverse=reverse, require=self._require
        )
        block, residents = self._layout.block, self._layout.residents
        each = bytes_per_source(block)
        self._require(self._kept + each)
        self._totals = np.zeros((2, len(residents)))
        room = (self._memory - self._kept) // max(each, 1)
        load = Load(block.own, block.size, block.edges, block.shown, room, usable_cores())
        starts, known = block.starts, residents[:0]
        if given is not None:
            known = _among(unpack_keys(given), residents)
            starts = _among(known, starts)
        first = shuffled(starts, seed)[:samples]
        return [list(load), len(starts), pack_keys(first), pack_keys(known)]

    async def walk(self, sources: bytes, width: int, walkers: list[int], k: int | None) -> Any:
        """Add these sources to the totals; reply with the `k` leading nodes that live here."""
        block, depth = self._layout.block, 0
        if self.exchange.seat in walkers:
            partners = [seat for seat in walkers if seat != self.exchange.seat]
            keys = unpack_keys(sources)
            # A graph with many levels has thin ones, which leave most of a source's share unused.
            held = self._kept + len(keys) * bytes_per_source(block) // 2
            tallies = await run_round(
                block,
                keys,
                width,
                partners,
                self.exchange,
                self._pool,
                lambda n: self._require(held + n),
            )
            places = locate(self._layout.residents, block.keys)
            self._totals[0, places] += sum(tally.sums for tally in tallies)
            self._totals[1, places] += sum(tally.squares for tally in tallies)
            depth = max(tally.depth for tally in tallies)
        return [depth, await self._endpoint.compute(lambda: self._leaders(k))]

    @property
    def _kept(self) -> int:
        return self._layout.block.nbytes + _RESIDENT_BYTES * len(self._layout.residents)

    def _leaders(self, k: int | None) -> bytes:
        segment = self._shard.merged
        best = np.argsort(-self._totals[0], kind="stable")[:k]
        ids = segment.ids.take(segment.find(self._layout.residents[best]))
        return pack_leaders(ids, self._totals[:, best])

    def _require(self, needed: int) -> None:
        if needed > self._memory:
            raise RefusedError(
                f"{self._endpoint.name} needs {needed / 1e6:.1f} MB for its part of the graph, but "
                f"allows a job {self._memory / 1e6:.1f} MB; raise its --max-query-memory"
            )


def _among(wanted: Keys, ordered: Keys) -> Keys:
    return wanted[locate(ordered, wanted) >= 0]
