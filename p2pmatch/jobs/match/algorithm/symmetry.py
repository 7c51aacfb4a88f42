"""The ways in which a shape's nodes can swap places at no cost, and how to find each match once.

A `Repeat` is a part that the shape has several times, such as the arms of a star. The search asks
about its first copy alone, and the join chooses all the copies from that one's candidates. Any
other symmetry, such as a ring's rotations, is broken by an order on the data nodes' keys.

Symmetries are found by colour refinement: nodes keep one colour for as long as their neighbours'
colours cannot tell them apart, and giving one node a colour of its own forces the rest.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from p2pmatch.jobs.match.algorithm.pattern import Pattern, Probe
from p2pmatch.jobs.match.algorithm.shapes import Shape, depths, ends_by_node

_Colours = dict[int, int]


@dataclass(frozen=True)
class Repeat:
    copies: tuple[tuple[int, ...], ...]
    """Each copy's nodes, in the same order. No link joins two copies."""
    hub: int
    link: int
    """The link from the hub to the first copy's head."""

    @property
    def heads(self) -> list[int]:
        """Each copy's first node, from which its own links reach all its others."""
        return [copy[0] for copy in self.copies]

    @property
    def spares(self) -> list[int]:
        """The nodes of every copy but the first."""
        return [node for copy in self.copies[1:] for node in copy]


