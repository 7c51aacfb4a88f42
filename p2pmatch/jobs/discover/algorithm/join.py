"""Grows tables of instances link by link. No table gets much past a set number of instances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Ints, group_starts, locate
from p2pmatch.jobs.discover.algorithm.instances import Instances
from p2pmatch.jobs.discover.algorithm.motif import Motif, MotifLink
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph, some_spans


def missing_cost(kind: str) -> int:
    """What `match` charges for a missing link of this kind."""
    return 2 if kind else 1


@dataclass
class Effort:
    """The bound on tables, and what has been done under it."""

    most: int
    random: np.random.Generator
    cells: int = 0
    """Table cells made so far: a measure of work that is the same on every machine."""
    sampled: bool = False
    """Whether some table was cut down, and so may lack instances."""


@dataclass(frozen=True)
class Joiner:
    graph: Subgraph
    effort: Effort
    tolerance: int = 0
    """The most that an instance may cost. Each label that differs costs 1."""

    def start(self, wanted: Bools) -> Instances:
        """The instances of a single node, given the nodes that fit it exactly."""
        nodes = np.flatnonzero(wanted | bool(self.tolerance)).astype(np.int32)
        return self.bounded(Instances(nodes[None], (~wanted[nodes]).astype(np.int8)))

    def finish(
        self,
        table: Instances,
        motif: Motif,
        placed: Sequence[int],
        links: Sequence[MotifLink],
        fits: Sequence[Bools],
    ) -> Instances:
        """Follow these links from a table of the nodes `placed`. `fits` masks each node."""
        placed, left = list(placed), list(links)
        while left and len(table):
            link = max(left, key=lambda link: _urgency(motif, link, placed))
            left.remove(link)
            source, target, kind = link
            if source in placed and target in placed:
                table = self.close(table, (placed.index(source), placed.index(target), kind))
                continue
            near, far = (source, target) if source in placed else (target, source)
            inward = motif.directed and far == source
            table = self.grow(table, placed.index(near), inward, kind, fits[far])
            placed.append(far)
            classes = [motif.twins[node] for node in placed]
            # Twins can swap only once they are alike in the links followed so far, too.
            if classes[-1] in classes[:-1] and len(motif.around[far]) == 1:
                leaves = [
                    c if len(motif.around[c]) == 1 else n
                    for c, n in zip(classes, placed, strict=True)
                ]
                table = table.one_per_set(leaves)
        if not len(table):
            return Instances.none(len(motif.kinds))
        return table.arranged([placed.index(node) for node in range(len(motif.kinds))])

    def grow(self, table: Instances, near: int, inward: bool, kind: str, fits: Bools) -> Instances:
        """Add a new node, joined to the node `near`."""
        arcs = self.graph.arcs
        usable = self._arcs(inward, kind)
        wrong_links = arcs.kind[usable] != self.graph.code(kind)
        costs = wrong_links.astype(np.int8) + ~fits[arcs.far[usable]]
        parts = []
        for cost in range(min(self.tolerance, 2) + 1):
            able = table.where(table.costs <= self.tolerance - cost)
            parts.append(self._follow(able, near, usable[costs == cost]).dearer(cost))
        return self.bounded(Instances.joined(parts))

    def close(self, table: Instances, link: MotifLink, *, optional: bool = False) -> Instances:
        """Link two nodes of the table. An `optional` link may be missing, at a cost."""
        source, target, kind = link
        arcs, usable = self.graph.arcs, self._arcs(False, kind)
        pairs = arcs.near[usable].astype(np.int64) << 32 | arcs.far[usable]
        wanted = table.nodes[source].astype(np.int64) << 32 | table.nodes[target]
        costs = np.full(len(table), missing_cost(kind) if optional else self.tolerance + 1)
        if self.tolerance:
            costs[locate(pairs, wanted) >= 0] = 1
            pairs = pairs[arcs.kind[usable] == self.graph.code(kind)]
        costs[locate(pairs, wanted) >= 0] = 0
        self.effort.cells += 4 * len(table)
        return table.dearer(costs).where(table.costs + costs <= self.tolerance)

    def _arcs(self, inward: bool, kind: str) -> Ints:
        arcs = self.graph.arcs
        self.effort.cells += len(arcs.near) // 16
        alike = bool(self.tolerance) | (arcs.kind == self.graph.code(kind))
        return np.flatnonzero(alike & (arcs.inward == inward))

    def _follow(self, table: Instances, near: int, usable: Ints) -> Instances:
        arcs, effort = self.graph.arcs, self.effort
        starts = group_starts(arcs.near[usable], self.graph.size)
        counts = np.diff(starts)[table.nodes[near]]
        if counts.sum() > effort.most:
            effort.sampled = True
            # Fewer instances leave each of them room for several ways on.
            table = table.where(counts > 0).least_crowded(effort.most // 2, effort.random)
        ends = table.nodes[near]
        owners, places = some_spans(starts[ends], starts[ends + 1], effort.most, effort.random)
        table, far = table.take(owners), arcs.far[usable[places]]
        effort.cells += table.nodes.size + len(far)
        grown = Instances(np.vstack([table.nodes, far]), table.costs)
        return grown.where((table.nodes != far).all(axis=0))

    def bounded(self, table: Instances) -> Instances:
        self.effort.sampled |= len(table) > self.effort.most
        return table.least_crowded(self.effort.most, self.effort.random)


def _urgency(motif: Motif, link: MotifLink, placed: Sequence[int]) -> tuple[int, int, int]:
    """Links that close a cycle come first, as they only shrink the table; leaves come last."""
    new = [node for node in link[:2] if node not in placed]
    if len(new) != 1:
        return -len(new), len(motif.links) + 1, 0
    around = motif.around[new[0]]
    return -1, sum(other in placed for other, _, _ in around), len(around)
