"""Answers questions from one shard. It keeps no state that a reply depends on.

So a question can be repeated, or put to a replica, at any time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from threading import Lock

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import (
    Bools,
    Bytes,
    Floats,
    Ints,
    Keys,
    blocks,
    distinct,
    group_starts,
    run_heads,
    spans,
)
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.match.algorithm.details import Details
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, End, Pattern, Probe, Scale
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.jobs.match.algorithm.profile import Profile
from p2pmatch.jobs.match.algorithm.questions import Answer, Question, Reply, Request
from p2pmatch.jobs.match.algorithm.seeds import SeedList, sample_link
from p2pmatch.query.values import Values
from p2pmatch.query.windows import DATE, OTHER, Span

_NO_KEYS: Keys = np.empty(0, np.uint64)
_EDGES_AT_ONCE = 1 << 16
_BYTES_AN_ITEM = 1024
"""Of a query's memory, for each item of a reply. Several may be made, packed and read at once."""


class Survey(Struct, array_like=True, frozen=True):
    """What one shard can offer a pattern."""

    nodes: int
    profiles: list[list[Profile]]
    """For each part; a node whose rows are ragged has a further one for each term as its lead."""
    barren: list[int]
    """The parts about which it is pointless to ask."""


@dataclass(frozen=True)
class _Items:
    asked: Ints
    near: Keys
    far: Keys
    costs: Floats
    details: Details | None = None


