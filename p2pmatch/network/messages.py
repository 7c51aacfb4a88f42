"""Typed requests and replies.

An `Operation` names a request, and states its type and its reply's. Both ends share that one
declaration: mypy checks the code against it, and every body is checked against it on arrival.

    class Page(Message):
        start: int
        most: int

    PAGE = Operation[Page, bytes]("page")

A `Message` travels as the list of its fields, so their names cost no bytes. Named tuples do too.
"""

from collections.abc import Awaitable, Callable
from functools import cached_property
from typing import Any, Generic, TypeVar, get_args

import msgspec

from p2pmatch.network.bodies import plain_scalar
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError

Q = TypeVar("Q")
R = TypeVar("R")

MALFORMED = "malformed"
"""The code of a refusal that means: this body is not of the type that was declared."""


class Message(msgspec.Struct, array_like=True, frozen=True):
    """A body, or part of one. Changing a subclass's fields changes the wire protocol."""


def to_plain(value: object) -> Any:
    """A typed value as the lists, maps and scalars that msgpack carries."""
    return msgspec.to_builtins(value, builtin_types=(bytes,), enc_hook=plain_scalar)


class Operation(Generic[Q, R]):
    """A request of type `Q`, and its reply of type `R`. Always make one with both types given."""

    def __init__(self, name: str, code: int = 0) -> None:
        self.name = name
        self.code = code
        """Stands for the name on the wire within a job, where no two operations share one."""

    def read_request(self, plain: object) -> Q:
        request: Q = self._read(plain, self._types[0], "request")
        return request

    def read_reply(self, plain: object) -> R:
        reply: R = self._read(plain, self._types[1], "reply")
        return reply

    async def send(
        self,
        endpoint: Endpoint,
        peer: str,
        request: Q,
        *,
        patience: float,
        meter: Meter | None = None,
    ) -> R:
        """As `Endpoint.request`."""
        body = to_plain(request)
        reply = await endpoint.request(peer, self.name, body, patience=patience, meter=meter)
        return self.read_reply(reply)

    def serve(self, endpoint: Endpoint, handler: Callable[[Q], Awaitable[R]]) -> None:
        """As `Endpoint.serve`."""

        async def checked(body: object) -> object:
            return to_plain(await handler(self.read_request(body)))

        endpoint.serve(self.name, checked)

    @cached_property
    def _types(self) -> tuple[Any, ...]:
        return get_args(vars(self)["__orig_class__"])

    def _read(self, plain: object, expected: Any, what: str) -> Any:
        try:
            return msgspec.convert(plain, expected, builtin_types=(bytes,))
        except msgspec.ValidationError as error:
            raise RefusedError(f"a malformed {self.name!r} {what}: {error}", MALFORMED) from None
