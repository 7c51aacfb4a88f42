"""The bodies of requests and replies: msgpack, deflated where that pays, bounded when read."""

import zlib
from collections.abc import Sized
from typing import Any, TypeVar

import msgpack
import numpy as np

from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.wire import WireError

MAX_BODY = 65 << 20
"""64 MiB of arrays, and what describes them."""
MAX_ITEMS = 8_000_000
"""Values in one body, a list or map counting as eight. A byte on the wire can take 73 in memory."""
_WORTH_DEFLATING = 80
_SAMPLE = 4096
_RAW = -zlib.MAX_WBITS
_COMMON_WORDS: bytes = msgpack.packb(
    [
        {
            "outcome": {
                "status": "proven",
                "peers": {"answered": [], "missing": []},
                "stats": {"seconds": 0.1, "bytes": 0, "messages": 0},
            }
        },
        {"matches": [], "count": None, "floor": None, "warnings": [], "hint": None},
        {"digest": b"", "nodes": 0, "rows": 0, "edges": 0, "labels": [], "apart": True},
        [
            0.2,
            0.3,
            0.7,
            10.1,
            10.2,
            10.3,
            10.4,
            "between",
            "like",
            "weight",
            "amount",
            "time",
            "name",
        ],
        {"directed": False, "equals": "", "required": True},
        [
            "match",
            {
                "nodes": {"a": {"label": "", "x": {"near": 1.0, "scale": 10.0}}},
                "links": [{"source": "a", "target": "b", "where": {"label": ""}}],
            },
        ],
    ]
)
"""What small bodies often hold, for deflate to refer back to. It is part of the wire protocol."""

Container = TypeVar("Container", bound=Sized)


def pack(body: Any) -> bytes:
    """None takes no bytes at all."""
    packed: bytes = b"" if body is None else msgpack.packb(body, default=plain_scalar)
    if len(packed) > MAX_BODY:
        reason = f"a message of {len(packed) >> 20} MiB is over the limit of 64 MiB"
        raise RefusedError(reason, "too-large")
    return packed


def deflate(packed: bytes) -> tuple[bytes, bool]:
    """The shorter form, and whether that is the deflated one."""
    if len(packed) < _WORTH_DEFLATING:
        return packed, False
    large = len(packed) > 16 * _SAMPLE
    if large:
        sample = b"".join(packed[at : at + 512] for at in range(0, len(packed), len(packed) // 8))
        if len(zlib.compress(sample, 1, _RAW)) > 0.95 * len(sample):
            return packed, False
    deflated = _deflate(packed, 1 if large else 6)
    return (deflated, True) if len(deflated) < len(packed) else (packed, False)


def unpack(data: bytes, deflated: bool = False) -> Any:
    try:
        packed = _inflate(data) if deflated else data
        if len(packed) > _SAMPLE:
            return _unpack_counting(packed)
        return msgpack.unpackb(packed, strict_map_key=False) if packed else None
    except (ValueError, TypeError, zlib.error, msgpack.UnpackException) as error:
        raise WireError("a body that is not msgpack") from error


def plain_scalar(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a body cannot carry {type(value).__name__}")


def _deflate(packed: bytes, level: int) -> bytes:
    deflater = zlib.compressobj(level, wbits=_RAW, zdict=_COMMON_WORDS)
    return deflater.compress(packed) + deflater.flush()


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj(_RAW, _COMMON_WORDS)
    packed = inflater.decompress(data, MAX_BODY + 1)
    if not inflater.eof or len(packed) > MAX_BODY:
        raise WireError("a body that is cut short, or inflates past the limit")
    return packed


def _unpack_counting(packed: bytes) -> Any:
    # Lists are allocated at the length they claim, so first see that the claims are true.
    skipper = msgpack.Unpacker(max_buffer_size=len(packed))
    skipper.feed(packed)
    skipper.skip()
    del skipper
    items = 0

    def count(container: Container) -> Container:
        nonlocal items
        items += 8 + len(container)
        if items > MAX_ITEMS:
            raise WireError("a body with too many values; send arrays as bytes")
        return container

    return msgpack.unpackb(
        packed,
        strict_map_key=False,
        list_hook=count,
        object_hook=count,
        max_array_len=MAX_ITEMS,
        max_map_len=MAX_ITEMS // 8,
        max_ext_len=0,
    )
