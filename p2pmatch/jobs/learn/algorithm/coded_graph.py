"""Summaries of some nodes and edges: a whole shard's, a reply's, or all that a learner gathered."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Ints, Keys, distinct, group_starts, locate, run_heads, spans
from p2pmatch.jobs.learn.algorithm.fields import Codes

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


@dataclass(frozen=True, eq=False)
class CodedGraph:
    keys: Ints
    """The leading bits of each node's key, ascending."""
    nodes: Codes
    source: Ints
    """Ascending positions in `keys`. One node's edges are in an order that is as good as random."""
    target: Ints
    edges: Codes
    node_origins: Ints
    """Where each value came from: a row of the shard on a peer, and otherwise a shard."""
    edge_origins: Ints

    @classmethod
    def assemble(
        cls, rows: tuple[Ints, Codes, Ints], edges: tuple[Ints, Ints, Codes, Ints]
    ) -> "CodedGraph":
        """From (key, codes, origins) and (source key, target key, codes, origin), with repeats.

        Of a node's rival values the highest code stands, whichever shards they came from.
        """
        (row_keys, row_codes, row_origins), (sources, targets, codes, origins) = rows, edges
        keys = distinct(np.concatenate([row_keys, sources, targets]))
        at = keys.searchsorted(row_keys)
        best = np.zeros((row_codes.shape[1], len(keys)), np.int64)
        for position, column in enumerate(best):
            values = row_codes[:, position].astype(np.int64) << 32 | row_origins[:, position]
            np.maximum.at(column, at, values)
        source, target = keys.searchsorted(sources), keys.searchsorted(targets)
        ranks = source.astype(np.uint64) << _HALF | edge_hashes(sources, targets, codes) >> _HALF
        order = ranks.argsort()
        order = order[run_heads(ranks[order])]
        nodes, node_origins = (best.T >> 32).astype(np.uint16), best.T.astype(np.int32)
        return cls(
            keys, nodes, source[order], target[order], codes[order], node_origins, origins[order]
        )

    @classmethod
    def merge(cls, graphs: Sequence["CodedGraph"]) -> "CodedGraph":
        """Their union. What several of them hold counts once."""
        columns = zip(
            *(
                (p.keys, p.nodes, p.node_origins, *p.end_keys(), p.edges, p.edge_origins)
                for p in graphs
            ),
            strict=True,
        )
        keys, nodes, node_origins, sources, targets, edges, origins = map(np.concatenate, columns)
        return cls.assemble((keys, nodes, node_origins), (sources, targets, edges, origins))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if isinstance(array, np.ndarray))

    def end_keys(self) -> tuple[Ints, Ints]:
        return self.keys[self.source], self.keys[self.target]

    def ends(self, side: int) -> Ints:
        return self.target if side else self.source

    def find(self, keys: Ints) -> Ints:
        """The positions of those keys that are here."""
        found = locate(self.keys, keys)
        return found[found >= 0]

    def incident(self, nodes: Ints, side: int, most: int = 1 << 40) -> tuple[Ints, Ints]:
        """The edges that have these nodes at `side`, as (position in `nodes`, edge)."""
        starts = self._starts[side]
        owners, edges = spans(starts[nodes], np.minimum(starts[nodes + 1], starts[nodes] + most))
        return owners, self._by_target[edges] if side else edges

    def cut(self, nodes: Ints, edges: Ints) -> "CodedGraph":
        """These edges, and the summaries of these nodes. Other ends come without theirs."""
        edges = distinct(edges)
        kept = distinct(np.concatenate([nodes, self.source[edges], self.target[edges]]))
        codes = np.zeros((len(kept), self.nodes.shape[1]), np.uint16)
        codes[kept.searchsorted(nodes)] = self.nodes[nodes]
        source, target = (kept.searchsorted(self.ends(side)[edges]) for side in (0, 1))
        origins = self.node_origins[kept], self.edge_origins[edges]
        return CodedGraph(self.keys[kept], codes, source, target, self.edges[edges], *origins)

    def hashes(self) -> Keys:
        """One for each edge, the same on every peer that holds it."""
        return edge_hashes(*self.end_keys(), self.edges)

    @cached_property
    def _starts(self) -> tuple[Ints, Ints]:
        return group_starts(self.source, len(self.keys)), group_starts(self.target, len(self.keys))

    @cached_property
    def _by_target(self) -> Ints:
        return np.sort(self.target.astype(np.int64) << 32 | np.arange(len(self.target))).astype(
            np.int32
        )


def edge_hashes(sources: Ints, targets: Ints, codes: Codes) -> Keys:
    hashes = np.zeros(len(sources), np.uint64)
    for column in (sources, targets, *codes.T):
        hashes = (hashes + column.astype(np.uint64) + np.uint64(1)) * _MIXER
        hashes ^= hashes >> _HALF
    return hashes * _MIXER


def leading(groups: Ints, ranks: np.ndarray, count: int) -> Ints:
    """The positions of the `count` lowest ranks of each group, in order of group and rank."""
    order = np.lexsort((ranks, groups))
    places = np.arange(len(order))
    firsts = np.maximum.accumulate(np.where(run_heads(groups[order]), places, 0))
    return order[places - firsts < count]
