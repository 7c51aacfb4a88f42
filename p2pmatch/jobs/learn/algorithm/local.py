"""A peer's own shard: its summaries, its statistics, and sums of its exact values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints, locate
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph, leading
from p2pmatch.jobs.learn.algorithm.fields import ColumnProfile, encode, numbers_of, profile
from p2pmatch.jobs.learn.algorithm.fitted import edge_tags
from p2pmatch.jobs.learn.algorithm.parts import NARROW, WIDE, Part, Totals, fits, misfit
from p2pmatch.jobs.learn.algorithm.source import NOTHING, Schema
from p2pmatch.query.limits import MAX_NAME


class Sums(NamedTuple):
    """Of weights, and of weighted offsets from a centre and their squares (Eq. 28 and 29)."""

    weight: float
    first: float
    second: float


def profiles(columns: Mapping[str, Column]) -> list[ColumnProfile]:
    return [profile(n, column) for n, column in columns.items() if n != "id" and len(n) <= MAX_NAME]


def bytes_needed(segment: Segment, schema: Schema) -> int:
    """The most that a `CodedShard` and its answers hold at once."""
    nodes = max(segment.node_count, segment.row_count) * (48 + 32 * len(schema.nodes))
    return nodes + segment.edge_count * (96 + 6 * len(schema.edges))


class CodedShard:
    """Answers the questions of a `SummarySource`. Exact values leave it only as weighted sums."""

    def __init__(self, segment: Segment, schema: Schema) -> None:
        self._segment, self.schema = segment, schema
        keys = (segment.keys >> np.uint64(64 - schema.key_bits)).astype(np.int64)
        codes = encode(schema.nodes, segment.node_columns, segment.row_count)
        origins = np.broadcast_to(np.arange(segment.row_count)[:, None], codes.shape)
        edges = encode(schema.edges, segment.edge_columns, segment.edge_count)
        numbers = np.arange(segment.edge_count, dtype=np.int32)
        self.graph = CodedGraph.assemble(
            (keys[segment.row_node], codes, origins),
            (keys[segment.source], keys[segment.target], edges, numbers),
        )

    def nodes_like(self, part: Part, start: int, most: int) -> tuple[CodedGraph, int]:
        graph = self.graph
        first = int(graph.keys.searchsorted(start))
        codes = graph.nodes[first:]
        suited = fits(part, self.schema.nodes, codes, NARROW)
        if part:
            suited &= codes[:, [trait.field for trait in part]].any(axis=1)
        nodes = first + np.flatnonzero(suited)
        stop = int(graph.keys[nodes[most]]) if len(nodes) > most else self.schema.key_limit
        return graph.cut(nodes[:most], NOTHING), stop

    def describe(self, keys: Ints) -> CodedGraph:
        nodes = self.graph.find(keys)
        return self.graph.cut(nodes[self.graph.nodes[nodes].any(axis=1)], NOTHING)

    def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> CodedGraph:
        graph = self.graph
        owners, edges = graph.incident(graph.find(keys), side)
        suited = fits(part, self.schema.edges, graph.edges[edges], WIDE)
        owners, edges = owners[suited], edges[suited]
        edges = edges[leading(owners, misfit(part, self.schema.edges, graph.edges[edges]), most)]
        return graph.cut(graph.ends(1 - side)[edges], edges)

    def sample(self, share: float) -> CodedGraph:
        """About this share of the edges. Shards that overlap pick the same ones."""
        graph = self.graph
        edges = np.flatnonzero(graph.hashes() <= share * 2.0**64)
        return graph.cut(np.append(graph.source[edges], graph.target[edges]), edges)

    def totals(self) -> tuple[Totals, Totals]:
        """Of the nodes, and of the edges."""
        schema, graph = self.schema, self.graph
        return Totals.of(schema.nodes, graph.nodes), Totals.of(schema.edges, graph.edges)

    def ids_of(self, keys: Ints) -> list[str | None]:
        segment, shift = self._segment, 64 - self.schema.key_bits
        found = segment.keys.searchsorted(keys.astype(np.uint64) << np.uint64(shift))
        return [
            segment.ids[at]
            if at < segment.node_count and int(segment.keys[at]) >> shift == key
            else None
            for at, key in zip(found.tolist(), keys.tolist(), strict=True)
        ]

    def add_up(
        self, position: int, keys: Ints, tags: Ints | None, weights: Floats, centre: float
    ) -> Sums:
        """One field of some nodes, named by key, or of some edges, named by source and tag."""
        segment, graph = self._segment, self.graph
        here = np.flatnonzero(locate(graph.keys, keys) >= 0)
        nodes = graph.find(keys[here])
        if tags is None:
            field = self.schema.nodes[position]
            column, rows = segment.node_columns[field.name], graph.node_origins[nodes, position]
        else:
            owners, edges = graph.incident(nodes, 0)
            ends = keys[here][owners], graph.keys[graph.target[edges]]
            meant = edge_tags(*ends, graph.edges[edges]) == tags[here][owners]
            field, here = self.schema.edges[position], here[owners[meant]]
            column, rows = segment.edge_columns[field.name], graph.edge_origins[edges[meant]]
        offsets = numbers_of(column, field.kind)[column.codes[rows]] - centre
        offsets, weights = offsets[~np.isnan(offsets)], weights[here][~np.isnan(offsets)]
        return Sums(float(weights.sum()), float(weights @ offsets), float(weights @ offsets**2))
