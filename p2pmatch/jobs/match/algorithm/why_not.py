"""Why an expected match is not allowed, or not listed."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.graph.cells import fold, read_number, read_time
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.explain import judge
from p2pmatch.jobs.match.algorithm.pattern import TOLERANCE
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.algorithm.results import Document, Match, TermCost
from p2pmatch.query.expressions import Returns
from p2pmatch.query.model import Query

Expected: TypeAlias = Mapping[str, str | None]
"""For some query nodes an id, or None to leave the node unmatched."""
Verdict: TypeAlias = Literal[
    "listed", "tied", "outranked", "covered", "overlaps", "too-costly", "ruled-out", "undecided"
]
ObstacleKind: TypeAlias = Literal[
    "unknown-id",
    "repeated-node",
    "term",
    "link",
    "absent-link",
    "condition",
    "shared-edge",
    "disconnected",
    "no-completion",
    "missing-peer",
]


@dataclass(frozen=True)
class Obstacle(Document):
    kind: ObstacleKind
    text: str
    nodes: tuple[str, ...] = ()
    """The query nodes that it concerns."""
    link: int | None = None
    """A position among the query's links."""
    term: str | None = None


class NearMiss(NamedTuple):
    link: int
    backward: bool
    """It runs from the link's target to its source."""
    cells: dict[str, str]
    """Those that the link's terms read."""
    faults: int
    """How many of the terms rule it out. For an absent link, how many it differs in."""


