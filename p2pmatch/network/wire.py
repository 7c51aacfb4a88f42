"""Frames as bytes. Each is one msgpack array, and nothing that decodes is larger than its limit.

A data frame starts with its sequence number; every other frame with a negative tag. The first two
items of `Envelope` and all of `WrongVersion` stay as they are in every version.
"""

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import msgpack

VERSION = 2
MAX_PAYLOAD = 16 << 10
"""Of one data frame. A larger one would hold a slow link for too long."""
MAX_FRAME = 32 << 10
"""A full payload, with room for piece headers, envelopes and a relay's route."""
MAX_PIECES = 128
MAX_RELAYS = 6
MAX_TEXT = 300
"""Bytes in a name or address; a host name may take 253."""
SPAN = 256
"""Data frames that may be ahead of the oldest one not yet acknowledged."""

Route: TypeAlias = tuple[str, ...]
"""The peers that relay a frame, in order. The direct route is empty."""


class WireError(Exception):
    """The other end sent something that this version never would."""


class Verb(IntEnum):
    REPLY = 0
    REFUSAL = 1
    CANCEL = 2
    NAMED = 3
    """A request whose body starts with its kind. Later verbs are the `COMMON_KINDS`."""


COMMON_KINDS = ("open", "ask", "keep", "close", "probe", "news", "sync")


class Piece(NamedTuple):
    """All or part of a message."""

    verb: int
    call: int
    data: bytes
    deflated: bool = False
    more: bool = False

    @property
    def answers(self) -> bool:
        return self.verb <= Verb.REFUSAL


class Data(NamedTuple):
    sequence: int
    ack: int
    """Every data frame before this one has come."""
    pieces: list[Piece]
    urgent: bool
    """Acknowledge at once, for the window is filling."""


class Ack(NamedTuple):
    ack: int
    ahead: bytes
    """Bit i is set if frame `ack + i` has come."""
    ping: int
    """The ping that this answers, or 0."""


class Ping(NamedTuple):
    ack: int
    number: int
    prompted: bool
    """Sent because of the other end's ping, so it must not prompt one in turn."""


class Relayed(NamedTuple):
    behind: Route
    """The sender and the relays so far."""
    ahead: Route
    """The relays after the one that gets this, and the recipient. Empty on arrival."""
    detours: int
    """How many more relays may be tried on the way."""
    frame: bytes


class Envelope(NamedTuple):
    """Says whose frame this is, until both ends know which session a link carries."""

    version: int
    sender_session: int
    recipient_session: int
    """0 until the sender has heard from the recipient."""
    name: str
    address: str
    boot: int
    recipient: str
    """Empty for whoever listens at the address."""
    frame: bytes


class Reset(NamedTuple):
    session: int
    """The recipient's session that has no other end; 0 if the link is of no known session."""


class WrongVersion(NamedTuple):
    version: int


Frame: TypeAlias = Data | Ack | Ping | Relayed | Envelope | Reset | WrongVersion
_TAGS: dict[Any, int] = {Envelope: -1, WrongVersion: -2, Reset: -3, Ack: -4, Ping: -5, Relayed: -6}
_SHAPES = {tag: shape for shape, tag in _TAGS.items()}


class VersionError(WireError):
    """The other end speaks another version."""


def encode(frame: Frame) -> bytes:
    items: list[Any]
    if isinstance(frame, Data):
        items = [frame.sequence, frame.ack]
        for piece in frame.pieces:
            items += piece.verb << 2 | piece.deflated << 1 | piece.more, piece.call, piece.data
        if frame.urgent:
            items.append(True)
    else:
        items = [_TAGS[type(frame)], *frame]
    packed: bytes = msgpack.packb(items)
    return packed


def decode(frame: bytes) -> Frame:
    items = _unpack(frame)
    tag = items[0]
    if tag >= 0:
        return _data(items)
    if tag == _TAGS[Envelope] and items[1:2] != (VERSION,):
        raise VersionError("another version of the protocol")
    shape = _SHAPES.get(tag)
    if shape is None or len(items) != 1 + len(shape._fields):
        raise WireError("an unknown kind of frame")
    if not all(map(_fits, items[1:], shape.__annotations__.values())):
        raise WireError(f"a malformed {shape.__name__} frame")
    decoded: Frame = shape(*items[1:])
    return decoded


def _unpack(frame: bytes) -> tuple[Any, ...]:
    if len(frame) > MAX_FRAME:
        raise WireError("an oversize frame")
    try:
        items = msgpack.unpackb(
            frame,
            use_list=False,
            max_array_len=3 * MAX_PIECES + 3,
            max_str_len=MAX_TEXT,
            max_map_len=0,
            max_ext_len=0,
        )
    except (ValueError, msgpack.UnpackException) as error:
        raise WireError("a frame that is not msgpack") from error
    if type(items) is not tuple or not items or type(items[0]) is not int:
        raise WireError("a frame without a tag")
    return items


def _fits(item: Any, expected: Any) -> bool:
    if expected == Route:
        return type(item) is tuple and len(item) <= MAX_RELAYS + 1 and set(map(type, item)) <= {str}
    return type(item) is expected and (expected is not int or item >= 0)


def _data(items: tuple[Any, ...]) -> Data:
    urgent = items[-1] is True
    if (len(items) - urgent) % 3 != 2 or not _fits(items[1], int):
        raise WireError("a malformed data frame")
    pieces = []
    for at in range(2, len(items) - urgent, 3):
        code, call, data = items[at : at + 3]
        if not (type(code) is type(call) is int and type(data) is bytes and min(code, call) >= 0):
            raise WireError("a malformed piece")
        pieces.append(Piece(code >> 2, call, data, bool(code & 2), bool(code & 1)))
    return Data(items[0], items[1], pieces, urgent)
