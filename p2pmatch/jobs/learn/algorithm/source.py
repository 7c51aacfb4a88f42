"""The three questions that a learner asks of a graph, and one piece's answers to them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from p2pmatch.arrays import Ints, distinct
from p2pmatch.jobs.learn.algorithm.coded_graph import Piece, leading
from p2pmatch.jobs.learn.algorithm.fields import Field
from p2pmatch.jobs.learn.algorithm.parts import NARROW, WIDE, Part, fits, misfit

Compute: TypeAlias = Callable[[Callable[[], Any]], Awaitable[Any]]
"""Runs array work without stalling the network."""
NOTHING: Ints = np.empty(0, np.int64)
_PROBES, _PROBE_FAN = 32, 256


@dataclass(frozen=True)
class Schema:
    nodes: tuple[Field, ...]
    edges: tuple[Field, ...]
    key_bits: int

    @property
    def key_limit(self) -> int:
        return 1 << self.key_bits

    def blank(self) -> Piece:
        nodes, edges = (np.zeros((0, len(each)), np.uint16) for each in (self.nodes, self.edges))
        return Piece(NOTHING, nodes, NOTHING, NOTHING, edges, nodes, NOTHING)


class Source(Protocol):
    schema: Schema

    async def nodes_like(self, part: Part, start: int, most: int) -> tuple[Piece, int]:
        """The first nodes from the key `start` that may fit, and the key to go on from."""

    async def describe(self, keys: Ints) -> Piece:
        """The summaries of these nodes."""

    async def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> Piece:
        """For each node, the edges that have it at `side` and fit best."""


@dataclass(frozen=True)
class Holdings:
    """One shard, summarised."""

    schema: Schema
    piece: Piece

    def nodes_like(self, part: Part, start: int, most: int) -> tuple[Piece, int]:
        piece = self.piece
        first = int(piece.keys.searchsorted(start))
        codes = piece.nodes[first:]
        suited = fits(part, self.schema.nodes, codes, NARROW)
        if part:
            suited &= codes[:, [trait.field for trait in part]].any(axis=1)
        nodes = first + np.flatnonzero(suited)
        stop = int(piece.keys[nodes[most]]) if len(nodes) > most else self.schema.key_limit
        return piece.cut(nodes[:most], NOTHING), stop

    def describe(self, keys: Ints) -> Piece:
        nodes = self.piece.find(keys)
        return self.piece.cut(nodes[self.piece.nodes[nodes].any(axis=1)], NOTHING)

    def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> Piece:
        piece = self.piece
        owners, edges = piece.incident(piece.find(keys), side)
        suited = fits(part, self.schema.edges, piece.edges[edges], WIDE)
        owners, edges = owners[suited], edges[suited]
        edges = edges[leading(owners, misfit(part, self.schema.edges, piece.edges[edges]), most)]
        return piece.cut(piece.ends(1 - side)[edges], edges)

    def sample(self, share: float) -> Piece:
        """About this share of the edges. Shards that overlap pick the same ones."""
        piece = self.piece
        edges = np.flatnonzero(piece.hashes() <= share * 2.0**64)
        return piece.cut(np.append(piece.source[edges], piece.target[edges]), edges)


async def is_symmetric(source: Source, sample: Piece) -> bool:
    """Whether most of the sample's edges have a reverse, as in an undirected graph."""
    sources, targets = (keys[:_PROBES] for keys in sample.end_keys())
    if not len(sources):
        return False
    onward = await source.edges_at(distinct(targets), 0, (), _PROBE_FAN)
    pairs = set(zip(*(keys.tolist() for keys in onward.end_keys()), strict=True))
    returned = np.array(
        [pair in pairs for pair in zip(targets.tolist(), sources.tolist(), strict=True)]
    )
    # A hub's reverse edge may have been left out of the answer.
    hubs = onward.keys[np.bincount(onward.source, minlength=len(onward.keys)) >= _PROBE_FAN]
    telling = returned | ~np.isin(targets, hubs)
    return bool(returned.sum() > 0.8 * telling.sum())
