"""A mirror on the wire: columns of small integers, which compress well."""

import lzma
from typing import TypeAlias

import msgspec
import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.core.packing import pack_planes, unpack_planes
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.mirror import Mirror, holder_of, mirror_of
from p2pmatch.jobs.match.algorithm.pattern import MemoryLimitError, Pattern

_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 2, "lc": 1, "pb": 0}]
_UNPACKED_GROWTH = 8
"""A mirror's arrays take about this many times its unpacked bytes."""
_Planes: TypeAlias = list[bytes]
_Packed: TypeAlias = tuple[
    bytes, _Planes, _Planes, _Planes, _Planes, list[tuple[_Planes, list[_Planes]]]
]


def least_size(holder: Holder) -> int:
    """A mirror is rarely smaller, so under this allowance it is not worth building one."""
    return 2 * sum(p.segment.node_count + p.segment.edge_count for p in holder.pricings)


def pack_mirrors(holder: Holder) -> bytes:
    quantum = holder.pattern.quantum
    mirrors = [
        [
            mirror.ids.utf8.tobytes(),
            pack_planes(np.diff(mirror.ids.offsets)),
            pack_planes(np.diff(mirror.row_node, prepend=0)),
            pack_planes(np.diff(mirror.source, prepend=0)),
            pack_planes(mirror.target),
            [[pack_planes(codes), _pack_table(costs, quantum)] for codes, costs in mirror.classes],
        ]
        for mirror in map(mirror_of, holder.pricings)
    ]
    return lzma.compress(msgspec.msgpack.encode(mirrors), lzma.FORMAT_RAW, filters=_FILTERS)


def unpack_mirrors(pattern: Pattern, packed: bytes, memory: int) -> tuple[Holder, int]:
    """A holder that answers as the shard would, and the memory that it takes."""
    unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_FILTERS)
    unpacked = unpacker.decompress(packed, max(memory // _UNPACKED_GROWTH, 1))
    if not unpacker.eof:
        raise MemoryLimitError("a shard's costs do not fit in the memory left")
    mirrors = [
        Mirror(
            Strings(np.frombuffer(utf8, np.uint8), np.append(0, unpack_planes(lengths).cumsum())),
            unpack_planes(rows).cumsum().astype(np.int32),
            unpack_planes(source).cumsum().astype(np.int32),
            unpack_planes(target).astype(np.int32),
            [
                (unpack_planes(c).astype(np.int32), _unpack_table(t, pattern.quantum))
                for c, t in classes
            ],
        )
        for utf8, lengths, rows, source, target, classes in msgspec.msgpack.decode(
            unpacked, type=list[_Packed]
        )
    ]
    return holder_of(pattern, mirrors), _UNPACKED_GROWTH * len(unpacked)


def _pack_table(costs: Floats, quantum: float) -> list[list[bytes]]:
    counts = np.nan_to_num(costs / quantum, nan=-1, posinf=-2).astype(np.int64)
    steps = np.diff(counts.T, prepend=0)
    return [pack_planes(np.abs(column) * 2 + (column < 0)) for column in steps]


def _unpack_table(columns: list[list[bytes]], quantum: float) -> Floats:
    steps = np.column_stack([unpack_planes(column) for column in columns])
    counts = (np.where(steps & 1, -1, 1) * (steps >> 1)).cumsum(axis=0)
    return np.where(counts >= 0, counts * quantum, np.where(counts == -1, np.nan, np.inf))
