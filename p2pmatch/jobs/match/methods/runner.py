"""Runs one `ShardPropagator` on a peer, and carries its messages.

There is no barrier. A member steps once half of the others have caught up and the rest have had a
moment; what they say later is corrected for being late. As in `searcher`, the propagator is touched
only inside a step, and messages wait in a queue until then.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.group import RESET, GroupMember, GroupWorker
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.packing import pack_array
from p2pmatch.jobs.core.worker import Worker, answers, computes
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.jobs.match.algorithm.propagation.messages import Method
from p2pmatch.jobs.match.algorithm.propagation.propagator import ShardPropagator
from p2pmatch.jobs.match.methods import messages
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.endpoint import RefusedError

STEPS = 12
"""News crosses about one link a step, and a belief unlisted on only a few links around it."""


class PropagationRunner(GroupMember):
    worker: MatchWorker
    _propagator: ShardPropagator

    def __init__(self, worker: Worker, client: ShardClient, attempt: int, number: int) -> None:
        super().__init__(worker, client, attempt, number)
        self._pending: deque[Callable[[], None]] = deque()
        self._received = {other: 0 for other in range(len(client.shards)) if other != number}
        """For each member that still answers, the step of its latest message."""
        self._sending: dict[int, asyncio.Task[None]] = {}
        self._woken = asyncio.Event()
        self._turn = asyncio.Lock()
        self._running: asyncio.Task[None] | None = None

    @answers(messages.TELL)
    async def _receive(self, told: tuple[int, int, bytes]) -> None:
        sender, step, packed = told
        if sender in self._received:
            self._received[sender] = step
            self._pending.append(partial(self._read, sender, packed))
            self._woken.set()

    @answers(messages.PROPAGATE)
    async def _propagate(self, asked: tuple[Plan, Method]) -> None:
        """Until this member has taken its steps, and all its messages are acknowledged."""
        self._running = self._running or self.tasks.start(self._run(*asked))
        await self.finish(self._running)

    @answers(messages.BEST)
    async def _best(self, count: int) -> list[tuple[bytes, bytes]]:
        if self._pending:
            await self._step([])
        best = await self.endpoint.compute(partial(self._propagator.best, count))
        return [(pack_array(keys, "u8"), pack_array(beliefs, "f4")) for keys, beliefs in best]

    def _build(self, plan: Plan, method: Method) -> ShardPropagator:
        worker, pricings = self.worker, self.worker.holder.pricings
        pricing = Pricing(worker.pattern, worker.shard.merged) if pricings[1:] else pricings[0]
        return ShardPropagator(pricing, plan, method, [*self._received], worker.host.limits.memory)

    async def _run(self, plan: Plan, method: Method) -> None:
        self._propagator = await self.endpoint.compute(partial(self._build, plan, method))
        for step in range(1, STEPS + 1):
            if step == STEPS:
                # Everybody gets the last message, however slow its link.
                await gather(self._sending.values())
            idle = [other for other in self._received if self._is_idle(other)]
            for other, packed in (await self._step(idle)).items():
                self._sending[other] = self.tasks.start(self._send(other, step, packed))
            if self._propagator.still and not self._received:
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
            self._propagator.step()
            written = self._propagator.write(
                [n for n in receivers if n in self._propagator.borders]
            )
            return {other: messages.pack_message(message) for other, message in written.items()}

        async with self._turn:
            return await self.endpoint.compute(step)

    def _read(self, sender: int, packed: bytes) -> None:
        self._propagator.read(
            sender, messages.unpack_message(packed, len(self._propagator.channels.all))
        )

    async def _send(self, other: int, step: int, packed: bytes) -> None:
        try:
            await self.ask(other, messages.TELL, (self.number, step, packed))
        except (ShardLostError, RefusedError) as failure:
            if isinstance(failure, RefusedError) and failure.code != RESET:
                raise
            self._received.pop(other, None)
            self._pending.append(partial(self._propagator.withdraw, other))
        finally:
            self._woken.set()

    async def _linger(self, step: int) -> None:
        clock = asyncio.get_running_loop().time
        began = clock()
        await self._until(step, 0.5, self.client.spec.patience)
        await self._until(step, 1.0, 0.25 + 2 * (clock() - began))

    async def _until(self, step: int, share: float, seconds: float) -> None:
        """Wait for a share of the other propagators to be level with this one."""

        def level() -> int:
            return sum(at >= step and self._is_idle(n) for n, at in self._received.items())

        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while level() < share * len(self._received):
                    self._woken.clear()
                    await self._woken.wait()


class PropagationWorker(GroupWorker, MatchWorker):
    """A peer's half of a `match` without proof: it propagates, then answers for the shortlist."""

    member_class = PropagationRunner

    @computes(messages.AMONG)
    def _among(self, packed: bytes) -> bytes:
        pattern = self.pattern
        request = codec.unpack_request(pattern, packed)
        reply, tail = self.holder.reply(request), np.uint64(64 - request.key_bits)
        listed = {q.topic: q.keys >> tail for q in request.questions if q.topic < pattern.size}
        answers = []
        for question, answer in zip(request.questions, reply.answers, strict=True):
            if question.topic >= pattern.size:
                far = listed.get(pattern.end(question.topic).far, answer.far[:0])
                answer = messages.only(answer, np.isin(answer.far >> tail, far))
            answers.append(answer)
        return codec.pack_reply(pattern, request, replace(reply, answers=answers))
