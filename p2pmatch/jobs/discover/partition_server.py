"""Answers questions about this peer's partitions, at a cost that follows the question."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.arrays import Ints, distinct, spans
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.partitions import Edges, Partition, Vocabulary
from p2pmatch.jobs.discover.facts import Facts, Wanted
from p2pmatch.jobs.discover.messages import RoundPlan
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.partition_cache import PartitionCache


@dataclass(frozen=True)
class PartitionServer:
    """Each question is about some keys, and the partitions before some position."""

    cache: PartitionCache
    options: DiscoveryOptions
    vocabulary: Vocabulary
    plan: RoundPlan
    member: int

    def kinds(self, wanted: Wanted, before: int, mentions: int) -> Facts:
        """Each node's kinds, numbered by position.

        A partition before `mentions` also tells of the nodes that it has no label for, as kind 0.
        """
        parts, attribute = [], self.options.node_attribute
        for position, partition, nodes in self._holding(wanted, before):
            segment, nodes = partition.segment, nodes[partition.holds(nodes)]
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
        for _, partition, nodes in self._holding(wanted, before):
            numbers, inward, cut = partition.edges_at(nodes, most)
            owners, edges = self.read_edges(partition, numbers)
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
        for _, partition, nodes in self._holding(sources, before):
            numbers, _, _ = partition.edges_at(nodes, partition.segment.edge_count)
            _, edges = self.read_edges(partition, numbers)
            prints = distinct(edges.prints(self.vocabulary, self.plan.directed))
            parts.append(Facts.of(prints[wanted.among(prints)]))
        return Facts.joined(parts)

    def taken(self, wanted: Wanted, before: int, motifs: list[Motif]) -> Facts:
        """The nodes in some instance, with a bit for each of these motifs that has them."""
        parts = []
        for _, slot in self._slots(before):
            claims = self.cache.claims((slot, self.plan.directed, len(self.plan.layers)))
            for bit, motif in enumerate(motifs):
                keys = claims[motif].keys
                if len(keys) and len(found := wanted.among(keys)):
                    parts.append(Facts.of(keys[found], 1 << bit))
        facts = Facts.joined(parts)
        keys = distinct(facts.keys)
        bits = np.zeros(len(keys), np.int64)
        np.bitwise_or.at(bits, keys.searchsorted(facts.keys), facts.numbers)
        return Facts.of(keys, bits)

    def roles(self, wanted: Wanted, before: int, layer: int) -> Facts:
        """The nodes in a block of this layer, as the block times its nodes, plus their role."""
        parts, motif = [], self.plan.layers[layer]
        for position, slot in self._slots(before):
            claim = self.cache.claims((slot, self.plan.directed, layer))[motif]
            found = wanted.among(claim.keys)
            places = unpack_array(claim.packed_places, np.uint32)[found].astype(np.int64)
            instance, role = np.divmod(places, len(motif.kinds))
            block = instance * len(self.plan.places) + position
            parts.append(Facts.of(claim.keys[found], block * len(motif.kinds) + role))
        return Facts.joined(parts)

    def read_edges(self, partition: Partition, numbers: Ints) -> tuple[Ints, Edges]:
        """These edges, once for each of their kinds, and the position in `numbers` of each."""
        segment, attribute = partition.segment, self.options.edge_attribute
        column = segment.edge_columns.get(attribute)
        owners, kinds = self.vocabulary.read(column, numbers, several=attribute == "label")
        source, target = (
            segment.keys[end[numbers[owners]]] for end in (segment.source, segment.target)
        )
        return owners, Edges(source, target, kinds)

    def _slots(self, before: int) -> Iterator[tuple[int, int]]:
        for position, place in enumerate(self.plan.places[:before]):
            if place.member == self.member:
                yield position, place.slot

    def _holding(self, wanted: Wanted, before: int) -> Iterator[tuple[int, Partition, Ints]]:
        for position, slot in self._slots(before):
            partition = self.cache.partition(slot)
            if len(nodes := wanted.among(partition.segment.keys)):
                yield position, partition, nodes
