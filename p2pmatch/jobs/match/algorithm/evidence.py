"""The rows and edges behind listed matches. Beside these, only compared values leave a peer."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct, field

from p2pmatch.arrays import Ints, Keys, distinct, locate, run_heads, spans
from p2pmatch.jobs.match.algorithm.details import marks_of
from p2pmatch.jobs.match.algorithm.holder import Holder, key_ranges
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.query.expressions import Variable
from p2pmatch.query.values import Values

SHORT_KEY_BITS = 31
_ROWS_SHOWN_WHOLE = 4
_LONGEST_ASIDE = 200
"""A longer cell travels only if the query reads or shows it."""


class Evidence(Struct, array_like=True):
    """What one shard knows of some matches, and of any other nodes with the same short keys."""

    rows: list[tuple[int, str, dict[str, str]]] = field(default_factory=list)
    """(query node, id, cells). A node without a row may be mentioned with no cells."""
    edges: list[tuple[int, str, str, dict[str, str]]] = field(default_factory=list)
    """(link, source, target, cells): the cheapest edge from each source to each target."""
    chosen: list[tuple[int, str, str, dict[str, str], int]] = field(default_factory=list)
    """The same for the edges that were chosen for detailed links, each with its identity."""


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
    lonely = np.count_nonzero(matches[:, : pattern.size], axis=1) == 1
    for pricing in holder.pricings:
        for node in range(pattern.size):
            evidence.rows += _rows(pricing, node, matches, mention=bool(lonely.any()))
        for number, link in enumerate(pattern.links):
            if number in pattern.compared:
                evidence.chosen += _chosen(pricing, number, matches)
            elif not link.absent:
                near, far = map(np.concatenate, zip(*hops(pattern, matches, number), strict=True))
                evidence.edges += _edges(pricing, number, near, far)
    return evidence


def edges_with(pricing: Pricing, link: int, sources: Keys, identities: Keys) -> tuple[Ints, Keys]:
    """A detailed link's edges at these nodes with these identities, both short; and the whole ones.

    Of edges that nothing tells apart, only the cheapest is given.
    """
    pattern, keys, nodes = pricing.pattern, pricing.segment.keys, _nodes_with(pricing, sources)
    _, edges, near, far = pricing.edges_at(pattern.ends[2 * link], nodes, nodes + 1)
    details = pricing.details(link, edges, near)
    whole = details.identities(pattern, link, keys[near], keys[far])
    costs = pricing.edge_costs(link, edges)
    kept = np.flatnonzero((locate(np.sort(identities), shorten(whole)) >= 0) & (costs < np.inf))
    kept = kept[np.lexsort((costs[kept], whole[kept]))]
    kept = kept[run_heads(whole[kept])]
    return edges[kept], whole[kept]


def _nodes_with(pricing: Pricing, short: Keys) -> Ints:
    keys = distinct(short[short != 0]) << np.uint64(32)
    return spans(*key_ranges(pricing.segment.keys, keys, SHORT_KEY_BITS))[1]


def _rows(
    pricing: Pricing, node: int, matches: Keys, *, mention: bool
) -> Iterator[tuple[int, str, dict[str, str]]]:
    segment, pattern = pricing.segment, pricing.pattern
    marks = {
        str(choice.attribute): matches[:, pattern.column(choice)]
        for choice in pattern.choices
        if (choice.part, choice.position) == ("node", node)
    }
    read = {name for term in pattern.row_terms[node] for name in term.attributes}
    read.update(marks, pattern.shown)
    for number in _nodes_with(pricing, matches[:, node]).tolist():
        rows: Ints = np.arange(*segment.row_starts[number : number + 2])
        if len(rows) > _ROWS_SHOWN_WHOLE:
            more = _rows_with_values(pricing, rows, marks)
            rows = distinct(np.concatenate([_telling_rows(pricing, node, rows), *more]))
        for row in rows.tolist():
            yield node, segment.ids[number], _trimmed(segment.row(row), read)
        if mention and not len(rows):
            yield node, segment.ids[number], {}


def _telling_rows(pricing: Pricing, node: int, rows: Ints) -> Ints:
    """Of a node's many rows, the best for each term and the best with each set of terms."""
    if not pricing.pattern.row_terms[node]:
        return rows[:1]
    costs = pricing.term_costs(node, rows)
    together = costs[:, : max(pricing.pattern.same_row[node], 1)]
    order = np.nansum(together, axis=1).argsort(kind="stable")
    _, firsts = np.unique(np.isnan(together[order]), axis=0, return_index=True)
    return rows.take(distinct(np.append(order[firsts], costs.argsort(axis=0, kind="stable")[0])))


def _rows_with_values(pricing: Pricing, rows: Ints, marks: dict[str, Keys]) -> Iterator[Ints]:
    """Of a node's many rows, one for each chosen value and for each attribute that is shown."""
    for name in (*marks, *pricing.pattern.shown):
        values = Values.of_column(pricing.segment.node_columns.get(name), rows)
        yield rows[values.present][:1]
        if name in marks:
            short, firsts = np.unique(shorten(marks_of(name, values)), return_index=True)
            yield rows[firsts[np.isin(short, marks[name])]]


def _chosen(
    pricing: Pricing, number: int, matches: Keys
) -> Iterator[tuple[int, str, str, dict[str, str], int]]:
    pattern = pricing.pattern
    asked = matches[:, [pattern.links[number].source, pattern.column(Variable("link", number))]]
    edges, identities = edges_with(pricing, number, *asked.T)
    for edge, identity in zip(_told(pricing, number, edges), identities.tolist(), strict=True):
        yield *edge, identity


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
    return _told(pricing, number, edges)


def _told(
    pricing: Pricing, number: int, edges: Ints
) -> Iterator[tuple[int, str, str, dict[str, str]]]:
    segment, pattern = pricing.segment, pricing.pattern
    read = {name for term in pattern.links[number].terms for name in term.attributes}
    read.update(pattern.compared.get(number, ()), pattern.shown)
    names = segment.ids.take(segment.source[edges]), segment.ids.take(segment.target[edges])
    for edge, source, target in zip(edges.tolist(), *names, strict=True):
        yield number, source, target, _trimmed(segment.edge(edge), read)


def _trimmed(cells: dict[str, str], read: set[str]) -> dict[str, str]:
    return {
        name: cell for name, cell in cells.items() if name in read or len(cell) <= _LONGEST_ASIDE
    }
