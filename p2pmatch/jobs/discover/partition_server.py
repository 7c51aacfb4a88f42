"""Answers questions about the pieces that this peer holds, at a cost that follows the question."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from p2pmatch.arrays import Ints, distinct, spans
from p2pmatch.jobs.discover.algorithm.partitions import Edges, Piece, Vocabulary
from p2pmatch.jobs.discover.algorithm.shape import Shape
from p2pmatch.jobs.discover.facts import Facts, Wanted
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.partition_cache import PartitionCache


class Place(NamedTuple):
    seat: int
    slot: int
    size: int


@dataclass(frozen=True)
class Plan:
    """What one round mines. A piece's *position* is its index in `places`."""

    directed: bool
    layers: Sequence[Shape]
    places: Sequence[Place]
    seal: bytes
    recalled: int
    """So many pieces, the first, have a stored summary."""

    def pack(self) -> Any:
        layers, places = [shape.pack() for shape in self.layers], list(map(list, self.places))
        return [self.directed, layers, places, self.seal, self.recalled]

    @classmethod
    def unpack(cls, packed: Any) -> "Plan":
        directed, layers, places, seal, recalled = packed
        shapes = list(map(Shape.unpack, layers))
        return cls(directed, shapes, [Place(*place) for place in places], seal, recalled)


@dataclass(frozen=True)
class PartitionServer:
    """Each question is about some keys, and the pieces before some position."""

    shelf: PartitionCache
    options: DiscoveryOptions
    vocabulary: Vocabulary
    plan: Plan
    seat: int

    def kinds(self, wanted: Wanted, before: int, mentions: int) -> Facts:
        """Each node's kinds, numbered by position.

        A piece before `mentions` also tells of the nodes that it has no label for, as kind 0.
        """
        parts, attribute = [], self.options.node_attribute
        for position, piece, nodes in self._holding(wanted, before):
            segment, nodes = piece.segment, nodes[piece.holds(nodes)]
            owners, rows = spans(segment.row_starts[nodes], segment.row_starts[nodes + 1])
            column = segment.node_columns.get(attribute)
            cells, kinds = self.vocabulary.read(column, rows, several=attribute == "label")
            labelled = nodes[owners[cells[kinds > 0]]]
            parts.append(Facts.of(segment.keys[labelled], position, kinds[kinds > 0]))
            if position < mentions:
                bare = nodes[~np.isin(nodes, labelled)]
                parts.append(Facts.of(segment.keys[bare], position))
        return Facts.joined(parts)

    def edges(self, wanted: Wanted, before: int, names: set[str] | None, most: int) -> Facts:
        """Each node's edges of these kinds, or of all, as `Facts.edges` reads them."""
        parts = []
        for _, piece, nodes in self._holding(wanted, before):
            numbers, inward, cut = piece.edges_at(nodes, most)
            owners, edges = self.read_edges(piece, numbers)
            ends = edges.source, edges.target
            near, far = np.where(inward[owners], ends[::-1], ends)
            facts = replace(Facts.of(near, inward[owners], edges.kind, far), cut=cut)
            if names is not None:
                codes = distinct(facts.kinds).tolist()
                useful = [code for code in codes if self.vocabulary.names[code] in names]
                facts = facts.where(np.isin(facts.kinds, useful))
            parts.append(facts)
        return Facts.joined(parts)

    def repeats(self, wanted: Wanted, before: int, sources: Wanted) -> Facts:
        """Which of these prints of edges are held here. `sources` has one end of each."""
        parts = []
        for _, piece, nodes in self._holding(sources, before):
            _, edges = self.read_edges(piece, piece.edges_at(nodes, piece.segment.edge_count)[0])
            prints = distinct(edges.prints(self.vocabulary, self.plan.directed))
            parts.append(Facts.of(prints[wanted.among(prints)]))
        return Facts.joined(parts)

    def taken(self, wanted: Wanted, before: int, shapes: list[Any]) -> Facts:
        """The nodes in some instance, with a bit for each of these shapes that has them."""
        parts, unpacked = [], list(map(Shape.unpack, shapes))
        for _, slot in self._slots(before):
            claims = self.shelf.claims(slot, self.plan.directed, len(self.plan.layers))
            for bit, shape in enumerate(unpacked):
                keys = claims[shape].keys
                if len(keys) and len(found := wanted.among(keys)):
                    parts.append(Facts.of(keys[found], 1 << bit))
        facts = Facts.joined(parts)
        keys = distinct(facts.keys)
        bits = np.zeros(len(keys), np.int64)
        np.bitwise_or.at(bits, keys.searchsorted(facts.keys), facts.numbers)
        return Facts.of(keys, bits)

    def roles(self, wanted: Wanted, before: int, layer: int) -> Facts:
        """The nodes in a block of this layer, as the block times its nodes, plus their role."""
        parts, shape = [], self.plan.layers[layer]
        for position, slot in self._slots(before):
            claim = self.shelf.claims(slot, self.plan.directed, layer)[shape]
            found = wanted.among(claim.keys)
            instance, role = np.divmod(claim.places[found].astype(np.int64), len(shape.kinds))
            block = instance * len(self.plan.places) + position
            parts.append(Facts.of(claim.keys[found], block * len(shape.kinds) + role))
        return Facts.joined(parts)

    def read_edges(self, piece: Piece, numbers: Ints) -> tuple[Ints, Edges]:
        """These edges, once for each of their kinds, and the position in `numbers` of each."""
        segment, attribute = piece.segment, self.options.edge_attribute
        column = segment.edge_columns.get(attribute)
        owners, kinds = self.vocabulary.read(column, numbers, several=attribute == "label")
        source, target = (
            segment.keys[end[numbers[owners]]] for end in (segment.source, segment.target)
        )
        return owners, Edges(source, target, kinds)

    def _slots(self, before: int) -> Iterator[tuple[int, int]]:
        for position, place in enumerate(self.plan.places[:before]):
            if place.seat == self.seat:
                yield position, place.slot

    def _holding(self, wanted: Wanted, before: int) -> Iterator[tuple[int, Piece, Ints]]:
        for position, slot in self._slots(before):
            piece = self.shelf.piece(slot)
            if len(nodes := wanted.among(piece.segment.keys)):
                yield position, piece, nodes
