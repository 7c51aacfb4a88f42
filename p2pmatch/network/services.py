"""A node's handlers. Whatever goes wrong in one becomes a refusal, and harms nothing else."""

from typing import Any

from p2pmatch.errors import P2PMatchError
from p2pmatch.network import bodies
from p2pmatch.network.endpoint import Handler, RefusedError
from p2pmatch.network.logs import Log
from p2pmatch.network.transport import Transport
from p2pmatch.network.wire import COMMON_KINDS, Chunk, Verb, WireError

_HEAVY = 1 << 20
"""Deflating more than this on the event loop would hold up pings."""
_LONGEST_REASON = 2000


class Services:
    def __init__(self, name: str, transport: Transport, log: Log) -> None:
        self.name = name
        self.handlers: dict[str, Handler] = {}
        self._transport = transport
        self._log = log

    async def run(self, kind: str, body: Any) -> Any:
        if kind not in self.handlers:
            raise RefusedError(f"{self.name} does not serve {kind!r} requests", "unknown")
        try:
            return await self.handlers[kind](body)
        except RefusedError:
            raise
        except P2PMatchError as error:
            raise RefusedError(f"{self.name}: {error}", "failed") from error
        except Exception as error:
            self._log.warning("request failed", kind=kind, exc_info=error)
            raise RefusedError(f"{self.name} failed on {kind!r}: {error!r}", "failed") from error

    async def request(self, kind: str, body: Any) -> Chunk:
        """A request as a message, which has yet to be given its call."""
        if kind in COMMON_KINDS:
            return await self._message(Verb.NAMED + 1 + COMMON_KINDS.index(kind), 0, body)
        return await self._message(Verb.NAMED, 0, [kind, body])

    async def answer(self, request: Chunk) -> Chunk:
        try:
            reply = await self.run(*await self._read_request(request))
            return await self._message(Verb.REPLY, request.call, reply)
        except RefusedError as error:
            return refusal(request.call, str(error), error.code)
        except (WireError, TypeError, ValueError, OverflowError) as error:
            return refusal(request.call, f"{self.name} met {error}", "malformed")

    async def read_answer(self, peer: str, answer: Chunk) -> Any:
        try:
            body = await self._read(answer)
        except WireError as error:
            raise RefusedError(f"{peer} answered with {error}", "malformed") from error
        if answer.verb == Verb.REPLY:
            return body
        match body:
            case [str(reason), str(code)]:
                raise RefusedError(reason, code)
        raise RefusedError(f"{peer} refused without a reason")

    async def _read_request(self, request: Chunk) -> tuple[str, Any]:
        body = await self._read(request)
        if 0 < request.verb - Verb.NAMED <= len(COMMON_KINDS):
            return COMMON_KINDS[request.verb - Verb.NAMED - 1], body
        match body:
            case [str(kind), inner] if request.verb == Verb.NAMED:
                return kind, inner
        raise WireError("a request of no kind")

    async def _message(self, verb: int, call: int, body: Any) -> Chunk:
        packed = bodies.pack(body)
        if len(packed) > _HEAVY:
            return Chunk(verb, call, *await self._transport.compute(lambda: bodies.deflate(packed)))
        return Chunk(verb, call, *bodies.deflate(packed))

    async def _read(self, chunk: Chunk) -> Any:
        if len(chunk.data) > _HEAVY:
            return await self._transport.compute(lambda: bodies.unpack(chunk.data, chunk.deflated))
        return bodies.unpack(chunk.data, chunk.deflated)


def refusal(call: int, reason: str, code: str) -> Chunk:
    printable = reason[:_LONGEST_REASON].encode(errors="replace").decode()
    return Chunk(Verb.REFUSAL, call, bodies.pack([printable, code]))
