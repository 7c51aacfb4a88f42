"""Turns a part of a graph into the pattern that it matches at no cost.

Excerpts of several shards combine into the same pattern however the graph was split.
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from p2pmatch.arrays import Ints, distinct, run_heads, spans
from p2pmatch.errors import InputError
from p2pmatch.graph.cells import read_number, read_time, split_labels
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment, cells_at
from p2pmatch.graph.strings import keys_of
from p2pmatch.query.document import parse_query
from p2pmatch.query.limits import MAX_LINKS
from p2pmatch.query.model import Query
from p2pmatch.query.times import looks_like_date

Row: TypeAlias = Mapping[str, str]

# Two opposite edges make one link, so one more than this is surely too many.
_MOST_EDGES = 2 * MAX_LINKS


class Excerpt(NamedTuple):
    """What one segment says about some nodes, which are numbered by their place in a list."""

    rows: Sequence[tuple[int, Row]]
    edges: Sequence[tuple[int, int, Row]]


def take_excerpt(
    segment: Segment, ids: Sequence[str], attributes: Collection[str] | None = None
) -> Excerpt:
    """The rows of these nodes and the edges among them, with the named attributes or with all."""
    nodes = segment.find(keys_of(ids))
    places = {node: place for place, node in enumerate(nodes.tolist()) if node >= 0}
    nodes = nodes[nodes >= 0]
    columns = _chosen(segment.node_columns, attributes)
    rows = [
        (place, cells_at(columns, row))
        for node, place in places.items()
        for row in _leading_rows(columns, np.arange(*segment.row_starts[node : node + 2]))
    ]
    columns = _chosen(segment.edge_columns, attributes)
    edges = [
        (places[segment.source[edge]], places[segment.target[edge]], cells_at(columns, edge))
        for edge in _distinct_edges(segment, columns, nodes)[: _MOST_EDGES + 1]
    ]
    return Excerpt(rows, edges)


def _chosen(columns: Mapping[str, Column], attributes: Collection[str] | None) -> dict[str, Column]:
    # An id names one node or edge, so no other could match it.
    wanted = columns.keys() if attributes is None else columns.keys() & attributes
    return {name: columns[name] for name in sorted(wanted) if name != "id"}


def _leading_rows(columns: Mapping[str, Column], rows: Ints) -> list[int]:
    """For each attribute, the last row in sorted order that has it: all that `_merge` can use."""
    if not columns:
        return []
    rows = rows[np.lexsort([column.codes[rows] for column in columns.values()][::-1])]
    lasts = [rows[column.codes[rows] > 0][-1:] for column in columns.values()]
    return [int(row) for row in distinct(np.concatenate(lasts))]


def _distinct_edges(segment: Segment, columns: Mapping[str, Column], nodes: Ints) -> Ints:
    _, edges = spans(segment.out_starts[nodes], segment.out_starts[nodes + 1])
    edges = edges[np.isin(segment.target[edges], nodes)]
    fields = [segment.source, segment.target, *(column.codes for column in columns.values())]
    edges = edges[np.lexsort([field[edges] for field in fields])]
    return edges[run_heads(*(field[edges] for field in fields))]


def excerpts_to_query(ids: Sequence[str], excerpts: Iterable[Excerpt]) -> Query:
    """A pattern whose nodes are named by `ids`. Raises `InputError` if it is no valid one."""
    rows: list[list[Row]] = [[] for _ in ids]
    edges = set()
    for excerpt in excerpts:
        for place, row in excerpt.rows:
            rows[place].append(row)
        edges |= {(a, b, tuple(sorted(cells.items()))) for a, b, cells in excerpt.edges}
    links = []
    for a, b, cells in sorted(edges):
        both_ways = a != b and (b, a, cells) in edges
        if a < b or not both_ways:
            ends = {"source": ids[a], "target": ids[b], "directed": not both_ways}
            links.append({**ends, "where": _terms(dict(cells))})
    if len(links) > MAX_LINKS:
        raise InputError(f"these nodes have more links than the limit of {MAX_LINKS} for a pattern")
    nodes = {name: _terms(_merge(own)) for name, own in zip(ids, rows, strict=True)}
    return parse_query({"nodes": nodes, "links": links})


def _merge(rows: Sequence[Row]) -> Row:
    """One whole row, with its gaps filled from the others. That is how a node is priced."""
    names = sorted({name for row in rows for name in row})
    ordered = sorted(rows, key=lambda row: [row.get(name, "") for name in names])
    return {name: cell for row in ordered for name, cell in row.items()}


def _terms(row: Row) -> dict[str, Any]:
    names = sorted(row, key=lambda name: (name != "label", name))
    return {name: _term(name, row[name]) for name in names}


def _term(name: str, cell: str) -> Any:
    if name == "label":
        kinds = split_labels(cell)
        return [kind for kind in kinds if kind.strip()] or kinds
    if looks_like_date(cell) and not math.isnan(read_time(cell)):
        return {"near": cell}
    number = read_number(cell)
    # Leading zeros, or more digits than a float keeps, mark a code rather than an amount.
    is_code = re.fullmatch(r"0\d+|\d{16,}", cell.strip())
    return cell if math.isnan(number) or is_code else {"near": number}
