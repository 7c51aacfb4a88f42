"""A piece with as much of its border as the work at hand needs, pulled from the other pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, locate
from p2pmatch.mining.subdue.graph import Graph, scramble
from p2pmatch.mining.subdue.hierarchy import compress
from p2pmatch.mining.subdue.pieces import Edges, assemble
from p2pmatch.mining.subdue.shape import Shape, plain_kind
from p2pmatch.protocol.discovery.enquiry import Enquiry
from p2pmatch.protocol.discovery.facts import Facts

# A sample of the border only has to show which shapes are there, so its size is fixed.
_SAMPLE_EDGES = 6000
_SAMPLE_FRONTIER = 192
_SAMPLE_HOPS = 8
_EDGES_PER_MESSAGE = 1 << 21


@dataclass(frozen=True, eq=False)
class View:
    enquiry: Enquiry
    position: int
    keys: Keys
    """The nodes that the piece mentions."""
    census: Facts
    """Their kinds, from every piece that mentions them."""
    edges: Edges
    """Distinct, and without those that an earlier piece holds too."""

    @classmethod
    async def of(cls, enquiry: Enquiry, position: int) -> "View":
        library, compute = enquiry.library, enquiry.roster.endpoint.compute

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
        census = await enquiry.ask("kinds", keys, len(library.plan.places), True)
        old = distinct(census.keys[census.numbers < position])
        doubtful = await compute(lambda: _within(old, edges.source) & _within(old, edges.target))
        sources = distinct(edges.source[doubtful])
        repeats = await enquiry.ask("repeats", prints[doubtful], position, sources=sources)
        new = ~_within(distinct(repeats.keys), prints)
        return cls(enquiry, position, keys, census, edges.where(new))

    @property
    def shared(self) -> Keys:
        """The nodes that another piece mentions too."""
        return distinct(self.census.keys[self.census.numbers != self.position])

    @property
    def relabels(self) -> bool:
        """Whether it gives a new kind to a node that a stored summary took for something else."""
        stored = self.census.numbers < self.enquiry.library.plan.recalled
        old = self.census.where(stored)
        own = self.census.where((self.census.numbers == self.position) & (self.census.kinds > 0))
        own = own.where(_within(distinct(old.keys), own.keys))
        return not np.isin(own.keys + scramble(own.kinds), old.keys + scramble(old.kinds)).all()

    async def alone(self) -> Graph:
        return await self._graph(self.keys, [self.census], [self.edges], owned=True)

    async def sample(self, seeds: Keys, random: np.random.Generator) -> Graph:
        """The surroundings of these nodes in all pieces, followed along the commonest edges."""
        everywhere = len(self.enquiry.library.plan.places)
        keys = frontier = expanded = distinct(seeds)
        labels = [self.census.where(_within(keys, self.census.keys))]
        edges: list[Edges] = [self.edges.where(np.arange(0))]
        for _ in range(_SAMPLE_HOPS):
            if not len(frontier) or sum(map(len, edges)) > _SAMPLE_EDGES:
                break
            found = await self.enquiry.ask("edges", frontier, everywhere, None, _SAMPLE_EDGES // 4)
            new = _beyond(keys, found.far)
            labels.append(await self._kinds(new))
            keys = _union(keys, new)
            edges.append(_edges_of(found))
            onward = found.where(~_within(expanded, found.far))
            frontier = self._commonest(onward, Facts.joined(labels), random)
            expanded = _union(expanded, frontier)
        return await self._graph(keys, labels, edges, owned=False)

    async def reach(self, shapes: Sequence[Shape], room: int, exact: bool) -> tuple[Graph, bool]:
        """With all that earlier pieces could add to an instance; or not all, past `room` edges."""
        names = sorted({plain_kind(kind) for shape in shapes for _, _, kind in shape.links})
        keys, labels, edges = self.keys, [self.census], [self.edges]
        ends = self.edges.where(self._named(self.edges.kind, names) | (not exact))
        frontier = _union(ends.source, ends.target)
        frontier = frontier[_within(self._old(), frontier)]
        expanded, complete = frontier, True
        for _ in range(max(_span(shape, exact) for shape in shapes)):
            if exact:
                frontier = self._of_use(frontier, Facts.joined(labels), shapes)
            if not len(frontier) or room <= 0:
                complete &= not len(frontier)
                break
            asked = names if exact else None, min(room, _EDGES_PER_MESSAGE)
            found = await self.enquiry.ask("edges", frontier, self.position, *asked)
            complete &= not found.cut and len(found.keys) <= room
            found = found.where(np.arange(min(room, len(found.keys))))
            room -= len(found.keys)
            new = _beyond(keys, found.far)
            labels.append(await self._kinds(new))
            keys, frontier = _union(keys, new), _beyond(expanded, found.far)
            expanded = _union(expanded, frontier)
            edges.append(_edges_of(found))
        return await self._graph(keys, labels, edges, owned=True), complete

    async def taken(self, graph: Graph, shapes: Sequence[Shape]) -> Ints:
        """For each node a bit for each shape: whether an earlier piece has it in an instance."""
        asked = graph.keys[~_within(_beyond(self._old(), self.keys), graph.keys)]
        packed = [shape.pack() for shape in shapes]
        found = await self.enquiry.ask("taken", asked, self.position, packed)
        bits = np.zeros(graph.size, np.int64)
        np.bitwise_or.at(bits, graph.keys.searchsorted(found.keys), found.numbers)
        return bits

    async def _kinds(self, keys: Keys) -> Facts:
        known = _within(self.keys, keys)
        everywhere = len(self.enquiry.library.plan.places)
        told = await self.enquiry.ask("kinds", keys[~known], everywhere, False)
        return Facts.joined([told, self.census.where(_within(keys[known], self.census.keys))])

    async def _graph(
        self, keys: Keys, labels: list[Facts], parts: list[Edges], *, owned: bool
    ) -> Graph:
        """If `owned`, the first of `parts` is the piece's own, and the rest is border."""
        library, compute = self.enquiry.library, self.enquiry.roster.endpoint.compute
        plan, vocabulary = library.plan, library.vocabulary

        def build() -> Graph:
            edges, facts = Edges.joined(parts), Facts.joined(labels)
            firsts = np.arange(len(edges))
            if len(parts) > 1:
                _, firsts = np.unique(edges.prints(vocabulary, plan.directed), return_index=True)
            kinds = facts.keys, facts.kinds
            graph = assemble(vocabulary, keys, kinds, edges.where(firsts), plan.directed)
            own_nodes = _within(_beyond(self._old(), self.keys), keys)
            return (
                replace(graph, own_nodes=own_nodes, own_edges=firsts < len(parts[0]))
                if owned
                else graph
            )

        graph = await compute(build)
        for layer, shape in enumerate(plan.layers):
            found = await self.enquiry.ask("roles", keys, len(plan.places), layer)
            instance, role = np.full((2, len(keys)), -1)
            nodes = keys.searchsorted(found.keys)
            instance[nodes], role[nodes] = np.divmod(found.numbers, len(shape.kinds))
            graph = await compute(partial(compress, graph, layer, shape, instance, role))
        return graph

    def _old(self) -> Keys:
        return distinct(self.census.keys[self.census.numbers < self.position])

    def _named(self, kinds: Ints, names: Sequence[str]) -> Bools:
        known = self.enquiry.library.vocabulary.names
        return np.isin(kinds, [code for code in distinct(kinds).tolist() if known[code] in names])

    def _of_use(self, nodes: Keys, labels: Facts, shapes: Sequence[Shape]) -> Keys:
        """Those that have a kind that one of the shapes needs."""
        names = sorted({plain_kind(kind) for shape in shapes for kind in shape.kinds})
        useful = _within(distinct(labels.keys[self._named(labels.kinds, names)]), nodes)
        if "" in names:
            useful |= ~_within(distinct(labels.keys[labels.kinds > 0]), nodes)
        return nodes[useful]

    def _commonest(self, found: Facts, labels: Facts, random: np.random.Generator) -> Keys:
        """The far ends of the types of edge that most near ends have."""
        vocabulary, keys = self.enquiry.library.vocabulary, distinct(labels.keys)
        looks = np.zeros(len(keys) + 1, np.uint64)
        np.maximum.at(looks, keys.searchsorted(labels.keys), vocabulary.hashes(labels.kinds))
        near, far = looks[locate(keys, found.keys)], looks[locate(keys, found.far)]
        marks = scramble(scramble(near) + far) + vocabulary.hashes(found.kinds)
        _, types = np.unique(marks + found.numbers.astype(np.uint64), return_inverse=True)
        nears = np.unique(found.keys, return_inverse=True)[1]
        votes = np.bincount(distinct(types << 32 | nears) >> 32)[types]
        ends = found.far[np.lexsort((random.random(len(votes)), -votes))]
        firsts = np.sort(np.unique(ends, return_index=True)[1])
        return np.sort(ends[firsts[:_SAMPLE_FRONTIER]])


def _span(shape: Shape, exact: bool) -> int:
    """Hops from any node of an instance within which all of its links start."""
    if not exact:
        return len(shape.kinds) - 1
    return max(shape.hops_to_all_links(node) for node in range(len(shape.kinds)))


def _edges_of(found: Facts) -> Edges:
    ends = found.keys, found.far
    source, target = np.where(found.numbers > 0, ends[::-1], ends)
    return Edges(source, target, found.kinds)


def _within(ordered: Keys, keys: Keys) -> Bools:
    return locate(ordered, keys) >= 0


def _beyond(ordered: Keys, keys: Keys) -> Keys:
    """The distinct keys that `ordered` lacks."""
    keys = distinct(keys)
    return keys[~_within(ordered, keys)]


def _union(*keys: Keys) -> Keys:
    return distinct(np.concatenate(keys))