class Holder:
    """Lists all that is within a question's budget, and puts a true floor under the rest.

    Once a reply is as large as the query's memory allows, the floor for the keys left is 0.
    """

    def __init__(
        self, pattern: Pattern, pricings: Sequence[Pricing], memory: int = 1 << 30
    ) -> None:
        self.pattern, self.pricings = pattern, pricings
        self._most_items = memory // _BYTES_AN_ITEM
        self._seed_lists: dict[tuple[int, int], SeedList] = {}
        # A peer may answer several searchers on several threads, and seed lists grow.
        self._turn = Lock()

    @classmethod
    def of(cls, pattern: Pattern, shard: Shard, memory: int = 1 << 30) -> "Holder":
        # Replicas must list tied seeds in one order, whatever order their data came in.
        segments = sorted(shard.segments, key=lambda segment: segment.digest) or [shard.merged]
        return cls(pattern, [Pricing(pattern, segment) for segment in segments], memory)

    def survey(self) -> Survey:
        with self._turn:
            return self._survey()

    def reply(self, request: Request) -> Reply:
        with self._turn:
            seeds = [self._seed_list(q.part, q.lead).page(q, request.share) for q in request.seeds]
        answers, room = [], self._most_items
        for question in request.questions:
            answers.append(self._answer(question, request, room))
            room -= len(answers[-1].asked)
        return Reply(answers, seeds)

    def _survey(self) -> Survey:
        pattern = self.pattern
        profiles, barren = [], []
        for node, terms in enumerate(pattern.row_terms):
            profiles.append([self._seed_list(node, 0).profile()])
            if any(pricing.is_ragged(node) for pricing in self.pricings):
                leads = range(1, len(terms) + 1)
                profiles[-1] += [SeedList(self.pricings, node, lead).profile() for lead in leads]
            if not (pattern.pins[node] or self._has_values(node)):
                barren.append(node)
        sampled = {link.terms: number for number, link in enumerate(pattern.links)}
        samples = {terms: sample_link(self.pricings, number) for terms, number in sampled.items()}
        for number, link in enumerate(pattern.links):
            profiles.append([samples[link.terms]])
            if attribute := isinstance(link, Probe) and link.attribute:
                has = any(attribute in ("id", *p.segment.node_columns) for p in self.pricings)
            else:
                has = samples[link.terms].least < np.inf
            if not has:
                barren.append(pattern.size + number)
        return Survey(sum(p.segment.node_count for p in self.pricings), profiles, barren)

    def _has_values(self, node: int) -> bool:
        tables = (prices.table for p in self.pricings for prices in p.row_prices(node))
        return any(not np.isnan(table).all() for table in tables)

    def _seed_list(self, part: int, lead: int) -> SeedList:
        if (part, lead) not in self._seed_lists:
            self._seed_lists[part, lead] = SeedList(self.pricings, part, lead)
        return self._seed_lists[part, lead]

    def _answer(self, question: Question, request: Request, room: int) -> Answer:
        pattern, topic = self.pattern, question.topic
        ranges = [
            (pricing, *key_ranges(pricing.segment.keys, question.keys, request.key_bits))
            for pricing in self.pricings
        ]
        if topic < pattern.size:
            items = _joined([self._rows(pricing, question, *span) for pricing, *span in ranges])
            return _within_budget(items, question.budgets, pattern.node_scales[topic], 0)
        end = pattern.end(topic)
        if pattern.probe(topic):
            items = _joined([self._probed(pricing, question, *span) for pricing, *span in ranges])
            whole = np.full(len(question.keys), NOTHING, np.uint8)
            return _within_budget(items, whole, pattern.scale(topic), 0)
        fan_out = request.fan_out if pattern.links[end.link].max_hops == 1 else 0
        degrees = reduce(np.add, (pricing.degrees(end, *span) for pricing, *span in ranges))
        unlisted = np.zeros(len(question.keys), np.uint8)
        pieces = [_Items(np.empty(0, np.intp), _NO_KEYS, _NO_KEYS, np.empty(0))]
        for block in blocks(degrees, _EDGES_AT_ONCE):
            if room < 0:
                break
            windows = None if question.windows is None else question.windows[block]
            items = _joined(
                [self._edges(p, end, windows, a[block], b[block]) for p, a, b in ranges]
            )
            scale = pattern.edge_scales[end.link]
            answer = _within_budget(items, question.budgets[block], scale, fan_out)
            if len(answer.unlisted) == len(unlisted):
                return answer
            unlisted[block], room = answer.unlisted, room - len(answer.asked)
            listed = answer.near, answer.far, answer.costs, answer.details
            pieces.append(_Items(answer.asked + block.start, *listed))
        return Answer(unlisted, *vars(_joined(pieces[1:] or pieces)).values())

    def _rows(self, pricing: Pricing, question: Question, starts: Ints, stops: Ints) -> _Items:
        segment, node = pricing.segment, question.topic
        asked, rows = spans(segment.row_starts[starts], segment.row_starts[stops])
        nodes = segment.row_node[rows]
        by_term = question.by_term
        costs = pricing.term_costs(node, rows) if by_term else pricing.row_costs(node, rows)
        if (pins := pricing.pin_costs(node)) is not None:
            # An id has a cost even without a row, so each node also gets a row of blanks.
            also_asked, also_nodes = spans(starts, stops)
            asked, nodes = np.append(asked, also_asked), np.append(nodes, also_nodes)
            blanks = self.pattern.blanks[node]
            if by_term:
                costs = np.vstack([costs, np.tile(blanks, (len(also_nodes), 1))])
                costs = np.column_stack([costs, pins[nodes]])
            else:
                costs = np.append(costs, np.full(len(also_nodes), blanks.sum())) + pins[nodes]
        return _Items(asked, segment.keys[nodes], _NO_KEYS, costs)

    def _edges(
        self, pricing: Pricing, end: End, windows: Floats | None, starts: Ints, stops: Ints
    ) -> _Items:
        keys = pricing.segment.keys
        asked, edges, near, far = pricing.edges_at(end, starts, stops)
        costs = pricing.edge_costs(end.link, edges)
        if end.near == end.far and self.pattern.links[end.link].max_hops == 1:
            costs[near != far] = np.inf
        usable = np.flatnonzero(costs < np.inf)
        if windows is not None:
            for number, name in enumerate(self.pattern.compared[end.link]):
                values = Values.of_column(pricing.segment.edge_columns.get(name), edges[usable])
                usable = usable[_inside(values, windows[:, number], asked[usable])]
        near, details = near[usable], None
        if end.link in self.pattern.compared:
            details = pricing.details(end.link, edges[usable], near)
        return _Items(asked[usable], keys[near], keys[far[usable]], costs[usable], details)

    def _probed(self, pricing: Pricing, question: Question, starts: Ints, stops: Ints) -> _Items:
        probe, keys = self.pattern.probe(question.topic), pricing.segment.keys
        assert probe
        if probe.attribute:
            asked, nodes, values = pricing.values_at(probe.attribute, starts, stops)
            details = Details.of_values(len(asked), values)
            return _Items(asked, keys[nodes], _NO_KEYS, np.zeros(len(asked)), details)
        link = self.pattern.end(question.topic).link
        end = self.pattern.ends[2 * link + probe.side]
        asked, edges, near, _ = pricing.edges_at(end, starts, stops)
        # A floor cannot say so, since the edge may be a stranger's with the same short key.
        met = distinct((asked << 32 | near)[pricing.edge_costs(link, edges) < np.inf])
        return _Items(met >> 32, keys[met & 0xFFFFFFFF], _NO_KEYS, np.zeros(len(met)))