@dataclass(frozen=True)
class ExpectedFacts:
    """What the peers have on the expected nodes. `match` has the other nodes as unmatched."""

    query: Query
    expected: Expected
    match: Match
    known: Collection[str]
    edges: Sequence[NearMiss]

    def obstacles(self) -> list[Obstacle]:
        """Everything about the expected nodes that no choice of the others could mend."""
        found = [*self._repeats(), *self._nodes(), *self._absent_links(), *self._missing_links()]
        whole = len(self.expected) == len(self.query.nodes)
        return found or (list(self._pieces()) if whole else [])

    def _repeats(self) -> Iterator[Obstacle]:
        takers: defaultdict[str | None, list[str]] = defaultdict(list)
        for name, node in self.expected.items():
            takers[node].append(name)
        for node, names in takers.items():
            if node is not None and len(names) > 1 and not self.query.is_cypher:
                text = f"{node} is given to {' and '.join(names)}, but a match uses a node once"
                yield Obstacle("repeated-node", text, tuple(names))

    def _nodes(self) -> Iterator[Obstacle]:
        for node in (node for node in self.query.nodes if node.name in self.expected):
            name, given = node.name, self.expected[node.name]
            if given is None:
                for term in (term for term in node.terms if term.required):
                    text = f"{name} cannot be left unmatched, since its {term.name} is required"
                    yield Obstacle("term", text, (name,), term=term.name)
                if node.required:
                    why = "the query has RETURN" if self.query.is_cypher else "a condition reads it"
                    yield Obstacle("term", f"{name} cannot be left unmatched, since {why}", (name,))
            elif given not in self.known:
                text = f"no peer that answered knows the id {given!r}, given for {name}"
                yield Obstacle("unknown-id", text, (name,))
            else:
                for cost in _unmet(self.match.details[name].terms):
                    text = f"{given} cannot be {name}: {_requires(cost)}"
                    yield Obstacle("term", text, (name,), term=cost.name)

    def _absent_links(self) -> Iterator[Obstacle]:
        for number, link in enumerate(self.query.links):
            if link.absent and (edge := self._nearest(number)) and not edge.faults:
                text = f"{self._name(number)} must be absent, but there is {self._edge(edge)}"
                yield Obstacle("absent-link", text, self._ends(number), number)

    def _missing_links(self) -> Iterator[Obstacle]:
        missing = [
            number
            for number, link in enumerate(self.match.links)
            if link.state == "missing" and {link.source, link.target} <= self.expected.keys()
        ]
        allowed = self.query.max_missing
        for number in missing:
            required = self.query.links[number].required
            strangers = {self.expected[end] for end in self._ends(number)} - {None, *self.known}
            if (required or len(missing) > allowed) and not strangers:
                reason, term = self._why_missing(number)
                rule = f"; {len(missing)} links are missing, and max_missing is {allowed}"
                rule = "" if not allowed else "; the link is required" if required else rule
                text = f"{self._name(number)} is not served: {reason}{rule}"
                yield Obstacle("link", text, self._ends(number), number, term)

    def _why_missing(self, number: int) -> tuple[str, str | None]:
        link, ends = self.query.links[number], self._ends(number)
        if unmatched := [name for name in ends if self.expected[name] is None]:
            return f"{unmatched[0]} is unmatched", None
        if edge := self._nearest(number):
            unmet = _unmet(judge(link.terms, [edge.cells])[0])
            reasons = " and ".join(map(_requires, unmet))
            return f"there is {self._edge(edge)}, but {reasons}", unmet[0].name if unmet else None
        source, target = (self.expected[name] for name in ends)
        way = f"path of up to {link.max_hops} fitting edges" if link.max_hops > 1 else "edge"
        if not link.directed:
            return f"no {way} joins {source} and {target}", None
        turned = any(edge.link == number for edge in self.edges)
        return (
            f"no {way} runs from {source} to {target}" + turned * ", only an edge the other way",
            None,
        )

    def _pieces(self) -> Iterator[Obstacle]:
        matched = [name for name, node in self.expected.items() if node is not None]
        served = [{link.source, link.target} for link in self.match.links if link.state == "served"]
        reached = set(matched[:1])
        while crossing := [pair for pair in served if pair & reached and pair - reached]:
            reached.update(*crossing)
        if apart := tuple(name for name in matched if name not in reached):
            text = f"no served links join {', '.join(apart)} to {matched[0]}; a match is one piece"
            yield Obstacle("disconnected", text, apart)

    def _nearest(self, number: int) -> NearMiss | None:
        either_way = not self.query.links[number].directed
        edges = (e for e in self.edges if e.link == number and (either_way or not e.backward))
        return min(edges, key=lambda edge: edge.faults, default=None)

    def _ends(self, number: int) -> tuple[str, str]:
        return self.match.links[number].source, self.match.links[number].target

    def _name(self, number: int) -> str:
        return link_name(self.query, number)

    def _edge(self, edge: NearMiss) -> str:
        ids = [self.expected[name] for name in self._ends(edge.link)]
        return f"an edge from {ids[edge.backward]} to {ids[not edge.backward]}"


def link_name(query: Query, number: int) -> str:
    link = query.links[number]
    arrow = "->" if link.directed else "--"
    return f"{query.nodes[link.source].name}{arrow}{query.nodes[link.target].name}"


def _unmet(terms: Sequence[TermCost]) -> list[TermCost]:
    return [term for term in terms if term.cost == math.inf]


def _requires(term: TermCost) -> str:
    found = "it has none" if term.found is None else f"it is {term.found}"
    return f"its {term.name} must be {term.wanted}, and {found}"


class Place(NamedTuple):
    verdict: Verdict
    rank: int | None
    summary: str


