"""A batch on the wire: its text and positions, without keys or indexes.

The receiver trusts nothing. It checks each part, and builds the segment afresh.
"""

from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

from p2pmatch.arrays import Ints
from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.column import Column
from p2pmatch.graph.numbering import steps
from p2pmatch.graph.readers.intake import EDGE_KEYS, NODE_KEYS
from p2pmatch.graph.readers.options import LONGEST_CELL, MOST_ATTRIBUTES
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.network import bodies
from p2pmatch.network.wire import WireError

VERSION = 1
LARGEST_PARCEL = 64 << 20
"""What one message can carry."""
_WIDTHS = (1, 2, 4)


class MalformedError(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the batch is malformed: {reason}")


def pack_parcel(segment: Segment) -> bytes:
    rows = [_pack_numbers(segment.row_node), _pack_columns(segment.node_columns)]
    ends = map(_pack_numbers, (segment.source, segment.target))
    edges = [*ends, _pack_columns(segment.edge_columns)]
    parcel: bytes = msgpack.packb([VERSION, _pack_strings(segment.ids), rows, edges])
    if len(parcel) > LARGEST_PARCEL:
        reason = f"the batch packs to {len(parcel) >> 20} MiB, and the limit is 64 MiB"
        raise InputError(f"{reason}; cut it up with `p2pmatch split`, or give it as --data")
    return parcel


def unpack_parcel(parcel: bytes) -> Segment:
    try:
        parts = bodies.unpack(parcel)
    except WireError:
        raise MalformedError("it is not msgpack") from None
    match parts:
        case [int(version), *_] if version != VERSION:
            raise InputError(f"the batch has version {version}, and this peer reads {VERSION}")
        case [int(), ids, [row_node, node_columns], [source, target, edge_columns]]:
            return _build(_strings(ids), (row_node, node_columns), (source, target, edge_columns))
    raise MalformedError("it lacks its ids, rows or edges")


def _build(ids: Strings, rows: tuple[Any, Any], edges: tuple[Any, Any, Any]) -> Segment:
    if not np.diff(ids.offsets).all():
        raise MalformedError("an id is empty")
    row_node, source, target = (_positions(packed, len(ids)) for packed in (rows[0], *edges[:2]))
    if len(source) != len(target):
        raise MalformedError("an edge lacks an end")
    builder = SegmentBuilder()
    # The builder takes ids and cells as text, so it needs neither their keys nor any order.
    builder.add_segment(
        Segment.indexed(
            b"",
            np.zeros(len(ids), np.uint64),
            ids,
            (row_node, _columns(rows[1], len(row_node), NODE_KEYS)),
            (source, target, _columns(edges[2], len(source), EDGE_KEYS)),
        )
    )
    return builder.build()


def _pack_numbers(numbers: Ints) -> list[Any]:
    narrowest = np.min_scalar_type(int(numbers.max(initial=0)))
    return [narrowest.itemsize, pack_array(numbers, narrowest)]


def _pack_strings(strings: Strings) -> list[Any]:
    return [_pack_numbers(np.diff(strings.offsets)), strings.utf8.tobytes()]


def _pack_columns(columns: Mapping[str, Column]) -> dict[str, Any]:
    return {name: [_pack_numbers(c.codes), _pack_strings(c.values)] for name, c in columns.items()}


def _numbers(packed: Any) -> Ints:
    match packed:
        case [int(width), bytes(data)] if width in _WIDTHS and not len(data) % width:
            return unpack_array(data, f"u{width:d}")
    raise MalformedError("an array is cut short or of no known width")


def _positions(packed: Any, count: int) -> Ints:
    positions = _numbers(packed)
    if len(positions) and int(positions.max()) >= count:
        raise MalformedError("it refers to an id or value that it does not hold")
    return positions


def _strings(packed: Any) -> Strings:
    match packed:
        case [lengths, bytes(text)]:
            offsets = np.concatenate([[0], _numbers(lengths).cumsum(dtype=np.int64)])
            # Strings are distinct, so only one of them can be empty.
            if offsets[-1] == len(text) and len(offsets) - 2 <= len(text):
                return _legible(Strings(np.frombuffer(text, np.uint8), offsets))
    raise MalformedError("its text does not fit its lengths")


def _legible(strings: Strings) -> Strings:
    for step in steps(len(strings)):
        try:
            longest = max(map(len, strings.take(step)))
        except UnicodeDecodeError:
            raise MalformedError("its text is not UTF-8") from None
        if longest > LONGEST_CELL:
            raise MalformedError(f"a cell is longer than the limit of {LONGEST_CELL:,} characters")
    return strings


def _columns(packed: Any, length: int, reserved: tuple[str, ...]) -> dict[str, Column]:
    if type(packed) is not dict or len(packed) > MOST_ATTRIBUTES:
        raise MalformedError(f"a table must have up to {MOST_ATTRIBUTES:,} named attributes")
    for name in packed:
        if type(name) is not str or name != attribute_name(name) or name in ("", *reserved):
            raise MalformedError(f"{quote(str(name))} cannot be the name of an attribute")
    return {name: _column(column, length) for name, column in packed.items()}


def _column(packed: Any, length: int) -> Column:
    match packed:
        case [codes, values]:
            strings = _strings(values)
            column = Column(_positions(codes, len(strings)), strings)
            if len(column.codes) == length:
                return column
    raise MalformedError("a column is not as long as its table")
