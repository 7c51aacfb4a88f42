"""What the rows and edges of one segment cost for one pattern. Terms are priced on first use."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, run_heads, spans
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.match.algorithm.details import Details, add_marks, shortened
from p2pmatch.jobs.match.algorithm.pattern import End, Pattern
from p2pmatch.query.costs import Lookup, blank_price, id_mismatches, mismatches, price
from p2pmatch.query.model import Term
from p2pmatch.query.values import Values

ALL = slice(None)


@dataclass(frozen=True)
class Prices(Lookup):
    """A term's cost for each row, NaN where the row has no value."""

    blank: float

    @cached_property
    def filled(self) -> Floats:
        # No cell costs more than a blank one, and `fmin` passes over NaN.
        return np.fmin(self.table, self.blank)


class Pricing:
    def __init__(self, pattern: Pattern, segment: Segment) -> None:
        self.pattern, self.segment = pattern, segment
        self.known: dict[tuple[Term, bool], Prices] = {}
        """By term and whether it is on edges."""
        self._pins: dict[int, Floats] = {}
        self.hidden: Keys | None = None
        """In a mirror: for each edge, the sum of the marks of the cells that it lacks."""

    def prices(self, term: Term, *, on_edges: bool) -> Prices:
        prices = self.known.get((term, on_edges))
        if prices is None:
            segment = self.segment
            if on_edges:
                found = mismatches(term, segment.edge_columns, segment.edge_count)
            else:
                found = mismatches(term, segment.node_columns, segment.row_count)
            table = self.pattern.snap(price(term, found.table))
            prices = self.remember(term, Lookup(found.codes, table), on_edges=on_edges)
        return prices

    def remember(self, term: Term, costs: Lookup, *, on_edges: bool) -> Prices:
        blank = self.pattern.snap_one(blank_price(term))
        prices = self.known[term, on_edges] = Prices(costs.codes, costs.table, blank)
        return prices

    def row_prices(self, node: int) -> list[Prices]:
        return [self.prices(term, on_edges=False) for term in self.pattern.row_terms[node]]

    def edge_prices(self, link: int) -> list[Prices]:
        return [self.prices(term, on_edges=True) for term in self.pattern.links[link].terms]

    def pin_costs(self, node: int) -> Floats | None:
        """The `id` term's cost for each data node, if the query node has one."""
        term = self.pattern.pins[node]
        if term is not None and node not in self._pins:
            self._pins[node] = self.pattern.snap(price(term, id_mismatches(term, self.segment)))
        return self._pins.get(node)

    def row_costs(self, node: int, rows: Ints) -> Floats:
        return _total(self.row_prices(node), rows, len(rows))

    def term_costs(self, node: int, rows: Ints | slice) -> Floats:
        """One column a term, for a node that has some."""
        return np.column_stack([p.table.take(p.codes[rows]) for p in self.row_prices(node)])

    def edge_costs(self, link: int, edges: Ints | slice) -> Floats:
        return _total(self.edge_prices(link), edges, len(self.segment.source[edges]))

    def details(self, link: int, edges: Ints, near: Ints) -> Details:
        """Of a detailed link's edges, seen from these nodes."""
        compared, columns = self.pattern.compared[link], self.segment.edge_columns
        cells = tuple(Values.of_column(columns.get(name), edges) for name in compared)
        marks: Keys = np.zeros(len(edges), np.uint64)
        if link in self.pattern.told_apart:
            marks = shortened(self.pattern, self.marks_without(compared, edges))
        return Details(cells, marks, self.segment.source[edges] != near)

    def marks_without(self, attributes: Collection[str], edges: Ints) -> Keys:
        columns = self.segment.edge_columns
        others = (name for name in columns if name not in attributes)
        return add_marks(
            np.zeros(len(edges), np.uint64) if self.hidden is None else self.hidden[edges],
            ((name, Values.of_column(columns[name], edges)) for name in others),
        )

    def values_at(self, attribute: str, starts: Ints, stops: Ints) -> tuple[Ints, Ints, Values]:
        """Each value that a node of `starts[i]:stops[i]` has here, once: i, node, value."""
        segment = self.segment
        if attribute == "id":
            asked, nodes = spans(starts, stops)
            return asked, nodes, Values(nodes, segment.ids)
        asked, rows = spans(segment.row_starts[starts], segment.row_starts[stops])
        nodes = segment.row_node[rows]
        values = Values.of_column(segment.node_columns.get(attribute), rows)
        kept = np.flatnonzero(values.codes)
        if not run_heads(asked, nodes).all():
            kept = kept[np.lexsort((values.codes[kept], nodes[kept], asked[kept]))]
            kept = kept[run_heads(asked[kept], nodes[kept], values.codes[kept])]
        return asked[kept], nodes[kept], values[kept]

    def is_ragged(self, node: int) -> bool:
        """Whether a row may have to take some of the node's terms from another."""
        terms, columns = self.pattern.row_terms[node], self.segment.node_columns
        names = [name for term in terms for name in term.attributes]
        if len(terms) > max(self.pattern.same_row[node], 1):
            return True
        if len(terms) < 2 or all(name in columns and not columns[name].counts[0] for name in names):
            return False
        first, *others = (np.isnan(p.table).take(p.codes) for p in self.row_prices(node))
        return any((first != other).any() for other in others)

    def degrees(self, end: End, starts: Ints, stops: Ints) -> Ints:
        """For each i, how many edges `edges_at` gives."""
        lists = self.segment.out_starts, self.segment.in_starts
        degrees: Ints = lists[end.side][stops] - lists[end.side][starts]
        if not self.pattern.links[end.link].directed:
            degrees += lists[1 - end.side][stops] - lists[1 - end.side][starts]
        return degrees

    def edges_at(self, end: End, starts: Ints, stops: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """The edges that may serve a link from nodes `starts[i]:stops[i]`: i, edge, near, far."""
        segment, link = self.segment, self.pattern.links[end.link]
        found = []
        if end.side == 0 or not link.directed:
            asked, edges = spans(segment.out_starts[starts], segment.out_starts[stops])
            found.append((asked, edges, segment.source[edges], segment.target[edges]))
        if end.side == 1 or not link.directed:
            asked, positions = spans(segment.in_starts[starts], segment.in_starts[stops])
            edges = segment.in_edges[positions]
            found.append((asked, edges, segment.target[edges], segment.source[edges]))
        if len(found) == 1:
            return found[0]
        asked, edges, near, far = map(np.concatenate, zip(*found, strict=True))
        return asked, edges, near, far


def _total(terms: list[Prices], rows: Ints | slice, count: int) -> Floats:
    total = np.zeros(count)
    for prices in terms:
        total += prices.filled.take(prices.codes[rows])
    return total


def cheapest_rows(owners: Ints, costs: Floats, blanks: Floats, count: int, same_row: int) -> Floats:
    """Each node's cost from its rows, which fill their gaps from each other.

    `costs` has a column for each term, NaN where a row has no value. The columns after the first
    `same_row` each count at their best in any row. A node without rows gets infinity.
    """
    totals, empty = np.zeros(len(owners)), np.isnan(costs[:, :same_row]).all(axis=1)
    for number, (column, blank) in enumerate(zip(costs.T, blanks, strict=True)):
        best = np.full(count, blank)
        np.minimum.at(best, owners, np.fmin(column, blank))
        if number < same_row:
            totals += np.where(np.isnan(column), np.where(empty, blank, best[owners]), column)
        else:
            totals += best[owners]
    cheapest = np.full(count, np.inf)
    np.minimum.at(cheapest, owners, totals)
    return cheapest
