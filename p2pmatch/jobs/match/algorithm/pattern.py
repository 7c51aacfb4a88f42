"""A query as the search numbers and measures it.

*Parts* are the nodes, then the links. A *topic* is what a question can be about: a node's cost,
or a link seen from one of its ends. Costs are multiples of one tiny power of two, so that every
sum is exact and ties are ties on every machine.

A match is a row of keys: one for each node, one for each of its `choices`, then the bridging nodes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from p2pmatch.arrays import Bytes, Floats
from p2pmatch.errors import P2PMatchError
from p2pmatch.jobs.match.algorithm.conditions import Conditions
from p2pmatch.query.costs import blank_price
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import Link, Meets, Query, Term, null_cost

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


@dataclass(frozen=True)
class Probe(Link):
    """A question about one node: its values of an `attribute`, or else if it has a forbidden edge.

    It is searched as an absent loop, since there too a candidate is of no use until every shard
    has answered in full. Its items have no far end, and make no arcs.
    """

    attribute: str | None = None
    side: int = 0
    """1 if the forbidden edge is one that arrives."""


class Pattern:
    """Every peer derives the same numbering and scales from the query, so neither travels."""

    def __init__(
        self,
        query: Query,
        *,
        every_edge: bool = False,
        per: int | None = None,
        shown: tuple[str, ...] = (),
    ) -> None:
        self.query, self.shown = query, shown
        self.per = per
        """The node for each of whose data nodes only the cheapest match is wanted."""
        self.every_edge = every_edge or query.is_cypher
        """Each choice of edges is a match of its own."""
        self.size = len(query.nodes)
        conditions = Conditions(query)
        self.joined = conditions.joined
        """The conditions that only the join can judge."""
        self.node_terms = tuple(
            node.terms + more for node, more in zip(query.nodes, conditions.node_terms, strict=True)
        )
        self.pins = tuple(next((t for t in n if t.name == "id"), None) for n in self.node_terms)
        self.row_terms = tuple(tuple(t for t in n if t.name != "id") for n in self.node_terms)
        self.same_row = tuple(
            sum(not isinstance(term.test, Meets) for term in terms) for terms in self.row_terms
        )
        """How many of a node's first row terms are read together. The others each take any row."""
        links = (
            replace(link, terms=link.terms + more)
            for link, more in zip(query.links, conditions.link_terms, strict=True)
        )
        self.links = tuple(map(_as_searched, (*links, *_probes(query, conditions.variables))))
        read = [variable for variable in conditions.variables if variable.part == "link"]
        self.told_apart = {v.position for v in read if v.attribute is None} | {
            n
            for n, link in enumerate(self.links)
            if self.every_edge and link.max_hops == 1 and not link.absent
        }
        """The links whose edges differ even if they agree in all that is compared."""
        self.compared = {
            link: tuple(v.attribute for v in read if v.position == link and v.attribute)
            for link in sorted(self.told_apart | {variable.position for variable in read})
        }
        """The *detailed* links, of which every parallel edge is listed with these attributes."""
        apart = [set(self.compared[link]) for link in self.told_apart]
        self.telling = set.intersection(*apart) if apart else set()
        """The attributes that all of `told_apart` compare, by which most edges differ anyway."""
        self.mark_bits = 40 if self.telling else 48
        """Enough for the edges that agree in their ends, and in the `telling` attributes."""
        self.choices = (
            *(Variable("link", link) for link in self.compared),
            *(v for v in conditions.variables if v.part == "node" and v.attribute),
        )
        """What a match chooses beside its nodes: an edge by its identity, a value by its mark."""
        self.fixed = (
            {v.position for v in conditions.variables if v.part == "node"}
            | {node for n in self.compared for node in (self.links[n].source, self.links[n].target)}
            | ({per} if per is not None else set())
        )
        """The nodes that no symmetry may move, since something tells them from their likes."""
        self.chosen = self.size + len(self.choices)
        self.parts = self.size + len(self.links)
        self.topics = self.size + 2 * len(self.links)
        self.ends = tuple(self._end(n, side) for n in range(len(self.links)) for side in (0, 1))
        self.node_scales = tuple(Scale(_dearest(terms)) for terms in self.node_terms)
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
        self.tolerance = max(TOLERANCE, self.quantum * (self.parts + len(query.conditions)))

    def to_json(self) -> dict[str, Any]:
        """What a job is opened with: the query, and whatever else holders must know."""
        extras = {"every_edge": self.every_edge, "shown": list(self.shown)}
        per = {} if self.per is None else {"per": self.per}
        return query_to_json(self.query) | {k: v for k, v in extras.items() if v} | per

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Pattern":
        query = dict(document)
        every_edge, shown = bool(query.pop("every_edge", False)), query.pop("shown", ())
        per = query.pop("per", None)
        return cls(parse_query(query), every_edge=every_edge, per=per, shown=tuple(map(str, shown)))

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

    def probe(self, topic: int) -> Probe | None:
        link = self.links[self.end(topic).link] if topic >= self.size else None
        return link if isinstance(link, Probe) else None

    def lists_edges(self, topic: int) -> bool:
        return topic >= self.size and not self.probe(topic)

    def carried(self, topic: int) -> tuple[str, ...] | None:
        """The attributes that come with a topic's items, or None if they have no details."""
        if probe := self.probe(topic):
            return (probe.attribute,) if probe.attribute else None
        return self.compared.get(self.end(topic).link) if topic >= self.size else None

    def column(self, choice: Variable) -> int:
        return self.size + self.choices.index(choice)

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
    def mirrored(self) -> tuple[Variable, ...]:
        """The attributes that RETURN needs of every match, and which a mirror therefore has."""
        if not (returns := self.query.returns):
            return ()
        cut = returns.limit is not None and not returns.is_grouped
        read = (key.variable for key, _ in returns.order) if cut else returns.variables
        return tuple(v for v in read if v and v.attribute and not v.is_id)

    @cached_property
    def blanks(self) -> tuple[Floats, ...]:
        """For each node, what its row terms cost without a value."""
        return tuple(self.snap(np.array(list(map(blank_price, t)))) for t in self.row_terms)

    @cached_property
    def width(self) -> int:
        """How many keys describe a match."""
        return self.chosen + sum(link.max_hops - 1 for link in self.links)

    def bridge_columns(self, link: int) -> slice:
        start = self.chosen + sum(earlier.max_hops - 1 for earlier in self.links[:link])
        return slice(start, start + self.links[link].max_hops - 1)


def _probes(query: Query, variables: tuple[Variable, ...]) -> list[Probe]:
    forbidden = [
        Probe(n, n, terms, direction != "either", absent=True, side=int(direction == "in"))
        for n, node in enumerate(query.nodes)
        for direction, terms in ((each.direction, each.terms) for each in node.forbidden)
    ]
    return forbidden + [
        Probe(v.position, v.position, absent=True, attribute=v.attribute)
        for v in variables
        if v.part == "node" and v.attribute
    ]


def _as_searched(link: Link) -> Link:
    """An absent link is searched as the edges that would rule a match out."""
    if not link.absent:
        return link
    exact = tuple(replace(term, weight=0.0, required=True) for term in link.terms)
    return replace(link, terms=exact, max_hops=1)


def _dearest(terms: tuple[Term, ...]) -> float:
    return sum(term.weight for term in terms if not term.required)
