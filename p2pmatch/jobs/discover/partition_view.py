"""A partition with as much of its border as the work at hand needs, pulled from the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, locate, scramble
from p2pmatch.jobs.discover.algorithm.hierarchy import compress
from p2pmatch.jobs.discover.algorithm.motif import EdgeType, Motif
from p2pmatch.jobs.discover.algorithm.partitions import Edges, Labels, assemble
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph
from p2pmatch.jobs.discover.facts import Facts
from p2pmatch.jobs.discover.messages import EdgesFrom, KindsOf, Repeats, RolesIn, TakenBy
from p2pmatch.jobs.discover.partition_client import PartitionClient

# A sample of the border only has to show which motifs are there, so its size is bounded.
_SAMPLE_EDGES = 6000
_SAMPLE_FRONTIER = 192
_SAMPLE_HOPS = 8
_EDGES_PER_MESSAGE = 1 << 21


@dataclass(frozen=True, eq=False)
class BorderedGraph:
    """A partition with what earlier partitions could add to its instances of some motifs."""

    graph: Subgraph
    contested: Keys
    """The nodes that could lie in such an instance, and in one that an earlier partition took."""
    complete: bool


@dataclass(frozen=True, eq=False)
class PartitionView:
    """Its graphs own exactly the nodes and edges that no earlier partition holds, samples aside."""

    client: PartitionClient
    position: int
    keys: Keys
    """The nodes that the partition mentions."""
    mentions: Facts
    """Their kinds in every partition, and their mentions in earlier ones."""
    old: Keys
    """The nodes that an earlier partition mentions too."""
    labels: Labels
    edges: Edges
    """Distinct, and without those that an earlier partition holds too."""

    @classmethod
    async def of(cls, client: PartitionClient, position: int) -> "PartitionView":
        server, compute = client.server, client.compute

        def read() -> tuple[Keys, Keys, Edges]:
            partition = server.cache.partition(server.plan.places[position].slot)
            _, edges = server.read_edges(partition, partition.edges())
            prints = edges.prints(server.vocabulary, server.plan.directed)
            prints, firsts = np.unique(prints, return_index=True)
            keys = partition.segment.keys[partition.nodes()]
            if partition.homes is not None:
                keys = _union(keys, edges.source, edges.target)
            return keys, prints, edges.where(firsts)

        keys, prints, edges = await compute(read)
        mentions = await client.ask(KindsOf(position), keys, len(server.plan.places))
        labels = await compute(lambda: Labels.of(mentions.keys, mentions.kinds))
        client.known = keys, labels
        old = distinct(mentions.keys[mentions.numbers < position])
        doubtful = await compute(lambda: _within(old, edges.source) & _within(old, edges.target))
        sources = distinct(edges.source[doubtful])
        repeats = await client.ask(Repeats(), prints[doubtful], position, sources)
        new = ~_within(distinct(repeats.keys), prints)
        return cls(client, position, keys, mentions, old, labels, edges.where(new))

    @property
    def relabels(self) -> bool:
        """Whether it gives a new kind to a node that a stored summary took for something else."""
        stored = self.mentions.where(self.mentions.numbers < self.client.server.plan.recalled)
        own = self.mentions.where(self.mentions.numbers == self.position)
        own = own.where(_within(distinct(stored.keys), own.keys))
        given, known = (facts.keys + scramble(facts.kinds) for facts in (own, stored))
        return not np.isin(given, known).all()

    @property
    def mostly_new(self) -> bool:
        """Whether so few of its nodes are old that one sample can start from all of them."""
        return len(self.old) <= min(_SAMPLE_FRONTIER, len(self.keys) // 8)

    async def sample(
        self, seeds: Keys, random: np.random.Generator, *, with_partition: bool
    ) -> Subgraph:
        """The surroundings of these nodes, followed along the commonest types of edge."""
        before, room = len(self.client.server.plan.places), _SAMPLE_EDGES
        if with_partition:
            before, room = self.position, min(len(self.edges) // 4 + _SAMPLE_FRONTIER, room)
        frontier = expanded = distinct(seeds)
        pulled: list[Facts] = []
        while len(frontier) and len(pulled) < _SAMPLE_HOPS and sum(map(len, pulled)) < room:
            found = await self.client.ask(EdgesFrom(None, room // 4), frontier, before)
            pulled.append(found)
            onward = found.where(~_within(expanded, found.far))
            frontier = self._commonest(onward, self._labels(pulled, with_partition=False), random)
            expanded = _union(expanded, frontier)
        graph = await self.graph(pulled, with_partition=with_partition)
        return replace(graph, own_edges=np.ones_like(graph.own_edges))

    async def reach(self, motifs: Sequence[Motif], room: int, exact: bool) -> BorderedGraph:
        """Follow the motifs' types of edge out from the partition, for at most `room` edges."""
        server, useful = self.client.server, self.edges
        if exact and len(self.old):
            context = server.vocabulary, self.labels, server.plan.directed
            marks = await self.client.compute(lambda: useful.among(_types(motifs), *context))
            useful = useful.where(marks)
        ends = _union(useful.source, useful.target)
        frontier = reached = ends[_within(self.old, ends)]
        pulled: list[Facts] = []
        complete = True
        while len(frontier) and (wide := [s for s in motifs if _span(s, exact) > len(pulled)]):
            if not room:
                complete = False
                break
            asked = EdgesFrom(_types(wide) if exact else None, min(room, _EDGES_PER_MESSAGE))
            found = (await self.client.ask(asked, frontier, self.position)).at_most(room)
            pulled.append(found)
            complete, room = complete and not found.cut, room - len(found)
            frontier = distinct(found.far[~_within(reached, found.far)])
            reached = _union(reached, frontier)
        return BorderedGraph(await self.graph(pulled, with_partition=True), reached, complete)

    async def taken(self, border: BorderedGraph, motifs: Sequence[Motif]) -> Ints:
        """For each node a bit for each motif, set if an earlier partition may have taken it."""
        keys = border.graph.keys
        found = await self.client.ask(TakenBy(list(motifs)), border.contested, self.position)
        bits = np.where(_within(self.old, keys) & ~_within(border.contested, keys), -1, 0)
        np.bitwise_or.at(bits, keys.searchsorted(found.keys), found.numbers)
        return bits

    async def graph(self, pulled: list[Facts], *, with_partition: bool) -> Subgraph:
        plan, compute = self.client.server.plan, self.client.compute
        graph = await compute(lambda: self._assemble(pulled, with_partition))
        for layer, motif in enumerate(plan.layers):
            found = await self.client.ask(RolesIn(layer), graph.keys, len(plan.places))
            instance, role = np.full((2, graph.size), -1)
            nodes = graph.keys.searchsorted(found.keys)
            instance[nodes], role[nodes] = np.divmod(found.numbers, len(motif.kinds))
            graph = await compute(partial(compress, graph, layer, motif, instance, role))
        return graph

    def _assemble(self, pulled: list[Facts], with_partition: bool) -> Subgraph:
        vocabulary, directed = self.client.server.vocabulary, self.client.server.plan.directed
        border = Facts.joined(pulled)
        edges = Edges.joined([self.edges] * with_partition + [border.edges()])
        firsts = np.arange(len(edges))
        if len(border):
            _, firsts = np.unique(edges.prints(vocabulary, directed), return_index=True)
        keys = _union(*[self.keys] * with_partition, border.keys, border.far)
        labels = self._labels(pulled, with_partition=with_partition)
        graph = assemble(vocabulary, keys, labels, edges.where(firsts), directed)
        if not with_partition:
            return graph
        own_nodes = _within(self.keys, keys) & ~_within(self.old, keys)
        return replace(graph, own_nodes=own_nodes, own_edges=firsts < len(self.edges))

    def _labels(self, pulled: list[Facts], *, with_partition: bool) -> Labels:
        if not pulled:
            return self.labels
        border, keys = Facts.joined(pulled), self.keys if with_partition else pulled[0].keys
        rows, kinds = self.labels.at(keys)
        return Labels.of(np.append(keys[rows], border.far), np.append(kinds, border.far_kinds))

    def _commonest(self, found: Facts, labels: Labels, random: np.random.Generator) -> Keys:
        """The far ends of the types of edge that most near ends have."""
        rows, hashes = found.edges().types(self.client.server.vocabulary, labels)
        types = np.unique(hashes, return_inverse=True)[1]
        nears = np.unique(found.keys[rows], return_inverse=True)[1]
        votes = np.bincount(distinct(types << 32 | nears) >> 32)[types]
        ends = found.far[rows[np.lexsort((random.random(len(votes)), -votes))]]
        firsts = np.sort(np.unique(ends, return_index=True)[1])
        return np.sort(ends[firsts[:_SAMPLE_FRONTIER]])


def _types(motifs: Sequence[Motif]) -> list[EdgeType]:
    return sorted(set().union(*(motif.types for motif in motifs)))


def _span(motif: Motif, exact: bool) -> int:
    """With links missing, an instance may be stretched to a path."""
    return motif.span if exact else len(motif.kinds) - 1


def _within(ordered: Keys, keys: Keys) -> Bools:
    return locate(ordered, keys) >= 0


def _union(*keys: Keys) -> Keys:
    return distinct(np.concatenate(keys))
