"""The requests of one session, in both directions.

Every request that was sent gets exactly one answer, even if it was cancelled. Only then is its
number used again, which keeps the numbers to one byte.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

from p2pmatch.network.endpoint import Meter, RefusedError
from p2pmatch.network.services import Services, refusal
from p2pmatch.network.stream import MAX_BACKLOG, Inbox, Outbox
from p2pmatch.network.traces import asker
from p2pmatch.network.wire import Chunk, Verb, WireError

MAX_CALLS = 4096
"""Requests open at once from one peer. Each holds a task, and most are long polls."""


@dataclass(slots=True, eq=False)
class Call:
    answer: asyncio.Future[Chunk]
    started: float
    patience: float
    meter: Meter | None
    relay: bool
    """Whether it is worth looking for a relay."""


class CallTable:
    """A number belongs to one call until its answer comes, and a handler runs once a request."""

    def __init__(
        self, services: Services, outbox: Outbox, inbox: Inbox, flush: Callable[[], None]
    ) -> None:
        self.waiting: dict[int, Call] = {}
        self.serving: dict[int, asyncio.Task[None]] = {}
        self._services, self._outbox, self._inbox, self._flush = services, outbox, inbox, flush
        self._abandoned: dict[int, Meter | None] = {}
        self._free: list[int] = []

    async def call(self, request: Chunk, call: Call) -> Chunk:
        in_use = len(self.waiting) + len(self._abandoned)
        if in_use >= MAX_CALLS or self._outbox.backlog + len(request.data) > MAX_BACKLOG:
            raise RefusedError(f"{self._services.name} has too much queued for one peer", "busy")
        number = heappop(self._free) if self._free else in_use
        self.waiting[number] = call
        self._send(request._replace(call=number))
        try:
            return await call.answer
        finally:
            if self.waiting.get(number) is call:
                self._abandon(number)

    def deliver(self, message: Chunk, sender: str) -> None:
        if message.answers:
            self._answered(message)
        elif message.verb == Verb.CANCEL:
            self._cancelled(message.call)
        elif message.call in self.serving:
            raise WireError("two requests with one number")
        elif len(self.serving) >= MAX_CALLS:
            self._refuse_as_busy(message.call)
        else:
            self.serving[message.call] = asyncio.create_task(self._serve(message, sender))

    def fail(self, error: Exception) -> None:
        for call in self.waiting.values():
            if not call.answer.done():
                call.answer.set_exception(error)

    def close(self, error: Exception) -> None:
        self.fail(error)
        self.waiting.clear()
        for task in self.serving.values():
            task.cancel()
        self.serving.clear()

    def bill(self, chunks: Sequence[Chunk], size: int, *, sent: bool) -> None:
        """Share a frame's bytes among its chunks. Each end meters the calls that it made."""
        framing = size - sum(len(chunk.data) for chunk in chunks)
        for place, chunk in enumerate(chunks):
            if chunk.answers != sent:
                call = self.waiting.get(chunk.call)
                if meter := call.meter if call else self._abandoned.get(chunk.call):
                    meter.bytes += len(chunk.data) + (framing + place) // len(chunks)
                    meter.messages += 1

    def bill_upkeep(self, size: int) -> None:
        """Charge a handshake, ping or acknowledgement to the oldest metered call."""
        for call in self.waiting.values():
            if call.meter:
                call.meter.bytes += size
                call.meter.messages += 1
                return

    def _send(self, message: Chunk) -> None:
        self._outbox.put(message)
        self._flush()

    def _abandon(self, number: int) -> None:
        call = self.waiting.pop(number)
        if self._outbox.withdraw((False, number)) == 0:
            heappush(self._free, number)
        else:
            self._abandoned[number] = call.meter
            self._send(Chunk(Verb.CANCEL, number, b""))

    def _answered(self, answer: Chunk) -> None:
        number = answer.call
        if call := self.waiting.pop(number, None):
            if not call.answer.done():
                call.answer.set_result(answer)
        elif number in self._abandoned:
            del self._abandoned[number]
        else:
            raise WireError("an answer to no request")
        self._inbox.discard((True, number))
        self._outbox.withdraw((False, number))
        heappush(self._free, number)

    def _cancelled(self, number: int) -> None:
        if task := self.serving.pop(number, None):
            task.cancel()
        half_received = self._inbox.discard((False, number))
        if task or half_received or self._outbox.withdraw((True, number)) is not None:
            self._send(Chunk(Verb.REFUSAL, number, b""))

    async def _serve(self, request: Chunk, sender: str) -> None:
        asker.set(sender)
        try:
            answer = await self._services.answer(request)
        except asyncio.CancelledError:
            # Unless the caller did this, the handler awaited something that was cancelled.
            answer = refusal(request.call, f"{self._services.name} dropped the request", "closed")
        if self.serving.get(request.call) is not asyncio.current_task():
            return
        del self.serving[request.call]
        if self._outbox.backlog + len(answer.data) > MAX_BACKLOG:
            self._refuse_as_busy(request.call)
        else:
            self._send(answer)

    def _refuse_as_busy(self, number: int) -> None:
        reason = f"{self._services.name} has too much queued for one peer"
        self._send(refusal(number, reason, "busy"))
