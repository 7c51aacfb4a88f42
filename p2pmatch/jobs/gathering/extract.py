"""The part of a shard that a job reads, in few bytes; and the union of such parts as a segment."""

import lzma
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeAlias

import numpy as np
from msgspec import msgpack

from p2pmatch.arrays import Bools, Ints, Keys, distinct, run_heads, shortened
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.jobs.core.packing import pack_ascending, pack_planes, unpack_ascending, unpack_planes
from p2pmatch.jobs.gathering.aliases import aliases_of
from p2pmatch.jobs.gathering.model import Selection

OTHERS = " others"
"""A column with 16 bits of a hash of all that were not selected. No name begins with a space."""
_NAME = " "
"""Stands for a word that only names something. It is a value, and equals none."""
_FEW_VALUES, _PROBED = 127, 200
_SAMPLED_BYTES = 1 << 15
# The default window would take 94 MB, and finds little more in a column.
_XZ = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 1 << 19}]

_Columns: TypeAlias = Mapping[str, Column]
_PackedColumns: TypeAlias = dict[str, tuple[list[str], list[bytes]]]


@dataclass(frozen=True, eq=False)
class _Table:
    """Rows, owned by a node; or edges, owned by their source times the nodes, plus their target."""

    owners: Ints
    columns: _Columns

    def where(self, kept: Ints | Bools) -> "_Table":
        columns = {name: Column(c.codes[kept], c.values) for name, c in self.columns.items()}
        return _Table(self.owners[kept], columns)

    def distinct(self) -> "_Table":
        fields = [self.owners, *(column.codes for column in self.columns.values())]
        order = np.lexsort(fields[::-1])
        return self.where(order[run_heads(*(field[order] for field in fields))])

    def both_ways(self, nodes: int) -> "_Table":
        source, target = np.divmod(self.owners, nodes)
        twice = self.where(np.tile(np.arange(len(source)), 2))
        return _Table(np.append(self.owners, target * nodes + source), twice.columns).distinct()

    @classmethod
    def union(cls, tables: Sequence["_Table"]) -> "_Table":
        columns = {}
        for name in sorted({name for table in tables for name in table.columns}):
            parts = [table.columns.get(name) or _blank(len(table.owners)) for table in tables]
            merged = Column.of(list(chain.from_iterable(part.values.tolist() for part in parts)))
            starts = np.cumsum([0, *(len(part.values) for part in parts)])
            codes = [merged.codes[at:][p.codes] for at, p in zip(starts, parts, strict=False)]
            narrow = np.min_scalar_type(len(merged.values))
            columns[name] = Column(np.concatenate(codes).astype(narrow), merged.values)
        return cls(np.concatenate([table.owners for table in tables]), columns).distinct()


@dataclass(frozen=True, eq=False)
class Extract:
    keys: Keys
    """One for each node of the segment, in its order, with all but the first bits cleared."""
    rows: _Table
    edges: _Table

    @classmethod
    def of(cls, segment: Segment, selection: Selection, bits: int) -> "Extract":
        of_nodes, of_edges = _selected(segment, selection)
        rows = _Table(segment.row_node.astype(np.int64), of_nodes)
        filled = sum(
            (c.codes > 0 for c in of_nodes.values()), np.zeros(segment.row_count, np.bool_)
        )
        pairs = segment.source.astype(np.int64) * segment.node_count + segment.target
        edges = _Table(pairs, of_edges).distinct()
        return cls(shortened(segment.keys, bits), rows.where(filled).distinct(), edges)

    def pack(self, bits: int) -> bytes:
        edges, count = self.edges, max(len(self.keys), 1)
        source, target = np.divmod(edges.owners, count)
        balanced = np.array_equal(np.bincount(source), np.bincount(target))
        # An undirected file lists each edge once, and so does its extract.
        if halved := balanced and len(edges.both_ways(count).owners) == len(source):
            edges = edges.where(source <= target)
        arrays = self.keys >> np.uint64(64 - bits), self.rows.owners, edges.owners
        tables = [
            {name: (c.values.tolist(), pack_planes(c.codes)) for name, c in table.columns.items()}
            for table in (self.rows, edges)
        ]
        cells = lzma.compress(msgpack.encode(tables), filters=_XZ)
        return msgpack.encode((*map(pack_ascending, arrays), halved, cells))

    @classmethod
    def unpack(cls, packed: bytes, bits: int, most_bytes: int) -> "Extract":
        """Raises `MemoryError` if its cells take more than `most_bytes`."""
        *arrays, halved, cells = msgpack.decode(
            packed, type=tuple[bytes, bytes, bytes, bool, bytes]
        )
        keys, *owners = map(unpack_ascending, arrays)
        inflater = lzma.LZMADecompressor()
        plain = inflater.decompress(cells, most_bytes)
        if not inflater.eof:
            raise MemoryError
        rows, edges = (
            _Table(own, {n: Column(unpack_planes(c), Strings.of(v)) for n, (v, c) in table.items()})
            for own, table in zip(
                owners, msgpack.decode(plain, type=list[_PackedColumns]), strict=True
            )
        )
        edges = edges.both_ways(max(len(keys), 1)) if halved else edges
        return cls(keys.view(np.uint64) << np.uint64(64 - bits), rows, edges)


