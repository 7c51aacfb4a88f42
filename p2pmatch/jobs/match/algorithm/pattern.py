"""A query as the search numbers and measures it.

*Parts* are the nodes, then the links. A *topic* is what a question can be about: a node's cost,
or a link seen from one of its ends. Costs are multiples of one tiny power of two, so that every
sum is exact and ties are ties on every machine.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Bytes, Floats
from p2pmatch.errors import P2PMatchError
from p2pmatch.query.costs import blank_price
from p2pmatch.query.model import Link, Query, Term, null_cost

LEVEL_BITS = 6
NOTHING = (1 << LEVEL_BITS) - 1
"""As a floor, the level that says nothing is left; as a budget, the one that asks for all."""
TOLERANCE = 2.0**-30
"""Costs closer than this, about 1e-9, may be taken as equal."""


class MemoryLimitError(P2PMatchError):
    """A search needs more memory than it may have."""


def check_memory(needed: int, allowed: int) -> None:
    if needed > allowed:
        raise MemoryLimitError(
            f"the search needs more than its limit of {allowed >> 20} MB; "
            "add terms, or lower -k or --max-cost"
        )


class Scale:
    """The coarse levels in which budgets and floors travel. Floors round down, budgets up."""

    def __init__(self, dearest: float) -> None:
        self.dearest = dearest
        self.step = 2.0 ** math.ceil(math.log2(max(dearest, 2.0**-30) / (NOTHING - 1)))
        self._values = np.append(np.arange(NOTHING) * self.step, np.inf)

    def floor_level(self, costs: Floats) -> Bytes:
        levels = np.minimum(costs / self.step, NOTHING - 1).astype(np.uint8)
        levels[costs == np.inf] = NOTHING
        return levels

    def budget_level(self, budgets: Floats) -> Bytes:
        levels: Bytes = np.minimum(np.ceil(budgets / self.step), NOTHING).astype(np.uint8)
        return levels

    def value(self, levels: Bytes) -> Floats:
        return self._values.take(levels)


@dataclass(frozen=True)
class End:
    """A link seen from one of its nodes."""

    link: int
    side: int
    """0 from the source, 1 from the target."""
    near: int
    far: int
    topic: int
    opposite: int
    """The topic of the same link seen from `far`."""


class Pattern:
    """Every peer derives the same numbering and scales from the query, so neither travels."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.size = len(query.nodes)
        self.links = tuple(map(_as_searched, query.links))
        self.pins = tuple(next((t for t in n.terms if t.name == "id"), None) for n in query.nodes)
        self.row_terms = tuple(tuple(t for t in n.terms if t.name != "id") for n in query.nodes)
        self.parts = self.size + len(self.links)
        self.topics = self.size + 2 * len(self.links)
        self.ends = tuple(self._end(n, side) for n in range(len(self.links)) for side in (0, 1))
        self.node_scales = tuple(Scale(_dearest(node.terms)) for node in query.nodes)
        self.edge_scales = tuple(Scale(_dearest(link.terms)) for link in self.links)
        self.link_scales = tuple(
            Scale(link.max_hops * (scale.dearest + 1) - 1) if link.max_hops > 1 else scale
            for link, scale in zip(self.links, self.edge_scales, strict=True)
        )
        self.ceiling = float(
            math.ceil(query.norm + sum(scale.dearest for scale in self.link_scales))
        )
        """Above the cost of every match."""
        # Floors add one value under the ceiling for each part, and must fit a float's 53 bits.
        self.quantum = 2.0 ** max(-36, math.ceil(math.log2(self.ceiling * (self.parts + 4))) - 51)
        self.tolerance = max(TOLERANCE, self.quantum * self.parts)

    def _end(self, number: int, side: int) -> End:
        nodes, first = (
            (self.links[number].source, self.links[number].target),
            self.size + 2 * number,
        )
        return End(number, side, nodes[side], nodes[1 - side], first + side, first + 1 - side)

    def end(self, topic: int) -> End:
        return self.ends[topic - self.size]

    def near(self, topic: int) -> int:
        return topic if topic < self.size else self.end(topic).near

    def scale(self, topic: int) -> Scale:
        if topic < self.size:
            return self.node_scales[topic]
        return self.link_scales[self.end(topic).link]

    def seeded_node(self, part: int) -> int:
        """The query node whose candidates a part's seeds are."""
        return part if part < self.size else self.links[part - self.size].source

    def snap(self, costs: Floats) -> Floats:
        snapped: Floats = costs * (1 / self.quantum)
        np.rint(snapped, out=snapped)
        snapped *= self.quantum
        return snapped

    def snap_one(self, cost: float) -> float:
        return cost if cost == math.inf else round(cost / self.quantum) * self.quantum

    def null(self, terms: tuple[Term, ...]) -> float:
        return self.snap_one(null_cost(terms))

    @cached_property
    def blanks(self) -> tuple[Floats, ...]:
        """For each node, what its row terms cost without a value."""
        return tuple(self.snap(np.array(list(map(blank_price, t)))) for t in self.row_terms)

    @cached_property
    def width(self) -> int:
        """The keys that describe a match: its nodes, then room for each link's bridging nodes."""
        return self.size + sum(link.max_hops - 1 for link in self.links)

    def bridge_columns(self, link: int) -> slice:
        start = self.size + sum(earlier.max_hops - 1 for earlier in self.links[:link])
        return slice(start, start + self.links[link].max_hops - 1)


def _as_searched(link: Link) -> Link:
    """An absent link is searched as the edges that would rule a match out."""
    if not link.absent:
        return link
    exact = tuple(replace(term, weight=0.0, required=True) for term in link.terms)
    return replace(link, terms=exact, max_hops=1)


def _dearest(terms: tuple[Term, ...]) -> float:
    return sum(term.weight for term in terms if not term.required)
