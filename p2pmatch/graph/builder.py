"""Collects rows and edges in batches of columns, and freezes them into a segment."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b

import numpy as np

from p2pmatch.arrays import Ints, Keys, run_heads
from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.column import Column
from p2pmatch.graph.numbering import Numbering, steps
from p2pmatch.graph.packed import Packed
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of

Cells = Mapping[str, Sequence[str]]
"""A batch of a table: for each attribute one cell a row, with "" for no value."""
_ALL = slice(None)


class _Table:
    def __init__(self) -> None:
        self._length = 0
        self._dictionaries: defaultdict[str, Numbering] = defaultdict(Numbering)
        self._batches: defaultdict[str, list[tuple[int, Ints]]] = defaultdict(list)

    def append(self, length: int, batch: Mapping[str, Ints]) -> None:
        for name, codes in batch.items():
            narrow = codes.astype(np.min_scalar_type(len(self._dictionaries[name])))
            self._batches[name].append((self._length, narrow))
        self._length += length

    def encode(self, cells: Cells) -> dict[str, Ints]:
        named = {attribute_name(name): texts for name, texts in cells.items()}
        return {name: self._dictionaries[name].encode(texts) for name, texts in named.items()}

    def recode(self, columns: Mapping[str, Column], rows: Ints | slice) -> dict[str, Ints]:
        return {
            name: _translate([column.codes[rows]], column.values, self._dictionaries[name].encode)[
                0
            ]
            for name, column in columns.items()
        }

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
        held = dictionary.held()
        texts = list(held)
        order = np.array(sorted(range(len(texts)), key=texts.__getitem__))
        rank: Ints = np.empty(len(order), np.min_scalar_type(len(order)))
        rank[order] = np.arange(len(order))
        codes: Ints = np.zeros(self._length, rank.dtype)
        for start, batch in self._batches.pop(name):
            codes[start : start + len(batch)] = rank[batch]
        return Column(codes, _arranged(held, order))


class SegmentBuilder:
    """Add batches of a few thousand rows or edges in any order, then call `build` once."""

    def __init__(self) -> None:
        self._ids = Numbering()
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

    def add_segment(
        self, segment: Segment, rows: Ints | slice = _ALL, edges: Ints | slice = _ALL
    ) -> None:
        """Add a whole segment, or the rows and edges at these positions."""
        mentions = segment.row_node[rows], segment.source[edges], segment.target[edges]
        row_node, source, target = _translate(mentions, segment.ids, self._ids.encode)
        self._row_nodes.append(row_node)
        self._rows.append(len(row_node), self._rows.recode(segment.node_columns, rows))
        self._append_edges(source, target, self._edges.recode(segment.edge_columns, edges))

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
        digest = _digest([keys, row_node, source, target], node_columns, edge_columns)
        return Segment.indexed(
            digest, keys, ids, (row_node, node_columns), (source, target, edge_columns)
        )

    def _number_nodes(self) -> tuple[Keys, Strings, Ints]:
        held, self._ids = self._ids.held(), Numbering()
        keys = np.empty(len(held), np.uint64)
        for step in steps(len(held)):
            keys[step] = keys_of(held.take(step))
        order = keys.argsort()
        keys, ids = keys[order], _arranged(held, order)
        for clash in np.flatnonzero(~run_heads(keys)).tolist():
            raise InputError(
                f"the ids {ids[clash - 1]!r} and {ids[clash]!r} have the same 64-bit key; "
                "rename one of them"
            )
        rank = np.empty(len(ids), np.int32)
        rank[order] = np.arange(len(ids))
        return keys, ids, rank


def _arranged(texts: Packed, order: Ints) -> Strings:
    offsets = np.zeros(len(order) + 1, np.int64)
    np.diff(texts.offsets)[order].cumsum(out=offsets[1:])
    utf8 = b"".join(texts.take(order[step]).utf8.tobytes() for step in steps(len(order)))
    return Packed(np.frombuffer(utf8, np.uint8), offsets).strings()


def _translate(
    arrays: Sequence[Ints], strings: Strings, encode: Callable[[Sequence[str]], Ints]
) -> list[Ints]:
    """Positions in `strings` as the codes that `encode` gives. It sees only those in use."""
    in_use = np.zeros(len(strings), np.bool_)
    for array in arrays:
        in_use[array] = True
    used, codes = np.flatnonzero(in_use), np.zeros(len(strings), np.int32)
    for step in steps(len(used)):
        codes[used[step]] = encode(strings.take(used[step]))
    return [codes[array] for array in arrays]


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