class Symmetry:
    """Of the mappings that differ only by a symmetry, exactly one keeps the `order` and has its
    repeats' copies in any one given sequence. There are `size` such mappings."""

    def __init__(self, pattern: Pattern, shape: Shape, anchor: int | None = None) -> None:
        """The ends of an `anchor` link stay in place, as `Pattern.fixed` do."""
        self._pattern, self._shape = pattern, shape
        self._served = ends_by_node(pattern, shape.served)
        numbers: defaultdict[Hashable, int] = defaultdict(lambda: len(numbers))
        kinds: dict[int, defaultdict[int, list[int]]] = {n: defaultdict(list) for n in shape.nodes}
        for number in (*shape.served, *shape.unserved):
            link = pattern.links[number]
            asks = (link.attribute, link.side) if isinstance(link, Probe) else None
            kind = frozenset(link.terms), link.max_hops, number in shape.served, asks
            for end in pattern.ends[2 * number : 2 * number + 2]:
                kinds[end.near][end.far].append(numbers[kind, link.directed and 1 + end.side])
        self._links = {
            near: {far: numbers[tuple(sorted(each))] for far, each in fars.items()}
            for near, fars in kinds.items()
        }
        """For each pair of nodes, a number for all that links them."""
        colours = {n: numbers[frozenset(pattern.node_terms[n])] for n in shape.nodes}
        link_ends = () if anchor is None else pattern.ends[2 * anchor : 2 * anchor + 2]
        fixed = pattern.fixed.intersection(shape.nodes) | {end.near for end in link_ends}
        self._colours = self._fixing(colours, sorted(fixed))

    @cached_property
    def repeats(self) -> list[Repeat]:
        """The largest first. None holds another's nodes, or a node that another is linked to."""
        if not _classes(self._colours):
            return []
        chosen: list[Repeat] = []
        taken: set[int] = set()
        for hub, copies in sorted([*self._twins(), *self._branches()], key=lambda r: -len(r[1])):
            nodes = {node for copy in copies for node in copy}
            if any(node in taken or taken & self._links[node].keys() for node in nodes):
                continue
            # Copies that hold the shape together leave one of them behind to do so.
            if not self._connects(set(self._shape.nodes) - taken - nodes):
                nodes, copies = nodes - set(copies[0]), copies[1:]
            if len(copies) > 1:
                link = next(end.link for end in self._served[hub] if end.far == copies[0][0])
                chosen.append(Repeat(tuple(copies), hub, link))
                taken |= nodes
        return chosen

    @cached_property
    def folded(self) -> Shape:
        """The shape with one copy of each repeat."""
        shape, links = self._shape, self._pattern.links
        spares = {node for repeat in self.repeats for node in repeat.spares}
        served, unserved = (
            tuple(n for n in each if not {links[n].source, links[n].target} & spares)
            for each in (shape.served, shape.unserved)
        )
        nodes = tuple(node for node in shape.nodes if node not in spares)
        return Shape(nodes, served, unserved, shape.penalty)

    @cached_property
    def times(self) -> dict[int, int]:
        """For each part of the folded shape that stands for several, how many."""
        times, pattern = {}, self._pattern
        for repeat in self.repeats:
            for node in repeat.copies[0]:
                times[node] = len(repeat.copies)
            for end in pattern.ends:
                if end.near in repeat.copies[0]:
                    times[pattern.size + end.link] = len(repeat.copies)
        return times

    @cached_property
    def order(self) -> list[tuple[int, int]]:
        """Pairs of nodes, of which the first must have the lower key."""
        inner = [node for r in self.repeats for copy in r.copies for node in copy[1:]]
        heads = [head for repeat in self.repeats for head in repeat.heads]
        outer = sorted({*self._shape.nodes} - {*inner, *heads}, key=lambda n: -len(self._links[n]))
        pairs, colours = [], self._colours
        for nodes, then_fixed in ((outer, heads), (inner, [])):
            for node in nodes:
                if alike := [n for n in colours if n != node and colours[n] == colours[node]]:
                    pairs += [(node, n) for n in alike if self._can_move(colours, node, n)]
                    colours = self._fixing(colours, [node])
            colours = self._fixing(colours, then_fixed) if inner else colours
        return pairs

    @property
    def size(self) -> int:
        lower = [low for low, _ in self.order]
        ordered = math.prod(1 + lower.count(node) for node in set(lower))
        return ordered * math.prod(math.factorial(len(r.copies)) for r in self.repeats)

    def are_twins(self, one: int, other: int) -> bool:
        """Whether two nodes can swap places while all the others stay."""
        swap = {one: other, other: one}
        swapped = {swap.get(far, far): kind for far, kind in self._links[one].items()}
        return self._colours[one] == self._colours[other] and swapped == self._links[other]

    def _twins(self) -> Iterator[tuple[int, list[tuple[int, ...]]]]:
        groups = defaultdict(list)
        for node, links in self._links.items():
            around = frozenset((-1 if far == node else far, kind) for far, kind in links.items())
            groups[self._colours[node], around].append(node)
        for group in groups.values():
            if len(group) > 1:
                yield self._served[group[0]][0].far, [(node,) for node in group]

    def _branches(self) -> Iterator[tuple[int, list[tuple[int, ...]]]]:
        """Copies of several nodes: the like pieces that remain without all that a hub forces."""
        for hub in self._shape.nodes:
            around = dict.fromkeys(end.far for end in self._served[hub])
            if not _classes({n: self._colours[n] for n in around if len(self._links[n]) > 1}):
                continue
            colours = self._fixing(self._colours, [hub])
            loose = {node for nodes in _classes(colours) for node in nodes}
            for head, *others in _classes({node: colours[node] for node in around}):
                piece = self._reach(head, loose)
                closed = all(loose & self._links[node].keys() <= set(piece) for node in piece)
                if len(piece) == 1 or not closed:
                    continue
                copies, fixed = [tuple(piece)], self._fixing(colours, [head])
                for other in others:
                    if not any(other in copy for copy in copies) and (
                        image := self._isomorphism(fixed, self._fixing(colours, [other]))
                    ):
                        copies.append(tuple(image[node] for node in piece))
                if len(copies) > 1:
                    yield hub, copies

    def _reach(self, start: int, among: set[int]) -> list[int]:
        return list(depths([[e for e in ends if e.far in among] for ends in self._served], start))

    def _connects(self, nodes: set[int]) -> bool:
        return len(self._reach(min(nodes), nodes)) == len(nodes)

    def _can_move(self, colours: _Colours, node: int, place: int) -> bool:
        return self.are_twins(node, place) or bool(
            self._isomorphism(self._fixing(colours, [node]), self._fixing(colours, [place]))
        )

    def _isomorphism(self, one: _Colours, other: _Colours) -> dict[int, int] | None:
        """A symmetry that takes each node to one that has its colour in `other`."""
        if sorted(one.values()) != sorted(other.values()):
            return None
        image = dict(
            zip(sorted(one, key=one.__getitem__), sorted(other, key=other.__getitem__), strict=True)
        )
        if all(
            {image[far]: kind for far, kind in links.items()} == self._links[image[node]]
            for node, links in self._links.items()
        ):
            return image
        for node, *_ in _classes(one)[:1]:
            fixed = self._fixing(one, [node])
            for place in (n for n in other if other[n] == one[node]):
                if found := self._isomorphism(fixed, self._fixing(other, [place])):
                    return found
        return None

    def _fixing(self, colours: _Colours, nodes: Iterable[int]) -> _Colours:
        """Give some nodes colours of their own, and refine. Equal histories give equal colours."""
        colours = colours | {node: hash((colours[node], n)) for n, node in enumerate(nodes)}
        count = 0
        while count < (count := len(set(colours.values()))) < len(colours):
            colours = {
                node: hash((colours[node], *sorted((k, colours[far]) for far, k in links.items())))
                for node, links in self._links.items()
            }
        return colours


def _classes(colours: _Colours) -> list[list[int]]:
    """The groups of two or more nodes with one colour."""
    groups = defaultdict(list)
    for node, colour in colours.items():
        groups[colour].append(node)
    return [group for group in groups.values() if len(group) > 1]
