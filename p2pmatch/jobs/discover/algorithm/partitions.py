"""Stored data as discovery reads it: partitions, the kinds in their cells, and their graphs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from threading import Lock

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, run_heads, scramble, spans
from p2pmatch.graph.cells import fold, split_labels
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.discover.algorithm.motif import EdgeType
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph, some_spans
from p2pmatch.query.limits import MAX_TEXT

_KINDS_PER_CELL = 8


class Vocabulary:
    """Numbers the kinds, folded as `match` compares them. Kind 0 is "no label"."""

    def __init__(self) -> None:
        self.names = [""]
        self.spellings = {"": ""}
        self._codes = {"": 0}
        self._lock = Lock()

    def encode(self, labels: Sequence[str]) -> Ints:
        with self._lock:
            return np.fromiter(map(self._code, labels), np.int32, len(labels))

    def spell(self, codes: Ints) -> list[str]:
        return [self.spellings[self.names[code]] for code in codes.tolist()]

    def hashes(self, codes: Ints) -> Keys:
        """The same on every peer."""
        used = distinct(codes)
        table = np.zeros(len(self.names), np.uint64)
        table[used] = keys_of([self.names[code] for code in used.tolist()])
        return table[codes]

    def read(self, column: Column | None, rows: Ints, *, several: bool) -> tuple[Ints, Ints]:
        """The kinds of these rows, at least one each, as (a position in `rows`, the kind)."""
        if column is None:
            return np.arange(len(rows)), np.zeros(len(rows), np.int32)
        cells = column.codes[rows].astype(np.int64)
        used = distinct(cells)
        labels = [_labels(cell, several) for cell in column.values.take(used)]
        codes = self.encode([label for some in labels for label in some])
        starts, cells = np.cumsum([0, *map(len, labels)]), used.searchsorted(cells)
        owners, places = spans(starts[cells], starts[cells + 1])
        return owners, codes[places]

    def _code(self, label: str) -> int:
        name = fold(label)
        if name not in self._codes:
            self._codes[name] = len(self.names)
            self.names.append(name)
        self.spellings[name] = min(label, self.spellings.get(name, label))
        return self._codes[name]


def _labels(cell: str, several: bool) -> list[str]:
    labels = map(str.strip, split_labels(cell) if several else [cell])
    return [label for label in labels if 0 < len(label) <= MAX_TEXT][:_KINDS_PER_CELL] or [""]


@dataclass(frozen=True, eq=False)
class Labels:
    """Node `keys[i]` has the kind `kinds[i]`. In order of key, and without unlabelled nodes."""

    keys: Keys
    kinds: Ints

    @classmethod
    def of(cls, keys: Keys, kinds: Ints) -> "Labels":
        order = np.lexsort((kinds, keys))
        keys, kinds = keys[order], kinds[order]
        kept = run_heads(keys, kinds) & (kinds > 0)
        return cls(keys[kept], kinds[kept])

    def at(self, nodes: Keys) -> tuple[Ints, Ints]:
        """The kinds of these nodes, at least one each, as (a position in `nodes`, the kind)."""
        starts, stops = self.keys.searchsorted(nodes), self.keys.searchsorted(nodes, "right")
        owners, places = spans(starts, np.maximum(stops, starts + 1))
        return owners, np.append(self.kinds, 0)[places] * (stops > starts)[owners]


@dataclass(frozen=True, eq=False)
class Edges:
    source: Keys
    target: Keys
    kind: Ints

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        fields = ((part.source, part.target, part.kind) for part in parts)
        return cls(*map(np.concatenate, zip(*fields, strict=True)))

    def __len__(self) -> int:
        return len(self.kind)

    def where(self, chosen: Ints | Bools) -> "Edges":
        return Edges(self.source[chosen], self.target[chosen], self.kind[chosen])

    def prints(self, vocabulary: Vocabulary, directed: bool) -> Keys:
        """A hash of each edge. Parallel edges of one kind are one edge, as they are to `match`."""
        first, second = self.source, self.target
        if not directed:
            first, second = np.minimum(first, second), np.maximum(first, second)
        return scramble(scramble(scramble(first) + second) + vocabulary.hashes(self.kind))

    def types(self, vocabulary: Vocabulary, labels: Labels) -> tuple[Ints, Keys]:
        """A hash of each type that each edge has, as (the edge, the hash)."""
        at_source, sources = labels.at(self.source)
        at_target, targets = labels.at(self.target[at_source])
        edges = at_source[at_target]
        kinds = sources[at_target], self.kind[edges], targets
        return edges, _type_hashes(*map(vocabulary.hashes, kinds))

    def among(
        self, wanted: Collection[EdgeType], vocabulary: Vocabulary, labels: Labels, directed: bool
    ) -> Bools:
        """Mark the edges of these types."""
        wanted = [*wanted, *(() if directed else (kinds[::-1] for kinds in wanted))]
        edges, hashes = self.types(vocabulary, labels)
        marks = np.zeros(len(self), np.bool_)
        marks[edges[np.isin(hashes, _type_hashes(*map(keys_of, zip(*wanted, strict=True))))]] = True
        return marks


def _type_hashes(source: Keys, kind: Keys, target: Keys) -> Keys:
    return scramble(scramble(source) + kind) + target


@dataclass(frozen=True, eq=False)
class Partition:
    """A segment, or a part of one: the nodes at home there, and the edges to earlier homes."""

    segment: Segment
    homes: Ints | None = None
    part: int = 0

    def holds(self, nodes: Ints) -> Bools:
        if self.homes is None:
            return np.ones(len(nodes), np.bool_)
        at_home: Bools = self.homes[nodes] == self.part
        return at_home

    def nodes(self) -> Ints:
        return np.flatnonzero(self.holds(np.arange(self.segment.node_count)))

    def edges(self) -> Ints:
        if self.homes is None:
            return np.arange(self.segment.edge_count)
        return np.flatnonzero(self._owns(slice(None)))

    def edges_at(self, nodes: Ints, most: int) -> tuple[Ints, Bools, bool]:
        """The edges that leave or enter these nodes, which do enter, and if any were left out."""
        segment, random = self.segment, np.random.default_rng(0)
        found, cut = [], False
        for starts in (segment.out_starts, segment.in_starts):
            found.append(some_spans(starts[nodes], starts[nodes + 1], most, random)[1])
            cut |= len(found[-1]) < (starts[nodes + 1] - starts[nodes]).sum()
        edges = np.append(found[0], segment.in_edges[found[1]])
        inward = np.arange(len(edges)) >= len(found[0])
        owned = slice(None) if self.homes is None else self._owns(edges)
        return edges[owned], inward[owned], bool(cut)

    def _owns(self, edges: Ints | slice) -> Bools:
        assert self.homes is not None
        ends = self.homes[self.segment.source[edges]], self.homes[self.segment.target[edges]]
        owned: Bools = np.maximum(*ends) == self.part
        return owned


def assign_homes(segment: Segment, count: int) -> Ints:
    """A home for each node. Homes are stretches of a breadth-first order, with equal loads."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    def matrix(targets: Ints, starts: Ints) -> csr_array:
        shape = (len(starts) - 1,) * 2
        return csr_array((np.ones(len(targets)), targets, starts), shape=shape)

    size = segment.node_count
    _, component = connected_components(matrix(segment.target, segment.out_starts), directed=False)
    # One more node, joined to every component, lets a single walk reach them all.
    entries = np.unique(component, return_index=True)[1].astype(np.int32)
    starts = np.append(segment.out_starts, np.int32(segment.edge_count + len(entries)))
    rooted = matrix(np.append(segment.target, entries), starts)
    order = breadth_first_order(rooted, size, directed=False, return_predecessors=False)[1:]
    rank = np.empty(size, np.int32)
    rank[order[component[order].argsort(kind="stable")]] = np.arange(size)
    later = np.maximum(rank[segment.source], rank[segment.target])
    loads = (np.bincount(later, minlength=size) + 1).cumsum()
    homes: Ints = ((loads - 1) * count // loads[-1]).astype(np.int16)[rank]
    return homes


def assemble(
    vocabulary: Vocabulary, keys: Keys, labels: Labels, edges: Edges, directed: bool
) -> Subgraph:
    """The graph on the sorted `keys`, which hold the ends of the distinct `edges`."""
    kind_node, kind = labels.at(keys)
    used = distinct(np.concatenate([[0], kind, edges.kind])).tolist()
    used.sort(key=vocabulary.names.__getitem__)
    # Numbered by name, so that the order in which replies came decides no tie.
    codes = np.zeros(max(used) + 1, np.int32)
    codes[used] = np.arange(len(used))
    pairs = np.sort(kind_node << 32 | codes[kind])
    return Subgraph(
        names=[vocabulary.names[code] for code in used],
        keys=keys,
        kind_node=kind_node.astype(np.int32),
        kind=pairs.astype(np.int32),
        source=keys.searchsorted(edges.source).astype(np.int32),
        target=keys.searchsorted(edges.target).astype(np.int32),
        edge_kind=codes[edges.kind],
        directed=directed,
        own_nodes=np.ones(len(keys), np.bool_),
        own_edges=np.ones(len(edges), np.bool_),
        units=np.arange(len(keys), dtype=np.int32),
    )
