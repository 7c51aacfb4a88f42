"""What the protocol needs from a shell: links that carry frames, or fail to.

A link may lose, repeat or reorder frames, and may die without a word. It never reconnects, and it
never calls its receiver from inside `dial`, `send` or `close`.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from p2pmatch.network.endpoint import T, UnreachableError

CURVE_HANDSHAKE_BYTES = 868
PLAIN_HANDSHAKE_BYTES = 214
_CURVE_FRAME_BYTES = 33


class RejectedError(UnreachableError):
    """Something answers at an address, but with another key or protocol version."""


class Link(Protocol):
    def send(self, frame: bytes) -> None: ...

    def close(self) -> None: ...


class Receiver(Protocol):
    def opened(self, link: Link) -> None:
        """A dialled link is ready to carry frames."""

    def received(self, link: Link, frame: bytes) -> None:
        """A frame came, perhaps as the first sign of a link that the other end dialled."""

    def closed(self, link: Link, failure: UnreachableError) -> None:
        """A dialled link failed to open, or broke."""


class Transport(ABC):
    receiver: Receiver
    encrypted: bool

    @abstractmethod
    def dial(self, address: str) -> Link:
        """Start to open a link. The receiver hears how that ends."""

    @abstractmethod
    async def compute(self, work: Callable[[], T]) -> T:
        """Run long work without stalling the links."""

    def wall_time(self) -> float:
        return time.time()

    @property
    def handshake_bytes(self) -> int:
        return CURVE_HANDSHAKE_BYTES if self.encrypted else PLAIN_HANDSHAKE_BYTES

    def socket_bytes(self, frame: bytes) -> int:
        """What a frame takes on a socket, with ZMTP's header and CURVE's box."""
        size = len(frame) + self.encrypted * _CURVE_FRAME_BYTES
        return size + (2 if size < 256 else 9)
