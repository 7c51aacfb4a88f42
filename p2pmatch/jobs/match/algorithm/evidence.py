"""The rows and edges behind listed matches: the only attributes that ever leave a peer."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct, field

from p2pmatch.arrays import Ints, Keys, distinct, locate, run_heads, spans
from p2pmatch.jobs.match.algorithm.holder import Holder, key_ranges
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.pricing import Pricing

SHORT_KEY_BITS = 31
_ROWS_SHOWN_WHOLE = 4
_LONGEST_ASIDE = 200
"""A longer cell travels only if a term reads it."""


class Evidence(Struct, array_like=True):
    """What one shard knows of some matches, and of any other nodes with the same short keys."""

    rows: list[tuple[int, str, dict[str, str]]] = field(default_factory=list)
    """(query node, id, cells). A node without a row may be mentioned with no cells."""
    edges: list[tuple[int, str, str, dict[str, str]]] = field(default_factory=list)
    """(link, source, target, cells): the cheapest edge from each source to each target."""


def shorten(keys: Keys) -> Keys:
    """Keys in 32 bits, of which the last says that there is a node at all."""
    short: Keys = (keys >> np.uint64(32)) | (keys != 0)
    return short


def hops(pattern: Pattern, matches: Keys, number: int) -> Iterator[tuple[Keys, Keys]]:
    """The pairs of keys that a link's edges join, from its source to its target."""
    link = pattern.links[number]
    matches = matches[(matches[:, link.source] != 0) & (matches[:, link.target] != 0)]
    here = matches[:, link.source]
    for there in (*matches[:, pattern.bridge_columns(number)].T, matches[:, link.target]):
        yield here[there != 0], there[there != 0]
        here = np.where(there != 0, there, here)


def evidence_of(holder: Holder, matches: Keys) -> Evidence:
    """`matches` has a row of short keys for each match."""
    pattern, evidence = holder.pattern, Evidence()
    lonely = np.count_nonzero(matches, axis=1) == 1
    for pricing in holder.pricings:
        for node in range(pattern.size):
            evidence.rows += _rows(pricing, node, matches[:, node], mention=bool(lonely.any()))
        for number, link in enumerate(pattern.links):
            if not link.absent:
                near, far = map(np.concatenate, zip(*hops(pattern, matches, number), strict=True))
                evidence.edges += _edges(pricing, number, near, far)
    return evidence


def _nodes_with(pricing: Pricing, short: Keys) -> Ints:
    keys = distinct(short[short != 0]) << np.uint64(32)
    return spans(*key_ranges(pricing.segment.keys, keys, SHORT_KEY_BITS))[1]


def _rows(
    pricing: Pricing, node: int, short: Keys, *, mention: bool
) -> Iterator[tuple[int, str, dict[str, str]]]:
    segment = pricing.segment
    read = {name for term in pricing.pattern.row_terms[node] for name in term.attributes}
    for number in _nodes_with(pricing, short).tolist():
        rows: Ints = np.arange(*segment.row_starts[number : number + 2])
        if len(rows) > _ROWS_SHOWN_WHOLE:
            rows = _telling_rows(pricing, node, rows)
        for row in rows.tolist():
            yield node, segment.ids[number], _trimmed(segment.row(row), read)
        if mention and not len(rows):
            yield node, segment.ids[number], {}


def _telling_rows(pricing: Pricing, node: int, rows: Ints) -> Ints:
    """Of a node's many rows, the best for each term and the best with each set of terms."""
    if not pricing.pattern.row_terms[node]:
        return rows[:1]
    costs = pricing.term_costs(node, rows)
    order = np.nansum(costs, axis=1).argsort(kind="stable")
    _, firsts = np.unique(np.isnan(costs[order]), axis=0, return_index=True)
    return rows.take(distinct(np.append(order[firsts], costs.argsort(axis=0, kind="stable")[0])))


def _edges(
    pricing: Pricing, number: int, near: Keys, far: Keys
) -> Iterator[tuple[int, str, str, dict[str, str]]]:
    segment, link = pricing.segment, pricing.pattern.links[number]
    if not link.directed:
        near, far = np.append(near, far), np.append(far, near)
    sources = _nodes_with(pricing, near)
    edges = spans(segment.out_starts[sources], segment.out_starts[sources + 1])[1]
    ends = (
        shorten(segment.keys[segment.source[edges]]),
        shorten(segment.keys[segment.target[edges]]),
    )
    thirty_two = np.uint64(32)
    edges = edges[locate(np.sort(near << thirty_two | far), ends[0] << thirty_two | ends[1]) >= 0]
    costs = pricing.edge_costs(number, edges)
    order = np.lexsort((costs, segment.target[edges], segment.source[edges]))
    edges, costs = edges[order], costs[order]
    edges = edges[run_heads(segment.source[edges], segment.target[edges]) & (costs < np.inf)]
    read = {name for term in link.terms for name in term.attributes}
    names = segment.ids.take(segment.source[edges]), segment.ids.take(segment.target[edges])
    for edge, source, target in zip(edges.tolist(), *names, strict=True):
        yield number, source, target, _trimmed(segment.edge(edge), read)


def _trimmed(cells: dict[str, str], read: set[str]) -> dict[str, str]:
    return {
        name: cell for name, cell in cells.items() if name in read or len(cell) <= _LONGEST_ASIDE
    }
