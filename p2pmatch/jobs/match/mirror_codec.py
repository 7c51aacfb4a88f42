"""A mirror on the wire: columns of small integers, which compress well."""

import lzma
from typing import Any

import msgpack
import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.mirror import Mirror, holder_of, mirror_of
from p2pmatch.jobs.match.algorithm.pattern import MemoryLimitError, Pattern

_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 2, "lc": 1, "pb": 0}]
_UNPACKED_GROWTH = 8
"""A mirror's arrays take about this many times its unpacked bytes."""


def least_size(holder: Holder) -> int:
    """A mirror is rarely smaller, so under this allowance it is not worth building one."""
    return 2 * sum(p.segment.node_count + p.segment.edge_count for p in holder.pricings)


def pack_mirrors(holder: Holder) -> bytes:
    quantum = holder.pattern.quantum
    mirrors = [
        [
            mirror.ids.utf8.tobytes(),
            _pack(np.diff(mirror.ids.offsets)),
            _pack(np.diff(mirror.row_node, prepend=0)),
            _pack(np.diff(mirror.source, prepend=0)),
            _pack(mirror.target),
            [[_pack(codes), _pack_table(costs, quantum)] for codes, costs in mirror.classes],
        ]
        for mirror in map(mirror_of, holder.pricings)
    ]
    return lzma.compress(msgpack.packb(mirrors), lzma.FORMAT_RAW, filters=_FILTERS)


def unpack_mirrors(pattern: Pattern, packed: bytes, memory: int) -> tuple[Holder, int]:
    """A holder that answers as the shard would, and the memory that it takes."""
    unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_FILTERS)
    unpacked = unpacker.decompress(packed, max(memory // _UNPACKED_GROWTH, 1))
    if not unpacker.eof:
        raise MemoryLimitError("a shard's costs do not fit in the memory left")
    mirrors = [
        Mirror(
            Strings(np.frombuffer(utf8, np.uint8), np.append(0, _unpack(lengths).cumsum())),
            _unpack(rows).cumsum().astype(np.int32),
            _unpack(source).cumsum().astype(np.int32),
            _unpack(target).astype(np.int32),
            [(_unpack(c).astype(np.int32), _unpack_table(t, pattern.quantum)) for c, t in classes],
        )
        for utf8, lengths, rows, source, target, classes in msgpack.unpackb(unpacked)
    ]
    return holder_of(pattern, mirrors), _UNPACKED_GROWTH * len(unpacked)


def _pack(values: Ints) -> list[bytes]:
    """One plane for each byte in use, the lowest first."""
    planes = values.astype("<u8").view(np.uint8).reshape(-1, 8).T
    used = max((int(values.max(initial=0)).bit_length() + 7) // 8, 1)
    return [plane.tobytes() for plane in planes[:used]]


def _unpack(planes: list[bytes]) -> Ints:
    values = np.zeros(len(planes[0]), np.int64)
    for place, plane in enumerate(planes[:8]):
        values |= np.frombuffer(plane, np.uint8).astype(np.int64) << 8 * place
    return values


def _pack_table(costs: Floats, quantum: float) -> list[Any]:
    counts = np.nan_to_num(costs / quantum, nan=-1, posinf=-2).astype(np.int64)
    steps = np.diff(counts.T, prepend=0)
    return [_pack(np.abs(column) * 2 + (column < 0)) for column in steps]


def _unpack_table(columns: list[Any], quantum: float) -> Floats:
    steps = np.column_stack([_unpack(column) for column in columns])
    counts = (np.where(steps & 1, -1, 1) * (steps >> 1)).cumsum(axis=0)
    return np.where(counts >= 0, counts * quantum, np.where(counts == -1, np.nan, np.inf))
