"""Collects rows and edges in batches of columns, and freezes them into a segment."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, run_heads
from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.column import Column
from p2pmatch.graph.numbering import Numbering, steps
from p2pmatch.graph.packed import Packed
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of

Cells = Mapping[str, Sequence[str]]
"""A batch of a table: for each attribute one cell a row, with "" for no value."""
REPEAT = "repeat"
"""The attribute that numbers the identical edges of one origin."""
_ALL = slice(None)
_FEW = 64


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

    def columns(self) -> dict[str, Column]:
        columns = {name: self._column(name) for name in sorted(self._batches)}
        return {name: column for name, column in columns.items() if len(column.values) > 1}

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
    """Add batches of a few thousand rows or edges in any order, then call `build` once.

    Identical edges of one origin are repeats. They are merged and counted, or with `keep_repeats`
    told apart by their number in `REPEAT`. An undirected edge is compared as it was written.
    """

    def __init__(self, keep_repeats: bool = False) -> None:
        self.repeats: Counter[str] = Counter()
        """How many were merged in each origin, once built."""
        self._keep_repeats = keep_repeats
        self._ids = Numbering()
        self._rows, self._edges = _Table(), _Table()
        self._row_nodes: list[Ints] = []
        self._sources: list[Ints] = []
        self._targets: list[Ints] = []
        self._origins: dict[str, int] = {}
        self._batch_origins: list[int] = []
        """Twice the origin's number, plus 1 for the reverse of undirected edges; -1 for none."""

    def add_rows(self, ids: Sequence[str], cells: Cells) -> None:
        (nodes,), batch = _thinned([self._ids.encode(ids)], self._rows.encode(cells))
        self._row_nodes.append(nodes)
        self._rows.append(len(nodes), batch)

    def add_edges(
        self,
        sources: Sequence[str],
        targets: Sequence[str],
        cells: Cells,
        *,
        undirected: bool = False,
        origin: str | None = None,
    ) -> None:
        """An undirected edge is stored once in each direction."""
        ends = [self._ids.encode(sources), self._ids.encode(targets)]
        batch = self._edges.encode(cells)
        if origin is None or not self._keep_repeats:
            ends, batch = _thinned(ends, batch)
        mark = -1
        if origin is not None:
            mark = 2 * self._origins.setdefault(origin, len(self._origins))
            if dropped := len(sources) - len(ends[0]):
                self.repeats[origin] += dropped
        self._append_edges(ends[0], ends[1], batch, mark)
        if undirected:
            self._append_edges(ends[1], ends[0], batch, mark | 1)

    def add_segment(
        self, segment: Segment, rows: Ints | slice = _ALL, edges: Ints | slice = _ALL
    ) -> None:
        """Add a whole segment, or the rows and edges at these positions."""
        mentions = segment.row_node[rows], segment.source[edges], segment.target[edges]
        row_node, source, target = _translate(mentions, segment.ids, self._ids.encode)
        self._row_nodes.append(row_node)
        self._rows.append(len(row_node), self._rows.recode(segment.node_columns, rows))
        self._append_edges(source, target, self._edges.recode(segment.edge_columns, edges))

    def _append_edges(
        self, sources: Ints, targets: Ints, batch: Mapping[str, Ints], origin: int = -1
    ) -> None:
        self._sources.append(sources)
        self._targets.append(targets)
        self._batch_origins.append(origin)
        self._edges.append(len(sources), batch)

    def build(self) -> Segment:
        keys, ids, rank = self._number_nodes()
        batch_ends = np.cumsum([len(batch) for batch in self._sources])
        row_node, source, target = (
            rank[_drain(batches)] for batches in (self._row_nodes, self._sources, self._targets)
        )
        node_columns = self._rows.columns()
        rows, heads = _sort(row_node, node_columns)
        rows = rows[heads]
        node_columns = _taken(node_columns, rows)
        edges, edge_columns = self._distinct_edges(
            source.astype(np.int64) << 32 | target, batch_ends
        )
        row_node, source, target = row_node[rows], source[edges], target[edges]
        digest = content_digest([keys, row_node, source, target], node_columns, edge_columns)
        return Segment.indexed(
            digest, keys, ids, (row_node, node_columns), (source, target, edge_columns)
        )

    def _distinct_edges(self, pairs: Ints, batch_ends: Ints) -> tuple[Ints, dict[str, Column]]:
        columns = self._edges.columns()
        order, heads = _sort(pairs, columns)
        if self._origins:
            copies = np.flatnonzero(~(heads & np.roll(heads, -1)) | self._keep_repeats)
            positions = order[copies]
            origins = np.array(self._batch_origins)[batch_ends.searchsorted(positions, "right")]
            numbers = _numbered(heads[copies].cumsum(), origins) * (origins >= 0)
            if self._keep_repeats:
                columns = dict(sorted((columns | _repeat_column(positions, numbers)).items()))
                order, heads = _sort(pairs, columns)
            else:
                counts = np.bincount(origins[numbers > 1], minlength=2 * len(self._origins))
                self.repeats += Counter(dict(zip(self._origins, counts[::2].tolist(), strict=True)))
        order = order[heads]
        return order, _taken(columns, order)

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


def _sort(owners: Ints, columns: Mapping[str, Column]) -> tuple[Ints, Bools]:
    """The rows in canonical order, and which of them differ from the one before."""
    order = owners.argsort()
    heads = run_heads(owners[order])
    # Only rows with the same owner can be equal, and they are usually few.
    tied = np.flatnonzero(~(heads & np.roll(heads, -1)))
    fields = [owners[order[tied]], *(column.codes[order[tied]] for column in columns.values())]
    within = np.lexsort(fields[::-1])
    order[tied] = order[tied][within]
    heads[tied] = run_heads(*(field[within] for field in fields))
    return order, heads


def _taken(columns: Mapping[str, Column], rows: Ints) -> dict[str, Column]:
    return {name: Column(column.codes[rows], column.values) for name, column in columns.items()}


def _thinned(keys: list[Ints], batch: dict[str, Ints]) -> tuple[list[Ints], dict[str, Ints]]:
    """Drop the copies in a batch that goes round in circles, before they take up memory."""
    fields = [*keys, *batch.values()]
    if len(keys[0]) < _FEW:
        return keys, batch
    like_last = np.flatnonzero(keys[0] == keys[0][-1])
    for field in fields[1:]:
        like_last = like_last[field[like_last] == field[-1]]
    if len(like_last) < 4:
        return keys, batch
    order = np.lexsort(fields)
    kept = order[run_heads(*(field[order] for field in fields))]
    return [key[kept] for key in keys], {name: codes[kept] for name, codes in batch.items()}


def _numbered(groups: Ints, origins: Ints) -> Ints:
    """Counts from 1 among the items of one group and one origin."""
    order, places = np.lexsort((origins, groups)), np.arange(len(groups))
    numbers = np.empty(len(groups), np.int64)
    firsts = np.maximum.accumulate(places * run_heads(groups[order], origins[order]))
    numbers[order] = places - firsts + 1
    return numbers


def _repeat_column(positions: Ints, numbers: Ints) -> dict[str, Column]:
    if not numbers.any():
        return {}
    spelled = Column.of(["", *map(str, range(1, numbers.max() + 1))])
    codes: Ints = np.zeros(len(positions), np.min_scalar_type(len(spelled.values)))
    codes[positions] = spelled.codes[numbers]
    return {REPEAT: Column(codes, spelled.values)}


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


def content_digest(structure: Sequence[Ints], *tables: Mapping[str, Column]) -> bytes:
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
