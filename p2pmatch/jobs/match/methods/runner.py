"""Runs one `ShardPropagator` on a peer, and carries its letters.

There is no barrier. A unit steps once half of the others have caught up and the rest have had a
moment; what they say later is corrected for being late. As in `searcher`, the unit is touched only
inside a step, and letters wait in a queue until then.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from p2pmatch.arrays import Floats, Keys
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.match.algorithm.propagation.propagator import ShardPropagator
from p2pmatch.jobs.match.methods.messages import NO_UNIT, Step, pack_letter, unpack_letter
from p2pmatch.network.endpoint import RefusedError

STEPS = 12
"""News crosses about one link a step, and a belief rests on only a few links around it."""


class PropagationRunner:
    def __init__(self, unit: ShardPropagator, client: ShardClient, own: int, attempt: int) -> None:
        self._unit, self.client, self._own, self.attempt = unit, client, own, attempt
        self._pending: deque[Callable[[], None]] = deque()
        self._received = dict.fromkeys(unit.borders, 0)
        """For each unit that still answers, the step of its latest letter."""
        self._sending: dict[int, asyncio.Task[None]] = {}
        self._stirred = asyncio.Event()
        self._turn = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    def close(self) -> None:
        for task in (*self._sending.values(), *([self._task] if self._task else [])):
            task.cancel()

    def receive(self, sender: int, step: int, packed: bytes) -> None:
        if sender in self._received:
            self._received[sender] = step
            self._pending.append(partial(self._read, sender, packed))
            self._stirred.set()

    async def run(self) -> None:
        """Until this unit has taken its steps, and all its letters are acknowledged."""
        self._task = self._task or asyncio.create_task(self._run())
        await asyncio.wait([self._task])
        if self._task.cancelled():
            raise RefusedError("the beliefs were discarded", NO_UNIT)
        self._task.result()

    async def best(self, count: int) -> list[tuple[Keys, Floats]]:
        if self._pending:
            await self._step([])
        return await self.client.endpoint.compute(partial(self._unit.best, count))

    async def _run(self) -> None:
        for step in range(1, STEPS + 1):
            if step == STEPS:
                # Everybody gets the last letter, however slow its link.
                await gather(self._sending.values())
            idle = [other for other in self._received if self._is_idle(other)]
            for other, packed in (await self._step(idle)).items():
                self._sending[other] = asyncio.create_task(self._send(other, step, packed))
            if self._unit.still and not self._received:
                break
            if step < STEPS:
                await self._linger(step)
        await gather(self._sending.values())

    def _is_idle(self, other: int) -> bool:
        task = self._sending.get(other)
        return task is None or (task.done() and task.result() is None)

    async def _step(self, receivers: list[int]) -> dict[int, bytes]:
        def step() -> dict[int, bytes]:
            while self._pending:
                self._pending.popleft()()
            self._unit.step()
            letters = self._unit.write([n for n in receivers if n in self._unit.borders])
            return {other: pack_letter(letter) for other, letter in letters.items()}

        async with self._turn:
            return await self.client.endpoint.compute(step)

    def _read(self, sender: int, packed: bytes) -> None:
        self._unit.read(sender, unpack_letter(packed, len(self._unit.channels.all)))

    async def _send(self, other: int, step: int, packed: bytes) -> None:
        try:
            await self.client.ask(other, Step.LETTER, [self.attempt, self._own, step, packed])
        except (ShardLostError, RefusedError) as failure:
            if isinstance(failure, RefusedError) and failure.code != NO_UNIT:
                raise
            self._received.pop(other, None)
            self._pending.append(partial(self._unit.withdraw, other))
        finally:
            self._stirred.set()

    async def _linger(self, step: int) -> None:
        clock = asyncio.get_running_loop().time
        began = clock()
        await self._until(step, 0.5, self.client.spec.patience)
        await self._until(step, 1.0, 0.25 + 2 * (clock() - began))

    async def _until(self, step: int, share: float, seconds: float) -> None:
        """Wait for a share of the other units to be level with this one."""

        def level() -> int:
            return sum(at >= step and self._is_idle(n) for n, at in self._received.items())

        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while level() < share * len(self._received):
                    self._stirred.clear()
                    await self._stirred.wait()