def merge(extracts: Sequence[Extract], digest: bytes) -> Segment:
    """Their union, with an alias for each id. Every node has a row, if only an empty one."""
    keys = distinct(np.concatenate([extract.keys for extract in extracts]))
    rows, edges = [], []
    for extract in extracts:
        numbers = keys.searchsorted(extract.keys)
        source, target = np.divmod(extract.edges.owners, max(len(numbers), 1))
        rows.append(replace(extract.rows, owners=numbers[extract.rows.owners]))
        edges.append(replace(extract.edges, owners=numbers[source] << 32 | numbers[target]))
    bare = np.ones(len(keys), np.bool_)
    bare[np.concatenate([table.owners for table in rows])] = False
    row, edge = _Table.union([*rows, _Table(np.flatnonzero(bare), {})]), _Table.union(edges)
    source, target = (end.astype(np.int32) for end in np.divmod(edge.owners, 1 << 32))
    tables = (row.owners.astype(np.int32), row.columns), (source, target, edge.columns)
    return Segment.indexed(digest, keys, aliases_of(keys), *tables)


def estimate_bytes(segment: Segment, selection: Selection) -> tuple[int, int]:
    """About what its extract takes, keys aside; and a low estimate of it as compressed tables."""
    pairs = int(run_heads(segment.source, segment.target).sum())
    node_bytes = math.log2(segment.node_count + 1) / 8
    selected = chain.from_iterable(table.values() for table in _selected(segment, selection))
    every = chain(segment.node_columns.values(), segment.edge_columns.values())
    extract = pairs * node_bytes + sum(sum(_column_bytes(column)) for column in selected)
    # A file that is in the order of some column has that one nearly for nothing.
    whole = (pairs + segment.row_count / 2) * node_bytes
    return int(extract), int(whole + sum(max(_column_bytes(column)) for column in every))


def _column_bytes(column: Column) -> tuple[float, float]:
    """Of its codes, and of its distinct values."""
    counts, text = column.counts[column.counts > 0], column.values.utf8
    sample = text[:_SAMPLED_BYTES].tobytes()
    codes = -float(counts @ np.log2(counts / counts.sum())) / 8
    return codes, len(zlib.compress(sample)) * len(text) / max(len(sample), 1)


def _selected(segment: Segment, selection: Selection) -> tuple[_Columns, _Columns]:
    def read(columns: _Columns, names: Sequence[str]) -> dict[str, Column]:
        if not selection.recurring:
            return {name: columns[name] for name in names if name in columns}
        kept = ((name, _without_names(column)) for name, column in columns.items())
        return {name: column for name, column in kept if column}

    edges = read(segment.edge_columns, selection.edges)
    others = {name: column for name, column in segment.edge_columns.items() if name not in edges}
    if selection.parallel and others:
        edges[OTHERS] = _hashed(others)
    return read(segment.node_columns, selection.nodes), edges


def _without_names(column: Column) -> Column | None:
    """In a column of words that mostly stand once, only those that recur; None if none does."""
    once = column.counts == 1
    once[0] = False
    if once.sum() <= max(_FEW_VALUES, column.counts[1:].sum() / 2):
        return column
    held = column.codes[column.codes > 0]
    probed = Strings.of(column.values.take(held[:: len(held) // _PROBED + 1].astype(np.int64)))
    if (np.isnan(probed.numbers) & np.isnan(probed.times)).mean() < 0.5:
        return column
    kept = np.flatnonzero(~once)
    if len(kept) == 1:
        return None
    words = Column.of([*column.values.take(kept), _NAME])
    codes = np.full(len(once), words.codes[-1])
    codes[kept] = words.codes[:-1]
    return Column(codes[column.codes], words.values)


def _hashed(columns: _Columns) -> Column:
    """The same on every peer, where an empty cell is the same as a column that a shard lacks."""
    total = np.zeros(1, np.uint64)
    for name, column in columns.items():
        hashes = keys_of(column.values.tolist()) * (keys_of([name]) | np.uint64(1))
        total = total + np.where(column.codes > 0, hashes[column.codes], np.uint64(0))
    used, codes = np.unique(total >> np.uint64(48), return_inverse=True)
    cells = Column.of([f"{each:04x}" if each else "" for each in used.tolist()])
    return Column(cells.codes[codes], cells.values)


def _blank(length: int) -> Column:
    return Column(np.zeros(length, np.uint8), Strings.of([""]))
