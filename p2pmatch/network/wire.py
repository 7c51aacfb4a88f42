"""Frames as bytes. Each is one msgpack array, and nothing that decodes is larger than its limit.

A data frame starts with its sequence number; every other frame with a negative tag. The first six
items of `Envelope` and all of `WrongVersion` stay as they are in every version.
"""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple, TypeAlias, get_args

import msgpack
import msgspec

VERSION = 2
MAX_PAYLOAD = 16 << 10
"""Of one data frame. A larger one would hold a slow link for too long."""
MAX_FRAME = 32 << 10
"""A full payload, with room for chunk headers, envelopes and a relay's route."""
MAX_CHUNKS = 128
MAX_RELAYS = 6
MAX_TEXT = 300
"""Bytes in a name or address; a host name may take 253."""
SPAN = 256
"""Data frames that may be ahead of the oldest one not yet acknowledged."""

Whole: TypeAlias = Annotated[int, msgspec.Meta(ge=0)]
Route: TypeAlias = Annotated[tuple[str, ...], msgspec.Meta(max_length=MAX_RELAYS + 1)]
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


class Chunk(NamedTuple):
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
    chunks: list[Chunk]
    urgent: bool
    """Acknowledge at once, for the window is filling."""


class _Tagged(msgspec.Struct, array_like=True, frozen=True, forbid_unknown_fields=True):
    """Travels as its tag, followed by its fields."""


class Ack(_Tagged, frozen=True, tag=-4):
    ack: Whole
    ahead: bytes
    """Bit i is set if frame `ack + i` has come."""
    ping: Whole
    """The ping that this answers, or 0."""


class Ping(_Tagged, frozen=True, tag=-5):
    ack: Whole
    number: Whole
    prompted: bool
    """Sent because of the other end's ping, so it must not prompt one in turn."""


class Relayed(_Tagged, frozen=True, tag=-6):
    behind: Route
    """The sender and the relays so far."""
    ahead: Route
    """The relays after the one that gets this, and the recipient. Empty on arrival."""
    detours: Whole
    """How many more relays may be tried on the way."""
    frame: bytes


class Envelope(_Tagged, frozen=True, tag=-1):
    """Says whose frame this is, until both ends know which session a link carries."""

    version: Whole
    sender_session: Whole
    recipient_session: Whole
    """0 until the sender has heard from the recipient."""
    name: str
    address: str
    boot: Whole
    recipient: str
    """Empty for whoever listens at the address."""
    frame: bytes


class Reset(_Tagged, frozen=True, tag=-3):
    session: Whole
    """The recipient's session that has no other end; 0 if the link is of no known session."""


class WrongVersion(_Tagged, frozen=True, tag=-2):
    version: Whole


Frame: TypeAlias = Data | Ack | Ping | Relayed | Envelope | Reset | WrongVersion
_BY_TAG = {shape.__struct_config__.tag: shape for shape in get_args(Frame) if shape is not Data}


class VersionError(WireError):
    """The other end speaks another version."""

    def __init__(self, envelope: tuple[Any, ...]) -> None:
        super().__init__("another version of the protocol")
        self.sender: tuple[str, str, int] | None = None
        """The name, address and version of a peer."""
        match envelope:
            case (_, int(version), _, _, str(name), str(address), *_) if name and address:
                self.sender = name, address, version


def encode(frame: Frame) -> bytes:
    if not isinstance(frame, Data):
        return msgspec.msgpack.encode(frame)
    items: list[int | bytes] = [frame.sequence, frame.ack]
    for chunk in frame.chunks:
        items += chunk.verb << 2 | chunk.deflated << 1 | chunk.more, chunk.call, chunk.data
    return msgspec.msgpack.encode([*items, True] if frame.urgent else items)


def decode(frame: bytes) -> Frame:
    items = _unpack(frame)
    if items[0] >= 0:
        return _data(items)
    shape: type[Frame] | None = _BY_TAG.get(items[0])
    if shape is None:
        raise WireError("an unknown kind of frame")
    if shape is Envelope and items[1:2] != (VERSION,):
        raise VersionError(items)
    try:
        return msgspec.convert(items, shape, builtin_types=(bytes,))
    except msgspec.ValidationError:
        raise WireError(f"a malformed {shape.__name__} frame") from None


def _unpack(frame: bytes) -> tuple[Any, ...]:
    if len(frame) > MAX_FRAME:
        raise WireError("an oversize frame")
    try:
        items = msgpack.unpackb(
            frame,
            use_list=False,
            max_array_len=3 * MAX_CHUNKS + 3,
            max_str_len=MAX_TEXT,
            max_map_len=0,
            max_ext_len=0,
        )
    except (ValueError, msgpack.UnpackException) as error:
        raise WireError("a frame that is not msgpack") from error
    if type(items) is not tuple or not items or type(items[0]) is not int:
        raise WireError("a frame without a tag")
    return items


def _data(items: tuple[Any, ...]) -> Data:
    urgent = items[-1] is True
    if (len(items) - urgent) % 3 != 2 or type(items[1]) is not int or items[1] < 0:
        raise WireError("a malformed data frame")
    chunks = []
    for at in range(2, len(items) - urgent, 3):
        code, call, data = items[at : at + 3]
        if not (type(code) is type(call) is int and type(data) is bytes and min(code, call) >= 0):
            raise WireError("a malformed chunk")
        chunks.append(Chunk(code >> 2, call, data, bool(code & 2), bool(code & 1)))
    return Data(items[0], items[1], chunks, urgent)
