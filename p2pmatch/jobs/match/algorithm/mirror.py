"""A shard's costs, whole: what a searcher fetches once asking has become dearer than that.

A mirror has the ids, the edges' ends, and what each term of one pattern costs in each row and edge.
Values that cost the same for every term become one anonymous class. Its only attributes are those
that the join compares, and those that RETURN needs of every match.

It leaves out the edges and rows that cost as much as the cost to beat, for no better match can use
them, and the nodes that only those mention. So it serves only while that cost does not rise.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, Keys, distinct
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.jobs.match.algorithm.details import add_marks, marks_of, shortened
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern, Probe
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.query.costs import Lookup
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import Term
from p2pmatch.query.values import Values

_SAMPLED = 2048
_BYTES_AN_EDGE, _BYTES_A_NODE, _BYTES_A_COST, _BYTES_A_VALUE = 2.0, 1.5, 0.5, 1.0
"""Packed, as measured on the public data."""
_BYTES_A_LETTER = 0.25
"""Of a returned attribute's distinct cells, which may be long texts."""
_MARKS_A_CODE = 0.2
"""A second part takes about a byte for each edge, which is this share of a mark."""


class Relevance(NamedTuple):
    below: float
    ragged: bool
    """Rows somewhere have gaps, so one cheap term of a dear row may be of use."""


@dataclass(frozen=True)
class Mirror:
    """Of one segment. Nodes are in order of id, in which ids and the ends of edges pack best."""

    ids: Strings
    row_node: Ints
    source: Ints
    target: Ints
    classes: list[tuple[Ints, Floats]]
    """For each of `term_groups`: the class of each row, and a column of costs for each term."""
    compared: list[Values]
    """For each of `compared_attributes`."""
    hidden: list[Keys]
    """Parts that add up to `Pricing.hidden`; none unless some link's edges must be told apart."""


def compared_attributes(pattern: Pattern) -> list[tuple[bool, str]]:
    """Each with whether it is on edges."""
    on_nodes = {(False, v.attribute) for v in pattern.choices if v.attribute and not v.is_id}
    on_edges = {(True, name) for names in pattern.compared.values() for name in names}
    returned = {(v.part == "link", str(v.attribute)) for v in pattern.mirrored}
    return sorted(on_nodes | on_edges | returned)


def term_groups(pattern: Pattern) -> list[tuple[bool, list[Term]]]:
    """The pattern's distinct terms, grouped by whether they are on edges and what they read."""
    groups: defaultdict[tuple[bool, tuple[str, ...]], dict[Term, None]] = defaultdict(dict)
    for on_edges, parts in ((False, pattern.row_terms), (True, [n.terms for n in pattern.links])):
        for term in (term for terms in parts for term in terms):
            groups[on_edges, term.attributes][term] = None
    return [(on_edges, list(terms)) for (on_edges, _), terms in groups.items()]


def _relevant(pricing: Pricing, wanted: Relevance, rows: Ints, edges: Ints) -> tuple[Ints, Ints]:
    """Those of some rows and edges that a match may use."""
    pattern = pricing.pattern
    useful_rows = np.zeros(len(rows), np.bool_)
    links = (n for n, x in enumerate(pattern.links) if not (isinstance(x, Probe) and x.attribute))
    useful_edges = _serving(pricing, wanted, links, edges)
    for name in (name for on_edges, name in compared_attributes(pattern) if not on_edges):
        useful_rows |= Values.of_column(pricing.segment.node_columns.get(name), rows).present
    for terms, node in {terms: n for n, terms in enumerate(pattern.row_terms) if terms}.items():
        if wanted.ragged and len(terms) > 1:
            useful_rows |= (pricing.term_costs(node, rows) < wanted.below).any(axis=1)
        else:
            useful_rows |= pricing.row_costs(node, rows) < min(
                wanted.below, pattern.blanks[node].sum()
            )
    return rows[useful_rows], edges[useful_edges]


