"""Shortest paths from a batch of sources, and the roll-back that tallies them, at one home.

The state is a matrix of nodes × sources, and a *cell* is a place in it, counted along the rows.
A step is the product of the adjacency matrix and a level. A large level is multiplied as part of
the whole matrix, which runs at the speed of memory; a small one cell by cell, so that a long thin
graph does not pay for the whole matrix at each of its many levels.

The matrix needs no mask of levels. Going out, an unseen cell has no counted neighbour but in the
last level. Coming back, a cell has no weighted neighbour but in the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.errors import InputError
from p2pmatch.jobs.centrality.algorithm.home_graph import HomeGraph

# Following one edge from one cell costs about this many multiplications in a whole product.
_CELL_COST = 80
# Passes over the matrix that a whole product needs beside its multiplications.
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Frontier:
    """The cells at one distance from their sources, in order, and the paths to each."""

    cells: Ints
    paths: Floats

    @classmethod
    def joined(cls, levels: "Sequence[Frontier]") -> "Frontier":
        if len(levels) == 1:
            return levels[0]
        cells, paths = [level.cells for level in levels], [level.paths for level in levels]
        return cls(np.concatenate(cells), np.concatenate(paths))


def bytes_per_source(graph: HomeGraph) -> int:
    """The most that one more source adds to a sweep, with what it sends and receives."""
    return 96 * graph.size + 2 * graph.edges + 32 * graph.shown


class Sweep:
    """Call `count` and `advance` level by level, then `depend` and `weigh` in reverse."""

    def __init__(self, graph: HomeGraph, sources: int) -> None:
        self._graph = graph
        # A power of two, so that shifts and masks take a cell apart.
        self.shift = (sources - 1).bit_length()
        self._matrix = np.zeros((graph.size, 1 << self.shift))
        self._flat = self._matrix.reshape(-1)
        self._unseen = np.ones(graph.own << self.shift, np.bool_)

    def begin(self, nodes: Ints) -> Frontier:
        """Level 0, given each source's number here, or -1 if its home is elsewhere."""
        columns = np.flatnonzero(nodes >= 0)
        cells = np.sort(nodes[columns] << self.shift | columns)
        self._unseen[cells] = False
        self._flat[cells] = 1
        return Frontier(cells, np.ones(len(cells)))

    def count(self, guests: Frontier) -> None:
        """Take in cells that another home has reached."""
        self._flat[guests.cells] = guests.paths

    def advance(self, level: Frontier) -> Frontier:
        """The own cells one step beyond a level: lines 9 and 10 of the algorithm."""
        steps = self._steps(self._graph.spread, level.cells)
        if steps is None:
            product = (self._graph.inward @ self._matrix).reshape(-1)
            cells = np.flatnonzero((product > 0) & self._unseen)
            self._flat[cells] = paths = product.take(cells)
        else:
            ends, degrees = steps
            new = np.flatnonzero(self._unseen.take(ends))
            ends = ends.take(new)
            with np.errstate(over="ignore"):
                np.add.at(self._flat, ends, level.paths.repeat(degrees).take(new))
            cells = distinct(ends)
            paths = self._flat.take(cells)
        if paths.max(initial=0) == np.inf:
            raise InputError("two nodes have over 1e308 shortest paths, too many to count")
        self._unseen[cells] = False
        return Frontier(cells, paths)

    def turn(self) -> None:
        """From here on the matrix holds weights instead of counts."""
        self._flat.fill(0)

    def weigh(self, level: Frontier, dependency: Floats) -> None:
        """Line 13."""
        self._flat[level.cells] = (1 + dependency) / level.paths

    def depend(self, level: Frontier) -> Floats:
        """How many of its source's paths run through each own cell of a level: line 14."""
        steps = self._steps(self._graph.outward, level.cells)
        if steps is None:
            onward = (self._graph.outward @ self._matrix).reshape(-1).take(level.cells)
        else:
            ends, degrees = steps
            origins = np.arange(len(degrees)).repeat(degrees)
            onward = np.bincount(origins, self._flat.take(ends), len(degrees))
        dependency: Floats = onward * level.paths
        return dependency

    def _steps(self, edges: csr_array, cells: Ints) -> tuple[Ints, Ints] | None:
        """Where the cells' edges lead and how many each has, unless a whole product is cheaper."""
        affordable = ((edges.nnz + _PASSES * self._graph.size) << self.shift) // _CELL_COST
        if len(cells) > affordable:
            return None
        nodes = cells >> self.shift
        starts = edges.indptr.take(nodes)
        degrees = edges.indptr[1:].take(nodes) - starts
        if (total := int(degrees.sum())) > affordable:
            return None
        places = np.arange(total) + (starts + degrees - degrees.cumsum()).repeat(degrees)
        ends = edges.indices.take(places).astype(np.int64) << self.shift
        ends |= (cells & ((1 << self.shift) - 1)).repeat(degrees)
        return ends, degrees
