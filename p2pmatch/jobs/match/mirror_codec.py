"""A mirror on the wire: columns of small integers, which compress well."""

import lzma
from typing import TypeAlias

import msgspec
import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.core.packing import BitReader, BitWriter, pack_planes, unpack_planes
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.mirror import (
    Mirror,
    Relevance,
    compared_attributes,
    holder_of,
    mirror_of,
)
from p2pmatch.jobs.match.algorithm.pattern import MemoryLimitError, Pattern
from p2pmatch.jobs.match.details_codec import PackedValues, pack_values, unpack_values

_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 2, "lc": 1, "pb": 0}]
_UNPACKED_GROWTH = 8
"""A mirror's arrays take about this many times its unpacked bytes."""
_Planes: TypeAlias = list[bytes]
_Packed: TypeAlias = tuple[
    bytes,
    _Planes,
    _Planes,
    _Planes,
    tuple[bool, _Planes],
    list[tuple[_Planes, list[_Planes]]],
    list[PackedValues],
    list[tuple[bytes, _Planes]],
]


def pack_mirrors(holder: Holder, wanted: Relevance) -> bytes:
    quantum = holder.pattern.quantum
    mirrors = [
        [
            mirror.ids.utf8.tobytes(),
            pack_planes(np.diff(mirror.ids.offsets)),
            pack_planes(np.diff(mirror.row_node, prepend=0)),
            pack_planes(np.diff(mirror.source, prepend=0)),
            _pack_targets(mirror.target),
            [[pack_planes(codes), _pack_table(costs, quantum)] for codes, costs in mirror.classes],
            [*map(pack_values, mirror.compared)],
            [_pack_marks(part, holder.pattern.mark_bits) for part in mirror.hidden],
        ]
        for mirror in (mirror_of(pricing, wanted) for pricing in holder.pricings)
    ]
    return lzma.compress(msgspec.msgpack.encode(mirrors), lzma.FORMAT_RAW, filters=_FILTERS)


def unpack_mirrors(pattern: Pattern, packed: bytes, memory: int) -> tuple[Holder, int]:
    """A holder that answers as the shard would, and the memory that it takes."""
    unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_FILTERS)
    unpacked = unpacker.decompress(packed, max(memory // _UNPACKED_GROWTH, 1))
    if not unpacker.eof:
        raise MemoryLimitError("a shard's costs do not fit in the memory left")
    decoded = msgspec.msgpack.decode(unpacked, type=list[_Packed])
    mirrors = [
        Mirror(
            Strings(np.frombuffer(utf8, np.uint8), np.append(0, unpack_planes(lengths).cumsum())),
            unpack_planes(rows).cumsum().astype(np.int32),
            unpack_planes(source).cumsum().astype(np.int32),
            _unpack_targets(target),
            [
                (unpack_planes(c).astype(np.int32), _unpack_table(t, pattern.quantum))
                for c, t in classes
            ],
            [
                unpack_values(each, len((source if on_edges else rows)[0]))
                for (on_edges, _), each in zip(compared_attributes(pattern), compared, strict=True)
            ],
            [_unpack_marks(part, pattern.mark_bits) for part in hidden],
        )
        for utf8, lengths, rows, source, target, classes, compared, hidden in decoded
    ]
    return holder_of(pattern, mirrors, 2 * memory), _UNPACKED_GROWTH * len(unpacked)


def _pack_targets(targets: Ints) -> tuple[bool, _Planes]:
    """As steps, where ids that are near each other tend to be joined; else as they are."""
    steps = _as_steps(targets)
    nearby = bool(np.log2(steps + 1).sum() < np.log2(targets + 1).sum() - 2 * len(targets))
    return nearby, pack_planes(steps if nearby else targets)


def _unpack_targets(packed: tuple[bool, _Planes]) -> Ints:
    nearby, planes = packed
    return _from_steps(unpack_planes(planes)) if nearby else unpack_planes(planes)


def _pack_marks(marks: Keys, width: int) -> tuple[bytes, _Planes]:
    """In order of first use, and each row as how far back its own is: 0 for a new one."""
    _, firsts, places = np.unique(marks, return_index=True, return_inverse=True)
    codes = firsts.argsort().argsort()[places]
    seen = np.maximum.accumulate(np.append(0, codes + 1))[:-1]
    bits = BitWriter()
    bits.fixed(marks[np.sort(firsts)], width)
    return bits.finish(), pack_planes(seen - codes)


def _unpack_marks(packed: tuple[bytes, _Planes], width: int) -> Keys:
    back = unpack_planes(packed[1])
    new = back == 0
    marks: Keys = BitReader(packed[0]).fixed(int(new.sum()), width)[new.cumsum() - new - back]
    return marks


def _pack_table(costs: Floats, quantum: float) -> list[_Planes]:
    counts = np.nan_to_num(costs / quantum, nan=-1, posinf=-2).astype(np.int64)
    return [pack_planes(_as_steps(column)) for column in counts.T]


def _unpack_table(columns: list[_Planes], quantum: float) -> Floats:
    counts = np.column_stack([_from_steps(unpack_planes(column)) for column in columns])
    return np.where(counts >= 0, counts * quantum, np.where(counts == -1, np.nan, np.inf))


def _as_steps(values: Ints) -> Ints:
    """Twice the size of each difference, plus one if it is negative."""
    steps = np.diff(values, prepend=0)
    doubled: Ints = np.abs(steps) * 2 + (steps < 0)
    return doubled


def _from_steps(steps: Ints) -> Ints:
    values: Ints = (np.where(steps & 1, -1, 1) * (steps >> 1)).cumsum()
    return values
