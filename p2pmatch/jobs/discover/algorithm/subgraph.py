"""The graph that is mined: numbered nodes, each with a set of kinds, and edges of one kind each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, group_starts, spans
from p2pmatch.jobs.discover.algorithm.motif import block_of


@dataclass(frozen=True, eq=False)
class SubgraphArcs:
    """Each edge as seen from both ends, in order of (near, far). A self-loop is seen once."""

    near: Ints
    far: Ints
    kind: Ints
    inward: Bools
    """Whether the edge runs from far to near; never in an undirected graph."""


@dataclass(frozen=True, eq=False)
class Subgraph:
    names: Sequence[str]
    """Of the kinds. The first is "", for no label."""
    keys: Keys
    kind_node: Ints
    kind: Ints
    """Node `kind_node[i]` has the kind `kind[i]`. In order of node; none is left out."""
    source: Ints
    target: Ints
    edge_kind: Ints
    directed: bool
    own_nodes: Bools
    own_edges: Bools
    """What this partition answers for. The rest is its border, which other partitions describe."""
    units: Ints
    """For each node one node of its block, or itself."""

    @property
    def size(self) -> int:
        return len(self.keys)

    def code(self, name: str) -> int:
        return self._codes.get(name, -1)

    def having(self, name: str) -> Bools:
        """Mark the nodes of this kind."""
        marks = np.zeros(self.size, np.bool_)
        marks[self.kind_node[self.kind == self.code(name)]] = True
        return marks

    def kinds_of(self, nodes: Ints) -> tuple[Ints, Ints]:
        """Every kind of these nodes, as (a position in `nodes`, the kind)."""
        if len(self.kind) == self.size:
            return np.arange(len(nodes)), self.kind[nodes]
        owners, places = spans(self._kind_starts[nodes], self._kind_starts[nodes + 1])
        return owners, self.kind[places]

    def with_edges(self, kept: Bools) -> "Subgraph":
        return replace(
            self,
            source=self.source[kept],
            target=self.target[kept],
            edge_kind=self.edge_kind[kept],
            own_edges=self.own_edges[kept],
        )

    @cached_property
    def in_block(self) -> Bools:
        """For each kind, whether it belongs to a block."""
        return np.array([block_of(name) is not None for name in self.names])

    @cached_property
    def labels(self) -> int:
        """How many kinds are in use."""
        return len(distinct(np.append(self.kind, self.edge_kind)))

    @cached_property
    def arcs(self) -> SubgraphArcs:
        back = self.source != self.target
        near, far = (
            np.append(self.source, self.target[back]),
            np.append(self.target, self.source[back]),
        )
        order = (near.astype(np.int64) << 32 | far).argsort(kind="stable")
        kind = np.append(self.edge_kind, self.edge_kind[back])
        return SubgraphArcs(
            near[order], far[order], kind[order], (order >= len(back)) & self.directed
        )

    @cached_property
    def arc_starts(self) -> Ints:
        return group_starts(self.arcs.near, self.size)

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {name: code for code, name in enumerate(self.names)}

    @cached_property
    def _kind_starts(self) -> Ints:
        return group_starts(self.kind_node, self.size)


def fair_shares(counts: Ints, total: int) -> Ints:
    """The counts with the largest cut down, to no less than 1, until they sum to about `total`."""
    if counts.sum() <= total:
        return counts
    at_least = np.bincount(counts)[:0:-1].cumsum()[::-1]
    return np.minimum(counts, max(int(at_least.cumsum().searchsorted(total, "right")), 1))


def some_spans(
    starts: Ints, stops: Ints, total: int, random: np.random.Generator
) -> tuple[Ints, Ints]:
    """As `spans`, but about `total` at most: a long range gives only a stretch, from anywhere."""
    counts = stops - starts
    shares = fair_shares(counts, total)
    if shares is counts:
        return spans(starts, stops)
    offsets = (random.random(len(counts)) * counts).astype(np.int64)
    owners, places = spans(offsets, offsets + shares)
    return owners, starts[owners] + places % counts[owners]