def _serving(pricing: Pricing, wanted: Relevance, links: Iterable[int], edges: Ints) -> Bools:
    """Which of some edges may serve one of these links."""
    serving = np.zeros(len(edges), np.bool_)
    for link in {pricing.pattern.links[n].terms: n for n in links}.values():
        serving |= pricing.edge_costs(link, edges) < wanted.below
    return serving


def _needs_every_node(pattern: Pattern) -> bool:
    """Whether a node may be matched with no edge."""
    return pattern.size == 1 or pattern.query.max_missing > 0


def expected_size(holder: Holder, wanted: Relevance) -> float:
    """Roughly, in bytes, from a sample."""
    size, groups = (
        0.0,
        [
            on_edges
            for on_edges, terms in term_groups(holder.pattern)
            if not all(t.required for t in terms)
        ],
    )
    for pricing in holder.pricings:
        segment = pricing.segment
        counts = segment.row_count, segment.edge_count
        strides = [count // _SAMPLED | 1 for count in counts]
        sampled = _relevant(pricing, wanted, *map(np.arange, (0, 0), counts, strides))
        rows, edges = (len(each) * stride for each, stride in zip(sampled, strides, strict=True))
        nodes = (
            segment.node_count
            if _needs_every_node(holder.pattern)
            else min(segment.node_count, rows + 2 * edges)
        )
        costs = sum(edges if on_edges else rows for on_edges in groups)
        size += _BYTES_AN_EDGE * edges + _BYTES_A_NODE * nodes + _BYTES_A_COST * costs
        for on_edges, _ in compared_attributes(holder.pattern):
            size += _BYTES_A_VALUE * (edges if on_edges else rows)
        for part, name in {(v.part, str(v.attribute)) for v in holder.pattern.mirrored}:
            on_edges = part == "link"
            if column := (segment.edge_columns if on_edges else segment.node_columns).get(name):
                share = edges / max(segment.edge_count, 1) if on_edges else 1
                size += _BYTES_A_LETTER * share * len(column.values.utf8)
    return size


def mirror_of(pricing: Pricing, wanted: Relevance) -> Mirror:
    segment = pricing.segment
    rows, edges = _relevant(
        pricing, wanted, np.arange(segment.row_count), np.arange(segment.edge_count)
    )
    mentioned = np.full(segment.node_count, _needs_every_node(pricing.pattern))
    for each in (segment.row_node[rows], segment.source[edges], segment.target[edges]):
        mentioned[each] = True
    nodes = np.flatnonzero(mentioned)
    ids = segment.ids.take(nodes)
    order = np.array(sorted(range(len(ids)), key=ids.__getitem__), np.intp)
    order = order[np.diff(segment.ids.offsets)[nodes[order]].argsort(kind="stable")]
    numbers = np.zeros(segment.node_count, np.int64)
    numbers[nodes[order]] = np.arange(len(nodes))
    rows = rows[numbers[segment.row_node[rows]].argsort(kind="stable")]
    edges = edges[(numbers[segment.source[edges]] << 32 | numbers[segment.target[edges]]).argsort()]
    ends = (
        numbers[segment.row_node[rows]],
        numbers[segment.source[edges]],
        numbers[segment.target[edges]],
    )
    named, classes = Strings.of(segment.ids.take(nodes[order])), _classes(pricing, rows, edges)
    return Mirror(named, *ends, classes, *_details(pricing, wanted, rows, edges))


def _details(
    pricing: Pricing, wanted: Relevance, rows: Ints, edges: Ints
) -> tuple[list[Values], list[Keys]]:
    """An edge keeps a value only if it may serve a link that compares or returns it."""
    pattern, segment, compared, kept = pricing.pattern, pricing.segment, [], []
    for on_edges, name in compared_attributes(pattern):
        if on_edges:
            values = Values.of_column(segment.edge_columns.get(name), edges)
            links = [
                link
                for link, names in pattern.compared.items()
                if name in names or Variable("link", link, name) in pattern.mirrored
            ]
            values = Values(values.codes * _serving(pricing, wanted, links, edges), values.cells)
            kept.append((name, values))
        else:
            values = Values.of_column(segment.node_columns.get(name), rows)
        compared.append(values)
    if not pattern.told_apart:
        return compared, []
    hidden = pricing.marks_without((), edges) - add_marks(np.zeros(len(edges), np.uint64), kept)
    needed = _serving(pricing, wanted, pattern.told_apart, edges)
    parts = _in_parts(segment, edges, hidden, dict(kept))
    return compared, [shortened(pattern, part) * needed for part in parts]


def _in_parts(segment: Segment, edges: Ints, marks: Keys, sent: Collection[str]) -> list[Keys]:
    """Amounts and times each repeat far more often than their pairs, and repeated marks pack."""
    columns = {name: each for name, each in segment.edge_columns.items() if name not in sent}
    if len(columns) < 2:
        return [marks]
    name = max(columns, key=lambda name: len(columns[name].values))
    most_varied = marks_of(name, Values.of_column(columns[name], edges))
    parts = [most_varied, marks - most_varied]
    spared = len(distinct(marks)) - sum(len(distinct(part)) for part in parts)
    return parts if spared > _MARKS_A_CODE * len(edges) else [marks]


def _as_column(values: Values) -> Column:
    cells, codes = values.distinct()
    lacks_empty = cells[:1] != [""]
    return Column(codes + lacks_empty, Strings.of([""] * lacks_empty + cells))


def _classes(pricing: Pricing, rows: Ints, edges: Ints) -> list[tuple[Ints, Floats]]:
    classes: list[tuple[Ints, Floats]] = []
    for on_edges, terms in term_groups(pricing.pattern):
        prices = [pricing.prices(term, on_edges=on_edges) for term in terms]
        kept = edges if on_edges else rows
        if all(each.codes is prices[0].codes for each in prices):
            values, codes = np.unique(prices[0].codes[kept], return_inverse=True)
            costs = np.column_stack([each.table[values] for each in prices])
        else:
            costs = np.column_stack([each.table[each.codes[kept]] for each in prices])
            codes = np.arange(len(kept))
        _, firsts, inverse = np.unique(
            costs.view(np.int64), axis=0, return_index=True, return_inverse=True
        )
        # Classes keep the order of their values, in which costs change smoothly and so compress.
        renumbered = firsts.argsort().argsort()[inverse.ravel()]
        classes.append((renumbered[codes], costs[np.sort(firsts)]))
    return classes


def holder_of(pattern: Pattern, mirrors: list[Mirror], memory: int) -> Holder:
    pricings = []
    for mirror in mirrors:
        keys = keys_of(mirror.ids.tolist())
        order = keys.argsort()
        numbers = order.argsort().astype(np.int32)
        row_node, source, target = (
            numbers[each] for each in (mirror.row_node, mirror.source, mirror.target)
        )
        rows, edges = (
            row_node.argsort(kind="stable"),
            (source.astype(np.int64) << 32 | target).argsort(),
        )
        ids, ends = Strings.of(mirror.ids.take(order)), (source[edges], target[edges])
        columns: tuple[dict[str, Column], dict[str, Column]] = {}, {}
        for (on_edges, name), values in zip(
            compared_attributes(pattern), mirror.compared, strict=True
        ):
            columns[on_edges][name] = _as_column(values[edges if on_edges else rows])
        tables = (row_node[rows], columns[False]), (*ends, columns[True])
        pricing = Pricing(pattern, Segment.indexed(b"", keys[order], ids, *tables))
        pricing.hidden = np.sum(mirror.hidden, axis=0)[edges] if mirror.hidden else None
        for (on_edges, terms), (codes, costs) in zip(
            term_groups(pattern), mirror.classes, strict=True
        ):
            in_order = codes[edges if on_edges else rows]
            for term, table in zip(terms, costs.T, strict=True):
                pricing.remember(term, Lookup(in_order, table.copy()), on_edges=on_edges)
        pricings.append(pricing)
    return Holder(pattern, pricings, memory)
