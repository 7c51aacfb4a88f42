"""A motif: a small connected graph whose nodes and links each have one kind.

The kind "" is "no label". A kind that begins with a space belongs to a *block*: an instance that
an earlier round folded into one node (see `hierarchy`). No label can begin so, as all are trimmed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, TypeAlias

import msgspec

from p2pmatch.query.model import Equals, Link, Node, Query, Term

MotifLink: TypeAlias = tuple[int, int, str]
"""A link of a motif: source, target and kind."""
EdgeType: TypeAlias = tuple[str, str, str]
"""The kinds of an edge's source, of the edge, and of its target."""
_MOST_PLACINGS = 2000


def block_kind(layer: int, orbit: int, kind: str) -> str:
    return f" {layer} {orbit} {plain_kind(kind)}"


def block_of(kind: str) -> tuple[int, int] | None:
    """The layer and orbit that `block_kind` was given."""
    if not kind.startswith(" "):
        return None
    _, layer, orbit, _ = kind.split(" ", 3)
    return int(layer), int(orbit)


def plain_kind(kind: str) -> str:
    return kind.split(" ", 3)[3] if kind.startswith(" ") else kind


class Motif(msgspec.Struct, array_like=True, frozen=True, order=True, dict=True):
    """Messages and stored notes hold it as the list of these fields."""

    kinds: tuple[str, ...]
    links: tuple[MotifLink, ...]
    directed: bool

    def link(self, source: int, target: int, kind: str) -> MotifLink:
        ordered = self.directed or source <= target
        return (source, target, kind) if ordered else (target, source, kind)

    def plus(self, kinds: Iterable[str], links: Iterable[MotifLink]) -> "Motif":
        added = (self.link(*link) for link in links)
        return Motif((*self.kinds, *kinds), (*self.links, *added), self.directed)

    def without(self, links: Sequence[MotifLink]) -> "Motif":
        return Motif(
            self.kinds, tuple(own for own in self.links if own not in links), self.directed
        )

    @cached_property
    def units(self) -> list[int]:
        """For each node the first node of its block, or itself."""
        return _components(len(self.kinds), [link for link in self.links if block_of(link[2])])

    @cached_property
    def outer_links(self) -> list[MotifLink]:
        """The links that no block holds."""
        return [link for link in self.links if not block_of(link[2])]

    @cached_property
    def size(self) -> int:
        """Nodes plus links, where a block is one node."""
        return len(set(self.units)) + len(self.outer_links)

    @property
    def connected(self) -> bool:
        return not any(_components(len(self.kinds), self.links))

    @property
    def all_kinds(self) -> list[str]:
        """Of its nodes and links, each once, in order."""
        return sorted({*self.kinds, *(kind for _, _, kind in self.links)})

    @property
    def types(self) -> set[EdgeType]:
        """Of its links, in the graph as it is stored."""
        kinds = list(map(plain_kind, self.kinds))
        return {(kinds[a], plain_kind(kind), kinds[b]) for a, b, kind in self.links}

    @cached_property
    def span(self) -> int:
        """How many steps of a breadth-first walk it may take from one link to see all."""

        def steps(start: MotifLink) -> int:
            reached, left, count = set(start[:2]), self.without([start]).links, 0
            while left:
                seen = [link for link in left if reached.intersection(link[:2])]
                reached.update(*(link[:2] for link in seen))
                left, count = tuple(link for link in left if link not in seen), count + 1
            return count

        return max(map(steps, self.links))

    def lies_within(self, other: "Motif") -> bool:
        """Whether it is a subgraph of the other. If that is hard to tell, it is taken not to be."""
        order, links = self._walk()[0], set(other.links)

        def placings(placed: dict[int, int]) -> Iterator[bool]:
            yield len(placed) == len(order)
            node = order[len(placed)]
            own = [link for link in self.links if node in link[:2]]
            for place, kind in enumerate(other.kinds):
                if kind == self.kinds[node] and place not in placed.values():
                    tried = placed | {node: place}
                    due = ((a, b, k) for a, b, k in own if a in tried and b in tried)
                    if all(other.link(tried[a], tried[b], k) in links for a, b, k in due):
                        yield from placings(tried)

        fits = self.size <= other.size and len(self.kinds) <= len(other.kinds)
        return fits and any(islice(placings({}), _MOST_PLACINGS))

    def canonical(self) -> tuple["Motif", list[int]]:
        """The form that isomorphic motifs share, and which node of this one each of its nodes is.

        Colour refinement without backtracking. On the rare regular graphs that defeat it one
        motif gets two forms, which costs a place in the beam and nothing else.
        """
        colours = self._colours
        while len(set(colours)) < len(colours):
            tied = min(colour for colour in colours if colours.count(colour) > 1)
            first = colours.index(tied)
            colours = self._refine([(c, node != first) for node, c in enumerate(colours)])
        order = sorted(range(len(colours)), key=colours.__getitem__)
        links = sorted(self.link(colours[a], colours[b], kind) for a, b, kind in self.links)
        return Motif(tuple(self.kinds[node] for node in order), tuple(links), self.directed), order

    @property
    def orbits(self) -> list[int]:
        """For each node the first that looks the same from everywhere in the motif."""
        return [self._colours.index(colour) for colour in self._colours]

    @cached_property
    def twins(self) -> list[int]:
        """For each node the first with its kind and its very neighbours: the two can swap."""
        marks = list(zip(self.kinds, map(sorted, self.around), strict=True))
        return [marks.index(mark) for mark in marks]

    @cached_property
    def around(self) -> list[list[tuple[int, bool, str]]]:
        """For each node its (neighbour, whether the link comes in, kind)."""
        around: list[list[tuple[int, bool, str]]] = [[] for _ in self.kinds]
        for source, target, kind in self.links:
            around[source].append((target, False, kind))
            around[target].append((source, self.directed, kind))
        return around

    @cached_property
    def _colours(self) -> list[int]:
        looped = [
            sorted(k for a, b, k in self.links if a == b == n) for n in range(len(self.kinds))
        ]
        return self._refine(list(zip(self.kinds, map(tuple, looped), strict=True)))

    def _refine(self, marks: Sequence[Any]) -> list[int]:
        count = 0
        while True:
            ranks = {mark: rank for rank, mark in enumerate(sorted(set(marks)))}
            colours = [ranks[mark] for mark in marks]
            if len(ranks) in (count, len(marks)):
                return colours
            count = len(ranks)
            marks = [
                (colour, *sorted((colours[other], inward, kind) for other, inward, kind in near))
                for colour, near in zip(colours, self.around, strict=True)
            ]

    def to_query(
        self, node_attribute: str, edge_attribute: str, spellings: Mapping[str, str]
    ) -> Query:
        """With blocks written out, and nodes in the order of a walk, which reads best."""

        def terms(attribute: str, kind: str) -> tuple[Term, ...]:
            label = plain_kind(kind)
            return (Term(attribute, Equals((spellings.get(label, label),))),) if label else ()

        order, walked = self._walk()
        nodes = (
            Node(_node_name(place), terms(node_attribute, self.kinds[node]))
            for place, node in enumerate(order)
        )
        links = (
            Link(order.index(a), order.index(b), terms(edge_attribute, kind), self.directed)
            for a, b, kind in walked
        )
        return Query(tuple(nodes), tuple(links))

    def _walk(self) -> tuple[list[int], list[MotifLink]]:
        """Links depth first from a node with fewest, and nodes as those links mention them."""
        ranks = [(len(near), all(inward for _, inward, _ in near)) for near in self.around]
        walked: list[MotifLink] = []
        path, left = [ranks.index(min(ranks))], list(self.links)
        while path:
            link = next((link for link in left if path[-1] in link[:2]), None)
            if link is None:
                path.pop()
                continue
            left.remove(link)
            other = link[0] + link[1] - path[-1]
            walked.append(link if self.directed else (path[-1], other, link[2]))
            path.append(other)
        return list(dict.fromkeys(node for link in walked for node in link[:2])), walked


def _components(count: int, links: Sequence[MotifLink]) -> list[int]:
    """For each node the first one that these links join it to."""
    firsts = list(range(count))
    for source, target, _ in links:
        low, high = sorted((firsts[source], firsts[target]))
        firsts = [low if first == high else first for first in firsts]
    return firsts


def _node_name(place: int) -> str:
    return chr(ord("a") + place % 26) + str(place // 26 or "")
