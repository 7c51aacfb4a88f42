"""A piece with as much of its border as the work at hand needs, pulled from the other pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, locate
from p2pmatch.jobs.discover.algorithm.graph import Graph, scramble
from p2pmatch.jobs.discover.algorithm.hierarchy import compress
from p2pmatch.jobs.discover.algorithm.partitions import Edges, Labels, assemble
from p2pmatch.jobs.discover.algorithm.shape import EdgeType, Shape
from p2pmatch.jobs.discover.facts import Facts
from p2pmatch.jobs.discover.partition_client import PartitionClient

# A sample of the border only has to show which shapes are there, so its size is bounded.
_SAMPLE_EDGES = 6000
_SAMPLE_FRONTIER = 192
_SAMPLE_HOPS = 8
_EDGES_PER_MESSAGE = 1 << 21


@dataclass(frozen=True, eq=False)
class Border:
    """A piece with what earlier pieces could add to its instances of some shapes."""

    graph: Graph
    contested: Keys
    """The nodes that could lie in such an instance, and in one that an earlier piece took."""
    complete: bool


@dataclass(frozen=True, eq=False)
class View:
    enquiry: PartitionClient
    position: int
    keys: Keys
    """The nodes that the piece mentions."""
    census: Facts
    """Their kinds in every piece, and their mentions in earlier ones."""
    labels: Labels
    edges: Edges
    """Distinct, and without those that an earlier piece holds too."""

    @classmethod
    async def of(cls, enquiry: PartitionClient, position: int) -> "View":
        library, compute = enquiry.library, enquiry.compute

        def read() -> tuple[Keys, Keys, Edges]:
            piece = library.shelf.piece(library.plan.places[position].slot)
            _, edges = library.read_edges(piece, piece.edges())
            prints = edges.prints(library.vocabulary, library.plan.directed)
            prints, firsts = np.unique(prints, return_index=True)
            keys = piece.segment.keys[piece.nodes()]
            if piece.homes is not None:
                keys = _union(keys, edges.source, edges.target)
            return keys, prints, edges.where(firsts)

        keys, prints, edges = await compute(read)
        census = await enquiry.ask("kinds", keys, len(library.plan.places), position)
        labels = await compute(lambda: Labels.of(census.keys, census.kinds))
        enquiry.known = keys, labels
        old = distinct(census.keys[census.numbers < position])
        doubtful = await compute(lambda: _within(old, edges.source) & _within(old, edges.target))
        sources = distinct(edges.source[doubtful])
        repeats = await enquiry.ask("repeats", prints[doubtful], position, sources=sources)
        new = ~_within(distinct(repeats.keys), prints)
        return cls(enquiry, position, keys, census, labels, edges.where(new))

    @cached_property
    def old(self) -> Keys:
        """The nodes that an earlier piece mentions too."""
        return distinct(self.census.keys[self.census.numbers < self.position])

    @property
    def relabels(self) -> bool:
        """Whether it gives a new kind to a node that a stored summary took for something else."""
        stored = self.census.where(self.census.numbers < self.enquiry.library.plan.recalled)
        own = self.census.where(self.census.numbers == self.position)
        own = own.where(_within(distinct(stored.keys), own.keys))
        given, known = (facts.keys + scramble(facts.kinds) for facts in (own, stored))
        return not np.isin(given, known).all()

    async def alone(self) -> Graph:
        return await self._graph([], with_piece=True)

    @property
    def mostly_inland(self) -> bool:
        """Whether so few of its nodes are old that one sample can start from all of them."""
        return len(self.old) <= min(_SAMPLE_FRONTIER, len(self.keys) // 8)

    async def sample(self, seeds: Keys, random: np.random.Generator, *, with_piece: bool) -> Graph:
        """The surroundings of these nodes, followed along the commonest types of edge."""
        before, room = len(self.enquiry.library.plan.places), _SAMPLE_EDGES
        if with_piece:
            before, room = self.position, min(len(self.edges) // 4 + _SAMPLE_FRONTIER, room)
        frontier = expanded = distinct(seeds)
        pulled: list[Facts] = []
        while len(frontier) and len(pulled) < _SAMPLE_HOPS and sum(map(len, pulled)) < room:
            found = await self.enquiry.ask("edges", frontier, before, None, room // 4)
            pulled.append(found)
            onward = found.where(~_within(expanded, found.far))
            frontier = self._commonest(onward, self._labels(pulled, with_piece=False), random)
            expanded = _union(expanded, frontier)
        graph = await self._graph(pulled, with_piece=with_piece)
        return replace(graph, own_edges=np.ones_like(graph.own_edges))

    async def reach(self, shapes: Sequence[Shape], room: int, exact: bool) -> Border:
        """Follow the shapes' types of edge out from the piece, for at most `room` edges."""
        library, useful = self.enquiry.library, self.edges
        if exact and len(self.old):
            context = library.vocabulary, self.labels, library.plan.directed
            marks = await self.enquiry.compute(lambda: useful.among(_types(shapes), *context))
            useful = useful.where(marks)
        ends = _union(useful.source, useful.target)
        frontier = reached = ends[_within(self.old, ends)]
        pulled: list[Facts] = []
        complete = True
        while len(frontier) and (wide := [s for s in shapes if _span(s, exact) > len(pulled)]):
            if not room:
                complete = False
                break
            asked = _types(wide) if exact else None, min(room, _EDGES_PER_MESSAGE)
            found = (await self.enquiry.ask("edges", frontier, self.position, *asked)).at_most(room)
            pulled.append(found)
            complete, room = complete and not found.cut, room - len(found)
            frontier = distinct(found.far[~_within(reached, found.far)])
            reached = _union(reached, frontier)
        return Border(await self._graph(pulled, with_piece=True), reached, complete)

    async def taken(self, border: Border, shapes: Sequence[Shape]) -> Ints:
        """For each node a bit for each shape, set if an earlier piece may have taken it."""
        keys, packed = border.graph.keys, [shape.pack() for shape in shapes]
        found = await self.enquiry.ask("taken", border.contested, self.position, packed)
        bits = np.where(_within(self.old, keys) & ~_within(border.contested, keys), -1, 0)
        np.bitwise_or.at(bits, keys.searchsorted(found.keys), found.numbers)
        return bits

    async def _graph(self, pulled: list[Facts], *, with_piece: bool) -> Graph:
        plan, compute = self.enquiry.library.plan, self.enquiry.compute
        graph = await compute(lambda: self._assemble(pulled, with_piece))
        for layer, shape in enumerate(plan.layers):
            found = await self.enquiry.ask("roles", graph.keys, len(plan.places), layer)
            instance, role = np.full((2, graph.size), -1)
            nodes = graph.keys.searchsorted(found.keys)
            instance[nodes], role[nodes] = np.divmod(found.numbers, len(shape.kinds))
            graph = await compute(partial(compress, graph, layer, shape, instance, role))
        return graph

    def _assemble(self, pulled: list[Facts], with_piece: bool) -> Graph:
        vocabulary, directed = self.enquiry.library.vocabulary, self.enquiry.library.plan.directed
        border = Facts.joined(pulled)
        edges = Edges.joined([self.edges] * with_piece + [border.edges()])
        firsts = np.arange(len(edges))
        if len(border):
            _, firsts = np.unique(edges.prints(vocabulary, directed), return_index=True)
        keys = _union(*[self.keys] * with_piece, border.keys, border.far)
        labels = self._labels(pulled, with_piece=with_piece)
        graph = assemble(vocabulary, keys, labels, edges.where(firsts), directed)
        if not with_piece:
            return graph
        own_nodes = _within(self.keys, keys) & ~_within(self.old, keys)
        return replace(graph, own_nodes=own_nodes, own_edges=firsts < len(self.edges))

    def _labels(self, pulled: list[Facts], *, with_piece: bool) -> Labels:
        if not pulled:
            return self.labels
        border, keys = Facts.joined(pulled), self.keys if with_piece else pulled[0].keys
        rows, kinds = self.labels.at(keys)
        return Labels.of(np.append(keys[rows], border.far), np.append(kinds, border.far_kinds))

    def _commonest(self, found: Facts, labels: Labels, random: np.random.Generator) -> Keys:
        """The far ends of the types of edge that most near ends have."""
        rows, hashes = found.edges().types(self.enquiry.library.vocabulary, labels)
        types = np.unique(hashes, return_inverse=True)[1]
        nears = np.unique(found.keys[rows], return_inverse=True)[1]
        votes = np.bincount(distinct(types << 32 | nears) >> 32)[types]
        ends = found.far[rows[np.lexsort((random.random(len(votes)), -votes))]]
        firsts = np.sort(np.unique(ends, return_index=True)[1])
        return np.sort(ends[firsts[:_SAMPLE_FRONTIER]])


def _types(shapes: Sequence[Shape]) -> list[EdgeType]:
    return sorted(set().union(*(shape.types for shape in shapes)))


def _span(shape: Shape, exact: bool) -> int:
    """With links missing, an instance may be stretched to a path."""
    return shape.span if exact else len(shape.kinds) - 1


def _within(ordered: Keys, keys: Keys) -> Bools:
    return locate(ordered, keys) >= 0


def _union(*keys: Keys) -> Keys:
    return distinct(np.concatenate(keys))
