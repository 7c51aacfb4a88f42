"""A shard's cheapest nodes for each part of a pattern, and how quickly they get dearer.

A seed's floor is what the shard alone can say: whatever the other shards hold, some shard lists
each node at a floor that is no more than the node's true cost.
"""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Floats, Keys, run_heads
from p2pmatch.jobs.match.algorithm.pricing import ALL, Pricing
from p2pmatch.jobs.match.algorithm.profile import RANKS, Profile
from p2pmatch.jobs.match.algorithm.questions import SeedQuestion, Seeds, Share
from p2pmatch.query.model import Equals

_KEPT_AT_FIRST = 1024
_SAMPLED_EDGES = 1024
_INDEX_PAYS_BELOW = 0.25
"""The share of rows above which a scan is quicker than gathering rows through the index."""


class SeedList:
    """Seeds in order of floor. Only the cheap end is ever sorted or kept."""

    def __init__(self, pricings: Sequence[Pricing], part: int, lead: int) -> None:
        self._pricings, self._part, self._lead = pricings, part, lead
        self._use_index = True
        self._keys: Keys = np.empty(0, np.uint64)
        self._floors: Floats = np.empty(0)
        self._beyond = 0.0
        """A floor under every seed that is not kept."""

    def profile(self) -> Profile:
        keys, floors, unseen = self._scan()
        ordered = np.sort(floors)
        self._keep(keys, floors, ordered, unseen, _KEPT_AT_FIRST)
        nodes = sum(pricing.segment.node_count for pricing in self._pricings)
        costs = ordered[RANKS[: RANKS.searchsorted(len(ordered))]]
        if unseen < np.inf:
            costs = np.append(costs, np.full((RANKS[len(costs) :] < nodes).sum(), unseen))
        return Profile.of(costs)

    def page(self, question: SeedQuestion, share: Share) -> Seeds:
        stop = question.start + question.limit
        while True:
            mine = np.flatnonzero(self._keys % np.uint64(share.of) == share.index)
            if len(mine) > stop or self._beyond >= question.below:
                break
            self._extend()
        floors = self._floors[mine]
        stop = max(min(stop, int(floors.searchsorted(question.below))), question.start)
        following = float(floors[stop]) if stop < len(floors) else self._beyond
        taken = mine[question.start : stop]
        return Seeds(self._keys[taken], self._floors[taken], following)

    def _extend(self) -> None:
        keys, floors, unseen = self._scan()
        if len(keys) == len(self._keys) and unseen < np.inf:
            self._use_index = False
            keys, floors, unseen = self._scan()
        count = max(8 * len(self._keys), _KEPT_AT_FIRST)
        self._keep(keys, floors, np.sort(floors), unseen, count)

    def _keep(self, keys: Keys, floors: Floats, ordered: Floats, unseen: float, count: int) -> None:
        chosen = np.arange(len(floors))
        self._beyond = unseen
        if count < len(floors):
            self._beyond = float(ordered[count])
            chosen = np.flatnonzero(floors < self._beyond)
            ties = np.flatnonzero(floors == self._beyond)[: count - len(chosen)]
            chosen = np.concatenate([chosen, ties])
        chosen = chosen[floors[chosen].argsort(kind="stable")]
        self._keys, self._floors = keys[chosen], floors[chosen]

    def _scan(self) -> tuple[Keys, Floats, float]:
        """Every seed under some floor, and that floor. Ties are in the same order every time."""
        scans = [self._scan_segment(pricing) for pricing in self._pricings]
        unseen = min(scan[2] for scan in scans)
        under = [np.flatnonzero(scan[1] < unseen) for scan in scans]
        keys = np.concatenate([scan[0][at] for scan, at in zip(scans, under, strict=True)])
        floors = np.concatenate([scan[1][at] for scan, at in zip(scans, under, strict=True)])
        return keys, floors, unseen

    def _scan_segment(self, pricing: Pricing) -> tuple[Keys, Floats, float]:
        link = self._part - pricing.pattern.size
        if link >= 0:
            return pricing.segment.keys, _link_floors(pricing, link), np.inf
        if self._use_index and not self._lead and (head := _indexed(pricing, self._part)):
            return head
        return pricing.segment.keys, _node_floors(pricing, self._part, self._lead), np.inf


