"""A batch on the wire: its text and positions, without keys or indexes.

The receiver trusts nothing. It checks each part, and builds the segment afresh.
"""

from collections.abc import Mapping
from typing import Annotated, TypeAlias

import msgspec
import numpy as np

from p2pmatch.arrays import Ints
from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.column import Column
from p2pmatch.graph.numbering import steps
from p2pmatch.graph.readers.keys import EDGE_KEYS, NODE_KEYS
from p2pmatch.graph.readers.options import LONGEST_CELL, MOST_ATTRIBUTES
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.core.packing import pack_planes, unpack_planes
from p2pmatch.network import bodies
from p2pmatch.network.messages import Message
from p2pmatch.network.wire import WireError

LARGEST_BATCH = 64 << 20
"""What one message can carry."""

_Numbers: TypeAlias = Annotated[list[bytes], msgspec.Meta(max_length=4)]
"""From `pack_planes`."""
_Text: TypeAlias = tuple[_Numbers, bytes]
"""The lengths of some strings, and their UTF-8."""
_Table: TypeAlias = dict[str, tuple[_Numbers, _Text]]
"""For each attribute, its codes and the values that they stand for."""


class _PackedBatch(Message, frozen=True):
    ids: _Text
    rows: _Numbers
    node_columns: _Table
    source: _Numbers
    target: _Numbers
    edge_columns: _Table


class MalformedError(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the batch is malformed: {reason}")


def pack_batch(segment: Segment) -> bytes:
    rows, source, target = map(pack_planes, (segment.row_node, segment.source, segment.target))
    nodes, edges = map(_pack_columns, (segment.node_columns, segment.edge_columns))
    batch = _PackedBatch(_pack_strings(segment.ids), rows, nodes, source, target, edges)
    packed = msgspec.msgpack.encode(batch)
    if len(packed) > LARGEST_BATCH:
        reason = f"the batch packs to {len(packed) >> 20} MiB, and the limit is 64 MiB"
        raise InputError(f"{reason}; cut it up with `p2pmatch split`, or give it as --data")
    return packed


def unpack_batch(packed: bytes) -> Segment:
    try:
        batch = msgspec.convert(bodies.unpack(packed), _PackedBatch, builtin_types=(bytes,))
    except (WireError, msgspec.ValidationError) as error:
        raise MalformedError(str(error)) from None
    ids = _strings(*batch.ids)
    if not np.diff(ids.offsets).all():
        raise MalformedError("an id is empty")
    rows, source, target = (_positions(p, ids) for p in (batch.rows, batch.source, batch.target))
    if len(source) != len(target):
        raise MalformedError("an edge lacks an end")
    nodes = rows, _columns(batch.node_columns, len(rows), NODE_KEYS)
    edges = source, target, _columns(batch.edge_columns, len(source), EDGE_KEYS)
    # The builder takes ids and cells as text, so it needs neither their keys nor any order.
    builder = SegmentBuilder()
    builder.add_segment(Segment.indexed(b"", np.zeros(len(ids), np.uint64), ids, nodes, edges))
    return builder.build()


def _pack_strings(strings: Strings) -> _Text:
    return pack_planes(np.diff(strings.offsets)), strings.utf8.tobytes()


def _pack_columns(columns: Mapping[str, Column]) -> _Table:
    return {name: (pack_planes(c.codes), _pack_strings(c.values)) for name, c in columns.items()}


def _numbers(planes: _Numbers) -> Ints:
    try:
        return unpack_planes(planes)
    except ValueError as error:
        raise MalformedError(str(error)) from None


def _positions(planes: _Numbers, among: Strings) -> Ints:
    positions = _numbers(planes)
    if len(positions) and int(positions.max()) >= len(among):
        raise MalformedError("it refers to an id or value that it does not hold")
    # Every column is held until the segment is built, so none may stay eight bytes wide.
    return positions.astype(np.min_scalar_type(len(among)))


def _strings(lengths: _Numbers, text: bytes) -> Strings:
    offsets = np.concatenate([[0], _numbers(lengths).cumsum()])
    # Strings are distinct, so only one of them can be empty.
    if offsets[-1] != len(text) or len(offsets) - 2 > len(text):
        raise MalformedError("its text does not fit its lengths")
    strings = Strings(np.frombuffer(text, np.uint8), offsets)
    for step in steps(len(strings)):
        try:
            longest = max(map(len, strings.take(step)))
        except UnicodeDecodeError:
            raise MalformedError("its text is not UTF-8") from None
        if longest > LONGEST_CELL:
            raise MalformedError(f"a cell is longer than the limit of {LONGEST_CELL:,} characters")
    return strings


def _columns(table: _Table, length: int, reserved: tuple[str, ...]) -> dict[str, Column]:
    if len(table) > MOST_ATTRIBUTES:
        raise MalformedError(f"a table must have up to {MOST_ATTRIBUTES:,} named attributes")
    columns = {}
    for name, (codes, text) in table.items():
        if name != attribute_name(name) or name in ("", *reserved):
            raise MalformedError(f"{quote(name)} cannot be the name of an attribute")
        values = _strings(*text)
        columns[name] = Column(_positions(codes, values), values)
        if len(columns[name].codes) != length:
            raise MalformedError("a column is not as long as its table")
    return columns
