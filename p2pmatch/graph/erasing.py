"""Taking rows and edges out of a segment, which gives an ordinary segment without them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, spans
from p2pmatch.graph.builder import SegmentBuilder, content_digest
from p2pmatch.graph.cells import fold
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of

_NO_KEYS: Keys = np.empty(0, np.uint64)
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Places(NamedTuple):
    """Some rows and edges of a segment, by position."""

    rows: Ints
    edges: Ints

    @property
    def size(self) -> int:
        return len(self.rows) + len(self.edges)


@dataclass(frozen=True)
class Erasure:
    """Which rows and edges are to go, in whatever segment."""

    rows_of: Keys
    edges_of: Keys
    """The nodes that lose every edge, in either direction."""
    like: Segment
    """Each of its edges stands for all with the same ends and label."""
    any_label: bool = field(default=False, kw_only=True)
    """One of those that has no label stands for all with the same ends."""

    @classmethod
    def replacing(cls, segment: Segment) -> "Erasure":
        return cls(segment.keys[distinct(segment.row_node)], _NO_KEYS, segment)

    @classmethod
    def deleting(cls, segment: Segment) -> "Erasure":
        nodes = segment.keys[distinct(segment.row_node)]
        return cls(nodes, nodes, segment, any_label=True)

    def may_touch(self, keys: Keys) -> bool:
        """Whether a segment with these nodes is worth a look."""
        return bool((self.like.find(keys) >= 0).any())

    def places_in(self, segment: Segment) -> Places:
        like, ends = self.like, _numbers(segment, self.edges_of)
        edges = _edges_from(segment, like)
        marks = _edge_marks(segment, edges), _edge_marks(like, np.arange(like.edge_count))
        labels = _label_marks(segment, edges), _label_marks(like, np.arange(like.edge_count))
        same = np.isin(marks[0] + labels[0], marks[1] + labels[1])
        if self.any_label:
            same |= np.isin(marks[0], marks[1][labels[1] == 0])
        incident = _at(segment.out_starts, ends), segment.in_edges[_at(segment.in_starts, ends)]
        rows = _at(segment.row_starts, _numbers(segment, self.rows_of))
        return Places(rows, distinct(np.concatenate([edges[same], *incident])))


def copies_in(segment: Segment, of: Segment) -> Places:
    """Where a segment has the very rows and edges of another."""

    def row_marks(each: Segment, rows: Ints) -> Keys:
        return _mixed(each.keys[each.row_node[rows]]) + _cell_marks(each.node_columns, rows)

    def edge_marks(each: Segment, edges: Ints) -> Keys:
        return _edge_marks(each, edges) + _cell_marks(each.edge_columns, edges)

    rows = _at(segment.row_starts, _numbers(segment, of.keys[distinct(of.row_node)]))
    edges = _edges_from(segment, of)
    return Places(
        rows[np.isin(row_marks(segment, rows), row_marks(of, np.arange(of.row_count)))],
        edges[np.isin(edge_marks(segment, edges), edge_marks(of, np.arange(of.edge_count)))],
    )


def only(segment: Segment, places: Places) -> Segment:
    builder = SegmentBuilder()
    builder.add_segment(segment, *places)
    return builder.build()


def without(segment: Segment, places: Places) -> Segment:
    """What the builder would make of the rest, in one pass that reads no text.

    The arrays that do not change are shared, and so stay mapped from their file.
    """
    if not places.size:
        return segment
    (row_node,), node_columns = _rest([segment.row_node], segment.node_columns, places.rows)
    ends = [segment.source, segment.target]
    (source, target), edge_columns = _rest(ends, segment.edge_columns, places.edges)
    row_starts = _shifted(segment.row_starts, segment.row_node[places.rows])
    out_starts = _shifted(segment.out_starts, segment.source[places.edges])
    in_starts = _shifted(segment.in_starts, segment.target[places.edges])
    in_edges, keys, ids = segment.in_edges, segment.keys, segment.ids
    if len(places.edges):
        kept = _all_but(places.edges, segment.edge_count)
        in_edges = _renumbering(kept)[in_edges[kept[in_edges]]]
    mentioned = (np.diff(row_starts) | np.diff(out_starts) | np.diff(in_starts)) != 0
    if not mentioned.all():
        keys, ids, numbers = keys[mentioned], _some(ids, mentioned), _renumbering(mentioned)
        row_node, source, target = numbers[row_node], numbers[source], numbers[target]
        bounds = np.append(mentioned, True)
        row_starts, out_starts, in_starts = (s[bounds] for s in (row_starts, out_starts, in_starts))
    return Segment(
        digest=content_digest([keys, row_node, source, target], node_columns, edge_columns),
        keys=keys,
        ids=ids,
        row_node=row_node,
        row_starts=row_starts,
        node_columns=node_columns,
        source=source,
        target=target,
        out_starts=out_starts,
        in_edges=in_edges,
        in_starts=in_starts,
        edge_columns=edge_columns,
    )


def _rest(
    owners: list[Ints], columns: Mapping[str, Column], gone: Ints
) -> tuple[list[Ints], Mapping[str, Column]]:
    if not len(gone):
        return owners, columns
    kept, left = _all_but(gone, len(owners[0])), {}
    for name, column in columns.items():
        codes, values = column.codes[kept], column.values
        used = _all_but(np.arange(1, len(values)), len(values))
        used[codes] = True
        if not used.all():
            values = _some(values, used)
            codes = _renumbering(used).astype(np.min_scalar_type(len(values)))[codes]
        if len(values) > 1:
            left[name] = Column(codes, values)
    return [owner[kept] for owner in owners], left


def _all_but(positions: Ints, count: int) -> Bools:
    kept = np.ones(count, np.bool_)
    kept[positions] = False
    return kept


def _renumbering(kept: Bools) -> Ints:
    numbers: Ints = kept.cumsum(dtype=np.int32) - 1
    return numbers


def _shifted(starts: Ints, owners: Ints) -> Ints:
    if not len(owners):
        return starts
    gone: Ints = np.bincount(owners + 1, minlength=len(starts)).cumsum(dtype=starts.dtype)
    return starts - gone


def _some(strings: Strings, kept: Bools) -> Strings:
    lengths = np.diff(strings.offsets)
    offsets = np.append(0, lengths[kept].cumsum()).astype(strings.offsets.dtype)
    return Strings(strings.utf8[kept.repeat(lengths)], offsets)


def _numbers(segment: Segment, keys: Keys) -> Ints:
    found = segment.find(keys)
    return found[found >= 0]


def _at(starts: Ints, nodes: Ints) -> Ints:
    return spans(starts[nodes], starts[nodes + 1])[1]


def _edges_from(segment: Segment, other: Segment) -> Ints:
    """The edges that start where one of the other segment does, and end at one of its nodes."""
    edges = _at(segment.out_starts, _numbers(segment, other.keys[distinct(other.source)]))
    return edges[other.find(segment.keys[segment.target[edges]]) >= 0]


def _mixed(keys: Keys) -> Keys:
    mixed: Keys = (keys ^ (keys >> np.uint64(29))) * _ODD
    return mixed


def _edge_marks(segment: Segment, edges: Ints) -> Keys:
    """A mark is a 64-bit hash, by which the rows and edges of different segments are compared."""
    return _mixed(_mixed(segment.keys[segment.source[edges]]) + segment.keys[segment.target[edges]])


def _label_marks(segment: Segment, edges: Ints) -> Keys:
    labels = {name: column for name, column in segment.edge_columns.items() if name == "label"}
    return _cell_marks(labels, edges, folded=True)


def _cell_marks(columns: Mapping[str, Column], positions: Ints, *, folded: bool = False) -> Keys:
    marks = np.zeros(len(positions), np.uint64)
    for name, column in columns.items():
        codes, inverse = np.unique(column.codes[positions].astype(np.intp), return_inverse=True)
        texts = column.values.take(codes)
        hashes = keys_of([f"{name}\0{fold(text) if folded else text}" for text in texts])
        marks += (hashes * (codes != 0))[inverse]
    return marks