def _indexed(pricing: Pricing, node: int) -> tuple[Keys, Floats, float] | None:
    """Only the nodes that meet the most selective `equals` term, if that beats a scan."""
    segment, terms = pricing.segment, pricing.pattern.row_terms[node]
    pin, pins = pricing.pattern.pins[node], pricing.pin_costs(node)
    if pin and pins is not None and pin.required and not terms:
        pinned = segment.keys[pins == 0]
        return pinned, np.zeros(len(pinned)), np.inf
    if pin or pricing.is_ragged(node):
        return None
    options = []
    for term, prices in zip(terms, pricing.row_prices(node), strict=True):
        column = segment.node_columns.get(term.name)
        # A mirror's costs are by class, even where it has the column for a condition.
        if (
            column
            and column.codes is prices.codes
            and prices.blank > 0
            and isinstance(term.test, Equals)
        ):
            codes = np.flatnonzero(prices.table == 0)
            options.append((int(column.counts[codes].sum()), -prices.blank, column, codes))
    if not options:
        return None
    count, negated_blank, column, codes = min(options, key=lambda option: option[:2])
    if count > _INDEX_PAYS_BELOW * segment.row_count:
        return None
    rows = column.rows_with(codes)
    floors = pricing.row_costs(node, rows)
    under = np.flatnonzero(floors < -negated_blank)
    nodes, floors = segment.row_node[rows[under]], floors[under]
    if not (heads := run_heads(nodes)).all():
        firsts = np.flatnonzero(heads)
        nodes, floors = nodes[firsts], np.minimum.reduceat(floors, firsts)
    return segment.keys[nodes], floors, -negated_blank


def _node_floors(pricing: Pricing, node: int, lead: int) -> Floats:
    """For each data node, the least that the terms with a value cost in any of its rows."""
    segment = pricing.segment
    # Terms that may be met in different rows cannot be added up in one.
    together = slice(max(pricing.pattern.same_row[node], 1))
    terms = pricing.row_prices(node)[slice(lead - 1, lead) if lead else together]
    floors = np.full(segment.node_count, sum(prices.blank for prices in terms), np.float64)
    if terms:
        totals, empty = np.zeros(segment.row_count), np.ones(segment.row_count, np.bool_)
        for prices in terms:
            costs = prices.table.take(prices.codes)
            empty &= np.isnan(costs)
            totals += np.fmax(costs, 0.0)
        totals[empty] = np.inf
        np.minimum.at(floors, segment.row_node, totals)
    pins = pricing.pin_costs(node)
    return floors if pins is None else floors + pins


def _link_floors(pricing: Pricing, number: int) -> Floats:
    """For each data node, the cheapest edge that could serve the link from it."""
    segment, link = pricing.segment, pricing.pattern.links[number]
    costs = pricing.edge_costs(number, ALL)
    if link.source == link.target:
        costs[segment.source != segment.target] = np.inf
    usable = np.flatnonzero(costs < np.inf)
    floors = np.full(segment.node_count, np.inf)
    for nodes in [segment.source] if link.directed else [segment.source, segment.target]:
        np.minimum.at(floors, nodes[usable], costs[usable])
    return floors


def sample_link(pricings: Sequence[Pricing], link: int) -> Profile:
    """A link's profile from a sample of the edges, since a scan would outlast most searches."""
    edges = sum(pricing.segment.edge_count for pricing in pricings)
    stride = edges // _SAMPLED_EDGES | 1
    samples = [pricing.edge_costs(link, slice(0, None, stride)) for pricing in pricings]
    costs = np.sort(np.concatenate([np.empty(0), *samples]))
    if stride > 1:
        # The edges between the samples cost at least what each term's best value does.
        least = min(
            sum(t.filled.min(initial=np.inf) for t in p.edge_prices(link)) for p in pricings
        )
        costs = np.append(least, costs)
    ranks = RANKS[: RANKS.searchsorted(edges)]
    return Profile.of(costs[np.minimum(ranks // stride, len(costs) - 1)])
