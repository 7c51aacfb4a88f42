"""Counts the disjoint instances of a given motif, the exact ones first."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from p2pmatch.arrays import Bools
from p2pmatch.jobs.discover.algorithm.instances import Instances
from p2pmatch.jobs.discover.algorithm.join import Effort, Joiner, missing_cost
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph

_PASSES = 24
"""A table that had to be cut down is made again from the nodes left, at most this often."""
_IDLE_PASSES = 2
_SWEEPS = 3
_SMALL_TABLE = 50_000
_CHOICES = 8
"""The choice among a table of few cells is made this often, and the largest is kept."""


class InstanceCounter:
    """Takes instances among the `free` nodes until no more fit."""

    def __init__(self, graph: Subgraph, motif: Motif, free: Bools, effort: Effort) -> None:
        self._graph, self._motif, self._free, self._effort = graph, motif, free.copy(), effort
        self.chosen = Instances.none(len(motif.kinds))
        self.complete = True
        """Whether it is certain that no further instance fits."""

    def steps(self, allowance: int) -> Iterator[None]:
        """Count instances that cost up to `allowance`, pausing after each table."""
        for cost in range(allowance + 1):
            for motif, gaps in _with_links_missing(self._motif, cost):
                yield from self._exhaust(motif, gaps, cost - gaps)

    def _exhaust(self, motif: Motif, gaps: int, tolerance: int) -> Iterator[None]:
        idle = 0
        for _ in range(_PASSES):
            self._effort.sampled = False
            table = self._instances(motif, tolerance).one_per_set([0] * len(motif.kinds))
            tries = _CHOICES if table.nodes.size < _SMALL_TABLE else 1
            taken = max((table.disjoint(self._effort.random) for _ in range(tries)), key=len)
            self._free[taken.nodes] = False
            self.chosen = Instances.joined([self.chosen, taken.dearer(gaps)])
            if not self._effort.sampled:
                return
            idle = 0 if len(taken) else idle + 1
            if idle == _IDLE_PASSES:
                break
            yield
        self.complete = False

    def _instances(self, motif: Motif, tolerance: int) -> Instances:
        graph, free = self._graph, self._free
        fits = [graph.having(kind) & free for kind in motif.kinds]
        edges = free[graph.source] & free[graph.target]
        graph = graph.with_edges(edges) if tolerance else _pruned(graph, motif, fits)
        root = min(range(len(fits)), key=lambda n: (-len(motif.around[n]), fits[n].sum()))
        joiner = Joiner(graph, self._effort, tolerance)
        table = joiner.start(fits[root])
        table = table.where(free[table.nodes[0]])
        return joiner.finish(table, motif, [root], motif.links, fits)


def _pruned(graph: Subgraph, motif: Motif, fits: list[Bools]) -> Subgraph:
    """Strike from `fits` the nodes that lack a neighbour they need; keep the edges still of use."""
    for _ in range(_SWEEPS):
        useful = np.zeros(len(graph.source), np.bool_)
        for source, target, kind in motif.links:
            edges = np.flatnonzero(graph.edge_kind == graph.code(kind))
            ends = graph.source[edges], graph.target[edges]
            served = np.zeros((2, graph.size), np.bool_)
            for near, far in [ends] if motif.directed else [ends, ends[::-1]]:
                serving = np.flatnonzero(fits[source][near] & fits[target][far])
                served[0, near[serving]] = served[1, far[serving]] = useful[edges[serving]] = True
            fits[source] &= served[0]
            fits[target] &= served[1]
        graph = graph.with_edges(useful)
    return graph


def _with_links_missing(motif: Motif, most: int) -> Iterator[tuple[Motif, int]]:
    """The motif and its connected parts that keep every node, with the cost of what they lack."""
    yield motif, 0
    spare = [link for link in motif.links if most and motif.without([link]).connected]
    for count in range(1, most + 1):
        for links in combinations(spare, count):
            cost = sum(missing_cost(kind) for _, _, kind in links)
            if cost <= most and motif.without(links).connected:
                yield motif.without(links), cost