def _inside(values: Values, windows: Floats, asked: Ints) -> Bools:
    span = Span.of(values)
    low, high = windows[asked, np.minimum(span.kind, DATE)].T
    inside: Bools = (span.kind == OTHER) | ((low <= span.low) & (span.low <= high))
    return inside


def key_ranges(ordered: Keys, keys: Keys, bits: int) -> tuple[Ints, Ints]:
    """For each key, the positions in `ordered` of all keys that begin with the same bits."""
    tail = np.uint64((1 << (64 - bits)) - 1)
    return ordered.searchsorted(keys & ~tail), ordered.searchsorted(keys | tail, "right")


def _joined(pieces: list[_Items]) -> _Items:
    if len(pieces) == 1:
        return pieces[0]
    *arrays, details = zip(*(vars(piece).values() for piece in pieces), strict=True)
    asked, near, far, costs = map(np.concatenate, arrays)
    return _Items(asked, near, far, costs, details[0] and Details.concatenate(details))


def _within_budget(items: _Items, budgets: Bytes, scale: Scale, fan_out: int) -> Answer:
    floors = items.costs
    if floors.ndim > 1:
        # Any one cheap term of a row can lower the cost of another row that borrows it.
        floors = np.fmin.reduce(floors, axis=1, initial=np.inf)
    within = floors < scale.value(budgets)[items.asked]
    listed = _in_order(items, np.flatnonzero(within))
    if fan_out and len(listed) > fan_out:
        starts = group_starts(items.asked[listed], len(budgets))
        if np.diff(starts).max() > fan_out:
            listed = listed[np.lexsort((floors[listed], items.asked[listed]))]
            over = np.arange(len(listed)) - starts[items.asked[listed]] >= fan_out
            within[listed[over]] = False
            listed = listed[~over]
    unlisted = np.full(len(budgets), np.inf)
    np.minimum.at(unlisted, items.asked, np.where(within, np.inf, floors))
    far = items.far[listed] if len(items.far) else _NO_KEYS
    return Answer(
        scale.floor_level(unlisted),
        items.asked[listed],
        items.near[listed],
        far,
        items.costs[listed],
        items.details and items.details[listed],
    )


def _in_order(items: _Items, listed: Ints) -> Ints:
    """Sort by question, and keep only the cheapest of parallel edges that have no details."""
    if len(listed) < 2:
        return listed
    asked = items.asked[listed]
    if items.details or not len(items.far):
        return listed[asked.argsort(kind="stable")]
    far = items.far[listed]
    if ((asked[1:] > asked[:-1]) | ((asked[1:] == asked[:-1]) & (far[1:] > far[:-1]))).all():
        return listed
    # One sort key in place of three. Should two far keys begin alike, an edge is listed twice.
    listed = listed[(asked.astype(np.uint64) << np.uint64(36) | far >> np.uint64(28)).argsort()]
    heads = run_heads(items.asked[listed], items.near[listed], items.far[listed])
    costs, runs = items.costs[listed], heads.cumsum() - 1
    cheapest = np.flatnonzero(costs == np.minimum.reduceat(costs, np.flatnonzero(heads))[runs])
    return listed[cheapest[run_heads(runs[cheapest])]]