def place_of(
    match: Match, listed: Sequence[Match], goal: Goal, floor: float | None, per: str | None = None
) -> Place:
    """Where an allowed match stands. `floor` is that of a search that was stopped."""
    costs, nodes = f"It costs {match.cost:.4g}", _ids(match)
    for rank, other in enumerate(listed, 1):
        if other.nodes == match.nodes:
            return Place("listed", rank, f"{costs}, and is listed as match {rank}.")
    if place := over_limit(match, goal):
        return place
    for rank, other in enumerate(listed, 1):
        if other.cost > match.cost + TOLERANCE:
            break
        rival = f"{costs}, but match {rank} costs {other.cost:.4g} and"
        if per is not None and other.nodes[per] == match.nodes[per]:
            same = f"also has {per}={match.nodes[per]}; --per keeps one match for each"
            return Place("covered", rank, f"{rival} {same}.")
        if goal.distinct == "sets" and nodes <= _ids(other):
            advice = "--distinct mappings lists every assignment"
            return Place("covered", rank, f"{rival} has all its nodes; {advice}.")
        if goal.distinct == "disjoint" and (shared := nodes & _ids(other)):
            return Place("overlaps", rank, f"{rival} also uses {', '.join(sorted(shared))}.")
    if len(listed) == goal.k and (gap := match.cost - listed[-1].cost) >= -TOLERANCE:
        if gap <= TOLERANCE:
            return Place("tied", None, f"{costs}, as does the last one listed; raise -k.")
        last = f"the last one listed, at {listed[-1].cost:.4g}"
        return Place("outranked", None, f"{costs}, which is {gap:.4g} more than {last}; raise -k.")
    cause = "the data or the peers have changed since the search"
    if floor is not None:
        cause = f"the search ended unproven, with its floor at {floor:.4g}"
    return Place("undecided", None, f"{costs} and belongs in the list, but {cause}.")


def over_limit(match: Match, goal: Goal) -> Place | None:
    if goal.max_cost is None or match.cost <= goal.max_cost + TOLERANCE:
        return None
    over = f"It costs {match.cost:.4g}, over the limit of {goal.max_cost:.4g}."
    return Place("too-costly", None, over)


def place_of_row(
    returns: Returns, own: Sequence[Sequence[object]], rows: Sequence[Sequence[object]]
) -> Place:
    """Where Cypher's `rows`, cut by LIMIT, have one of a match's `own` rows, or its group."""
    plain = [(n, x.variable) for n, x in enumerate(returns.outputs) if not x.aggregate]

    def group(row: Sequence[object]) -> tuple[object, ...]:
        return tuple(row[n] if v and v.is_id else _as_grouped(row[n]) for n, v in plain)

    wanted = set(map(group, own))
    for rank, row in enumerate(rows, 1):
        if group(row) in wanted:
            return Place("listed", rank, f"It is a match, and row {rank} stands for it.")
    cut = f"It is a match, but LIMIT {returns.limit} cuts off its row; raise LIMIT."
    return Place("outranked", None, cut)


def _as_grouped(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    return next((x for x in (read_number(cell), read_time(cell)) if not math.isnan(x)), fold(cell))


def _ids(match: Match) -> set[str]:
    return {node for node in match.nodes.values() if node is not None}


def keys_with_gaps(ids: Sequence[str | None]) -> Keys:
    """0 stands for no node."""
    keys = keys_of([name or "" for name in ids])
    keys[[not name for name in ids]] = 0
    return keys


def edges_between(pricing: Pricing, keys: Keys) -> Iterator[NearMiss]:
    """For each link and direction, the edge with the fewest faults."""
    segment = pricing.segment
    nodes = segment.find(keys)
    for number, link in enumerate(pricing.pattern.links):
        source, target = nodes[[link.source, link.target]].tolist()
        if min(source, target) < 0:
            continue
        read = {name for term in link.terms for name in term.attributes}
        for backward, (near, far) in enumerate([(source, target), (target, source)]):
            edges = np.arange(*segment.out_starts[near : near + 2])
            edges = edges[segment.target[edges] == far]
            if not len(edges):
                continue
            faults = np.zeros(len(edges), np.int64)
            for prices in pricing.edge_prices(number):
                faults += np.isinf(prices.filled.take(prices.codes[edges]))
            cells = segment.edge(int(edges[faults.argmin()]))
            cells = {name: cell for name, cell in cells.items() if name in read}
            yield NearMiss(number, bool(backward), cells, int(faults.min()))
