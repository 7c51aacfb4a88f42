"""What a peer does with its own shard: summarise it, learn alone, and add up its exact values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints, locate
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.learn.algorithm.coded_graph import Piece
from p2pmatch.jobs.learn.algorithm.fields import Profile, encode, profile
from p2pmatch.jobs.learn.algorithm.fitted import edge_tags
from p2pmatch.jobs.learn.algorithm.parts import Background, Part, World, tally
from p2pmatch.jobs.learn.algorithm.source import Compute, Holdings, Schema
from p2pmatch.query.limits import MAX_NAME

SAMPLED_EDGES = 400
"""They and their ends stand for the graph at large."""


class Sums(NamedTuple):
    """Of weights, and of weighted offsets from a centre and their squares (Eq. 28 and 29)."""

    weight: float
    first: float
    second: float


def profiles(segment: Segment) -> list[list[Profile]]:
    """Of the node columns, and of the edge columns."""
    return [
        [profile(n, column) for n, column in table.items() if n != "id" and len(n) <= MAX_NAME]
        for table in (segment.node_columns, segment.edge_columns)
    ]


def bytes_needed(segment: Segment, schema: Schema) -> int:
    """The most that `summarise` and the answers from its result hold at once."""
    nodes = max(segment.node_count, segment.row_count) * (48 + 32 * len(schema.nodes))
    return nodes + segment.edge_count * (96 + 6 * len(schema.edges))


def summarise(segment: Segment, schema: Schema) -> Holdings:
    keys = _short_keys(segment, schema)
    codes = encode(schema.nodes, segment.node_columns, segment.row_count)
    origins = np.broadcast_to(np.arange(segment.row_count)[:, None], codes.shape)
    edges = encode(schema.edges, segment.edge_columns, segment.edge_count)
    numbers = np.arange(segment.edge_count, dtype=np.int32)
    piece = Piece.assemble(
        (keys[segment.row_node], codes, origins),
        (keys[segment.source], keys[segment.target], edges, numbers),
    )
    return Holdings(schema, piece)


def ids_of(segment: Segment, schema: Schema, keys: Ints) -> list[str | None]:
    found = segment.keys.searchsorted(keys.astype(np.uint64) << np.uint64(64 - schema.key_bits))
    return [
        segment.ids[at]
        if at < segment.node_count and int(segment.keys[at]) >> 64 - schema.key_bits == key
        else None
        for at, key in zip(found.tolist(), keys.tolist(), strict=True)
    ]


def add_up(
    segment: Segment,
    holdings: Holdings,
    position: int,
    named: tuple[Ints, Ints | None],
    weights: Floats,
    centre: float,
) -> Sums:
    """One field of some nodes, named by key, or of some edges, named by source and tag."""
    piece, (keys, tags) = holdings.piece, named
    here = np.flatnonzero(locate(piece.keys, keys) >= 0)
    nodes = piece.find(keys[here])
    if tags is None:
        field = holdings.schema.nodes[position]
        column, rows = segment.node_columns[field.name], piece.node_origins[nodes, position]
    else:
        owners, edges = piece.incident(nodes, 0)
        ends = keys[here][owners], piece.keys[piece.target[edges]]
        meant = edge_tags(*ends, piece.edges[edges]) == tags[here][owners]
        field, here = holdings.schema.edges[position], here[owners[meant]]
        column, rows = segment.edge_columns[field.name], piece.edge_origins[edges[meant]]
    offsets, weights = field.numbers(column)[column.codes[rows]] - centre, weights[here]
    offsets, weights = offsets[~np.isnan(offsets)], weights[~np.isnan(offsets)]
    return Sums(float(weights.sum()), float(weights @ offsets), float(weights @ offsets**2))


def own_world(holdings: Holdings, *, partial: bool) -> World:
    """The graph at large, as one shard sees it."""
    schema, piece = holdings.schema, holdings.piece
    sample = holdings.sample(SAMPLED_EDGES / max(len(piece.source), 1))
    tallies = tally(schema.nodes, piece.nodes), tally(schema.edges, piece.edges)
    counts = len(piece.keys), len(piece.source)
    return world_of(schema, tallies, sample, counts, partial=partial)


def world_of(
    schema: Schema,
    tallies: tuple[list[Floats], list[Floats]],
    sample: Piece,
    counts: tuple[float, float],
    *,
    partial: bool = False,
) -> World:
    # A pattern's nodes are met along edges, so the sample favours busy nodes as a walk does.
    ends = sample.nodes[np.append(sample.source, sample.target)]
    return World(
        Background.of(schema.nodes, tallies[0], ends, counts[0], partial=partial),
        Background.of(schema.edges, tallies[1], sample.edges, counts[1]),
    )


def _short_keys(segment: Segment, schema: Schema) -> Ints:
    return (segment.keys >> np.uint64(64 - schema.key_bits)).astype(np.int64)


@dataclass
class OwnShard:
    """A shard as the source of a learner that sees no other."""

    holdings: Holdings
    compute: Compute

    def __post_init__(self) -> None:
        self.schema = self.holdings.schema

    async def nodes_like(self, part: Part, start: int, most: int) -> tuple[Piece, int]:
        piece, stop = await self.compute(lambda: self.holdings.nodes_like(part, start, most))
        return piece, stop

    async def describe(self, keys: Ints) -> Piece:
        return self.holdings.describe(keys)

    async def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> Piece:
        piece: Piece = await self.compute(lambda: self.holdings.edges_at(keys, side, part, most))
        return piece
