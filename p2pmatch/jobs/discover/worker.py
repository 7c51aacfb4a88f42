"""The peer's half: hold a seat, work on one piece at a time, and answer the other seats.

A seat has state, so when a member is lost or restarts the originator begins a new attempt.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.group import RESET
from p2pmatch.jobs.core.messages import JobSpec
from p2pmatch.jobs.core.worker import Host, Worker
from p2pmatch.jobs.discover.algorithm.partitions import Vocabulary
from p2pmatch.jobs.discover.algorithm.shape import Shape
from p2pmatch.jobs.discover.miner import PartitionMiner
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.partition_cache import PartitionCache
from p2pmatch.jobs.discover.partition_client import PartitionClient
from p2pmatch.jobs.discover.partition_server import PartitionServer, Plan
from p2pmatch.network.endpoint import Meter, RefusedError


class DiscoveryWorker(Worker):
    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self.options = DiscoveryOptions(**spec.arguments)
        self.attempt, self._meter = 0, Meter()
        self._seat: _Seat | None = None

    async def opening(self) -> Any:
        return None

    async def handle(self, operation: Any, body: Any) -> Any:
        attempt, *arguments = body
        result = silent = None
        if operation in ("sit", "halt"):
            self._reseat(attempt, *arguments)
        elif self._seat is None or attempt != self.attempt:
            raise RefusedError(f"{self.endpoint.name} restarted during the job", RESET)
        elif operation == "tell":
            return await self._seat.tell(*arguments)
        else:
            try:
                result = await self._seat.step(operation)(*arguments)
            except ShardLostError as loss:
                silent = loss.shard
        return [self._meter.bytes, self._meter.messages, silent, result]

    def close(self) -> None:
        seat, self._seat = self._seat, None
        if seat:
            seat.close()

    def _reseat(self, attempt: int, panel: Any = None, number: int = 0) -> None:
        if attempt <= self.attempt:
            return
        self.close()
        self.attempt = attempt
        if panel:
            client = ShardClient.unpack(self.endpoint, self.spec, panel)
            client.meter = self._meter
            self._seat = _Seat(self, client, number)


class _Seat:
    _enquiry: PartitionClient

    def __init__(self, worker: DiscoveryWorker, client: ShardClient, number: int) -> None:
        self._roster, self._number, self._attempt = client, number, worker.attempt
        self._options, self._memory = worker.options, worker.host.limits.memory
        self._compute, self._name = worker.endpoint.compute, worker.endpoint.name
        self._shelf = PartitionCache(worker.shard, self._options, self._memory, self._name)
        self._vocabulary = Vocabulary()
        self._desk: PartitionMiner | None = None
        self._task: asyncio.Task[Any] | None = None

    def step(self, name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
        steps: dict[str, Callable[..., Coroutine[Any, Any, Any]]] = {
            "survey": lambda: self._compute(self._shelf.survey),
            "recall": lambda directed: self._compute(lambda: self._shelf.recall(directed)),
            "plan": self._plan,
            "mine": self._mine,
            "border": self._border,
            "count": self._count,
        }
        if name not in steps:
            raise RefusedError(f"{self._name} knows no step {name!r}; upgrade it")
        return steps[name]

    async def tell(self, *question: Any) -> Any:
        try:
            return await self._enquiry.reply(*question)
        except ShardLostError as loss:
            raise RefusedError(f"{self._name} had {loss}", RESET) from None

    def close(self) -> None:
        if self._task and not self._task.cancel() and not self._task.cancelled():
            self._task.exception()  # Nobody is left to hear of it.
        self._desk = self._task = None

    async def _plan(self, packed: Any) -> None:
        self.close()
        plan = Plan.unpack(packed)
        library = PartitionServer(self._shelf, self._options, self._vocabulary, plan, self._number)
        self._enquiry = PartitionClient(library, self._roster, self._attempt)

    async def _mine(self, position: int, wait: float) -> Any:
        """Mine a piece, or go on with it. Reply when done, or after `wait` with the best so far."""
        desk = self._at(position)
        task = self._task = self._task or asyncio.create_task(desk.mine())
        await self._attend(task, wait)
        return [task.done(), desk.relabels, desk.summary and desk.summary.pack()]

    async def _border(self, position: int, shapes: list[Any]) -> None:
        await self._run(self._at(position).fetch_border(list(map(Shape.unpack, shapes))))

    async def _count(self, position: int, shapes: list[Any]) -> Any:
        tallies = await self._run(self._at(position).count(list(map(Shape.unpack, shapes))))
        return list(map(list, tallies))

    def _at(self, position: int) -> PartitionMiner:
        """Only one piece is in memory at a time."""
        if self._desk is None or self._desk.position != position:
            self.close()
            self._desk = PartitionMiner(self._enquiry, position, self._memory)
        return self._desk

    async def _run(self, work: Coroutine[Any, Any, Any]) -> Any:
        task = self._task = asyncio.create_task(work)
        return await self._attend(task, None)

    async def _attend(self, task: "asyncio.Task[Any]", wait: float | None) -> Any:
        """Work runs in a task of its own, so that `close` can end it."""
        await asyncio.wait([task], timeout=wait)
        if task.cancelled():
            raise RefusedError(f"{self._name} has left that attempt", RESET)
        return task.result() if task.done() else None
