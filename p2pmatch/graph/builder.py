"""Collects rows and edges in batches of columns, and freezes them into a segment."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from itertools import count

import numpy as np

from p2pmatch.arrays import Ints, Keys, group_starts, run_heads
from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of

Cells = Mapping[str, Sequence[str]]
"""A batch of a table: for each attribute one cell a row, with "" for no value."""


class _Dictionary:
    """Numbers strings in order of first sight, without a Python step for each."""

    def __init__(self) -> None:
        self.codes: defaultdict[str, int] = defaultdict(count().__next__)

    def encode(self, texts: Sequence[str]) -> Ints:
        return np.fromiter(map(self.codes.__getitem__, texts), np.int32, len(texts))


class _Table:
    def __init__(self) -> None:
        self._length = 0
        self._dictionaries: defaultdict[str, _Dictionary] = defaultdict(_Dictionary)
        self._batches: defaultdict[str, list[tuple[int, Ints]]] = defaultdict(list)

    def append(self, length: int, batch: Mapping[str, Ints]) -> None:
        for name, codes in batch.items():
            self._batches[name].append((self._length, codes))
        self._length += length

    def encode(self, cells: Cells) -> dict[str, Ints]:
        named = {attribute_name(name): texts for name, texts in cells.items()}
        return {name: self._dictionaries[name].encode(texts) for name, texts in named.items()}

    def recode(self, columns: Mapping[str, Column]) -> dict[str, Ints]:
        values = self.encode({name: column.values.tolist() for name, column in columns.items()})
        return {name: values[name][column.codes] for name, column in columns.items()}

    def freeze(self, owners: Ints) -> tuple[Ints, dict[str, Column]]:
        """The positions of the distinct rows in canonical order, and their columns."""
        columns = {name: self._column(name) for name in sorted(self._batches)}
        columns = {name: column for name, column in columns.items() if len(column.values) > 1}
        order = owners.argsort()
        heads = run_heads(owners[order])
        # Only rows with the same owner can be equal, and they are usually few.
        tied = np.flatnonzero(~(heads & np.roll(heads, -1)))
        fields = [owners[order[tied]], *(column.codes[order[tied]] for column in columns.values())]
        within = np.lexsort(fields[::-1])
        order[tied] = order[tied][within]
        heads[tied] = run_heads(*(field[within] for field in fields))
        order = order[heads]
        return order, {name: Column(c.codes[order], c.values) for name, c in columns.items()}

    def _column(self, name: str) -> Column:
        dictionary = self._dictionaries.pop(name)
        dictionary.encode([""])
        values = sorted(dictionary.codes)
        rank = np.empty(len(values), np.min_scalar_type(len(values)))
        rank[dictionary.encode(values)] = np.arange(len(values))
        codes = np.zeros(self._length, rank.dtype)
        for start, batch in self._batches.pop(name):
            codes[start : start + len(batch)] = rank[batch]
        return Column(codes, Strings.of(values))


class SegmentBuilder:
    """Add batches of a few thousand rows or edges, then call `build` once."""

    def __init__(self) -> None:
        self._ids = _Dictionary()
        self._rows, self._edges = _Table(), _Table()
        self._row_nodes: list[Ints] = []
        self._sources: list[Ints] = []
        self._targets: list[Ints] = []

    def add_rows(self, ids: Sequence[str], cells: Cells) -> None:
        self._row_nodes.append(self._ids.encode(ids))
        self._rows.append(len(ids), self._rows.encode(cells))

    def add_edges(
        self,
        sources: Sequence[str],
        targets: Sequence[str],
        cells: Cells,
        *,
        undirected: bool = False,
    ) -> None:
        """An undirected edge is stored once in each direction."""
        ends = self._ids.encode(sources), self._ids.encode(targets)
        batch = self._edges.encode(cells)
        self._append_edges(ends[0], ends[1], batch)
        if undirected:
            self._append_edges(ends[1], ends[0], batch)

    def add_segment(self, segment: Segment) -> None:
        nodes = self._ids.encode(segment.ids.tolist())
        self._row_nodes.append(nodes[segment.row_node])
        self._rows.append(segment.row_count, self._rows.recode(segment.node_columns))
        batch = self._edges.recode(segment.edge_columns)
        self._append_edges(nodes[segment.source], nodes[segment.target], batch)

    def _append_edges(self, sources: Ints, targets: Ints, batch: Mapping[str, Ints]) -> None:
        self._sources.append(sources)
        self._targets.append(targets)
        self._edges.append(len(sources), batch)

    def build(self) -> Segment:
        keys, ids, rank = self._number_nodes()
        row_node, source, target = (
            rank[_drain(batches)] for batches in (self._row_nodes, self._sources, self._targets)
        )
        rows, node_columns = self._rows.freeze(row_node)
        edges, edge_columns = self._edges.freeze(source.astype(np.int64) << 32 | target)
        row_node, source, target = row_node[rows], source[edges], target[edges]
        return Segment(
            digest=_digest([keys, row_node, source, target], node_columns, edge_columns),
            keys=keys,
            ids=ids,
            row_node=row_node,
            row_starts=group_starts(row_node, len(keys)).astype(np.int32),
            node_columns=node_columns,
            source=source,
            target=target,
            out_starts=group_starts(source, len(keys)).astype(np.int32),
            in_edges=target.argsort(kind="stable").astype(np.int32),
            in_starts=group_starts(target, len(keys)).astype(np.int32),
            edge_columns=edge_columns,
        )

    def _number_nodes(self) -> tuple[Keys, Strings, Ints]:
        ids = list(self._ids.codes)
        self._ids.codes.clear()
        keys = keys_of(ids)
        order = keys.argsort()
        keys, ids = keys[order], list(map(ids.__getitem__, order.tolist()))
        for clash in np.flatnonzero(~run_heads(keys)):
            raise InputError(
                f"the ids {ids[clash - 1]!r} and {ids[clash]!r} have the same 64-bit key; "
                "rename one of them"
            )
        rank = np.empty(len(ids), np.int32)
        rank[order] = np.arange(len(ids))
        return keys, Strings.of(ids), rank


def _drain(batches: list[Ints]) -> Ints:
    joined = np.concatenate([np.empty(0, np.int32), *batches])
    batches.clear()
    return joined


def _digest(structure: Sequence[Ints], *tables: Mapping[str, Column]) -> bytes:
    digest = blake2b(digest_size=16)
    arrays = list(structure)
    for table in tables:
        digest.update(repr(list(table)).encode())
        for column in table.values():
            arrays += [column.codes, column.values.offsets, column.values.utf8]
    for array in arrays:
        digest.update(len(array).to_bytes(8, "little"))
        digest.update(array.data)
    return digest.digest()
