"""One peer's rows of the adjacency matrix.

Every node has one *home*, whose graph holds all its edges, each once. A *guest* is a neighbour
whose home is elsewhere. Own nodes are numbered first, by key; then guests, by home and key. So two
homes list the nodes that they share in the same order without telling each other.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from p2pmatch.arrays import Ints, Keys, distinct, group_starts


@dataclass(frozen=True, eq=False)
class HomedEdges:
    """Edges between the nodes of a table that is in order of key."""

    keys: Keys
    homes: Ints
    source: Ints
    target: Ints

    def touching(self, home: int) -> "HomedEdges":
        """The edges with an end in this home, and only their nodes."""
        there = self.homes == home
        chosen = there[self.source] | there[self.target]
        source, target = self.source[chosen], self.target[chosen]
        used = np.zeros(len(self.keys), np.bool_)
        used[source] = used[target] = True
        number = used.cumsum(dtype=np.int32) - 1
        return HomedEdges(self.keys[used], self.homes[used], number[source], number[target])

    @classmethod
    def union(cls, parts: "list[HomedEdges]") -> "HomedEdges":
        """All the parts over one table. An edge may still be repeated."""
        keys = distinct(np.concatenate([part.keys for part in parts]))
        homes = np.empty(len(keys), np.int32)
        sources, targets = [], []
        for part in parts:
            number = keys.searchsorted(part.keys).astype(np.int32)
            homes[number] = part.homes
            sources.append(number[part.source])
            targets.append(number[part.target])
        return cls(keys, homes, np.concatenate(sources), np.concatenate(targets))


def simple_edges(source: Ints, target: Ints) -> tuple[Ints, Ints]:
    """Each ordered pair once, in order, without self-loops."""
    pairs = distinct((source.astype(np.int64) << 32 | target)[source != target])
    return (pairs >> 32).astype(np.int32), (pairs & 0xFFFFFFFF).astype(np.int32)


@dataclass(frozen=True, eq=False)
class SharedNodes:
    """What a home shares with one other."""

    rank: Ints
    """Each own node's place among those that are guests there, or -1."""
    shown: int
    first_guest: int
    """The number here of the first guest from there."""


@dataclass(frozen=True, eq=False)
class HomeGraph:
    """Holds every edge of its own nodes once, and no edge between two guests."""

    keys: Keys
    """Of the own nodes. All of them have an edge."""
    size: int
    """Own nodes and guests."""
    inward: csr_array
    """Own nodes × all nodes: 1 where an edge comes from the column."""
    outward: csr_array
    """Own nodes × all nodes: 1 where an edge goes to the column."""
    spread: csr_array
    """The transpose of `inward`, for stepping from a few nodes."""
    borders: Mapping[int, SharedNodes]

    @classmethod
    def of(cls, edges: HomedEdges, home: int, undirected: bool) -> "HomeGraph":
        order = np.where(edges.homes == home, -1, edges.homes).argsort(kind="stable")
        homes, size = edges.homes[order], len(order)
        own = int(np.count_nonzero(homes == home))
        number = np.empty(size, np.int32)
        number[order] = np.arange(size)
        source, target = number[edges.source], number[edges.target]
        if undirected:
            source, target = np.append(source, target), np.append(target, source)
        outward = _matrix(source, target, own, size)
        inward = outward if undirected else _matrix(target, source, own, size)
        spread = inward.T.tocsr()
        borders = {
            other: _border(np.flatnonzero(homes == other), source, target, own)
            for other in distinct(homes[own:]).tolist()
        }
        return cls(edges.keys[order[:own]], size, inward, outward, spread, borders)

    @property
    def own(self) -> int:
        return len(self.keys)

    @property
    def edges(self) -> int:
        """That a step out or back may follow, whichever is more."""
        return int(max(self.inward.nnz, self.outward.nnz))

    @property
    def starts(self) -> Keys:
        """The own nodes from which a path can start."""
        keys: Keys = self.keys[np.diff(self.outward.indptr) > 0]
        return keys

    @property
    def shown(self) -> int:
        """Copies of own nodes at other homes."""
        return sum(border.shown for border in self.borders.values())

    @property
    def nbytes(self) -> int:
        matrices = self.inward, self.outward, self.spread
        arrays = [array for m in matrices for array in (m.data, m.indices, m.indptr)]
        arrays += [self.keys, *(border.rank for border in self.borders.values())]
        return sum(array.nbytes for array in arrays)


def _matrix(rows: Ints, columns: Ints, own: int, size: int) -> csr_array:
    mine = rows < own
    rows, columns = simple_edges(rows[mine], columns[mine])
    starts = group_starts(rows, own).astype(np.int32)
    return csr_array((np.ones(len(rows)), columns, starts), shape=(own, size))


def _border(guests: Ints, source: Ints, target: Ints, own: int) -> SharedNodes:
    first, stop = int(guests[0]), int(guests[-1]) + 1
    shown = np.zeros(own, np.bool_)
    for near, far in ((source, target), (target, source)):
        shown[near[(far >= first) & (far < stop)]] = True
    rank = np.where(shown, shown.cumsum(dtype=np.int32) - 1, -1)
    return SharedNodes(rank, int(np.count_nonzero(shown)), first)
