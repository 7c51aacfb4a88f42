"""Turns matches into the columns and rows that Cypher's `RETURN` asks for.

Grouping and sorting need one order over all cells: numbers, then times, then text, then no value.
Cells that tie in it, such as 7 and 7.0, or Oslo and OSLO, are one value. Ids never tie.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Floats, Ints
from p2pmatch.query.checks import plain_number
from p2pmatch.query.evaluation import LONG, Table
from p2pmatch.query.expressions import Output, Returns, Variable
from p2pmatch.query.values import Values, text_ranks
from p2pmatch.query.windows import OTHER, Span

_NO_VALUE = np.iinfo(np.int64).max


def project(returns: Returns, table: Table, counts: Ints, costs: Floats) -> dict[str, Any]:
    """`{"columns": …, "rows": …}`. Line i of the table stands for `counts[i]` matches.

    The table holds `returns.variables`. Rows come by ORDER BY, and then cheapest first; a group
    costs as much as its cheapest match.
    """
    kept = np.flatnonzero(counts > 0)
    columns = {variable: _Column(variable, table[variable][kept]) for variable in returns.variables}
    counts, costs = counts[kept].astype(np.int64), costs[kept]
    groups: Ints = np.arange(len(kept))
    size = len(kept)
    if returns.is_grouped:
        keys = [columns[x.variable].ranks for x in returns.items if x.variable and not x.aggregate]
        groups = _number(keys) if keys else np.zeros(len(kept), np.int64)
        size = int(groups.max(initial=-1)) + 1 if keys else 1
    results = {item: _reduce(item, columns, groups, size, counts) for item in returns.items}
    cheapest = np.full(size, np.inf)
    np.minimum.at(cheapest, groups, costs)
    sort = [-results[key][0] if descends else results[key][0] for key, descends in returns.order]
    order = np.lexsort([cheapest, *reversed(sort)])[: returns.limit]
    if not returns.is_grouped:
        repeats = counts[order]
        if returns.limit is not None:
            repeats = np.clip(returns.limit - (repeats.cumsum() - repeats), 0, repeats)
        order = order.repeat(repeats)
    shown = [results[output][1][order].tolist() for output in returns.outputs]
    return {"columns": list(returns.names), "rows": [*map(list, zip(*shown, strict=True))]}


def first_lines(returns: Returns, table: Table, costs: Floats | None) -> Ints:
    """The lines that can be within the LIMIT of ungrouped rows. Only ORDER BY's keys are read.

    Without costs to break ties, all lines that tie with the last are kept.
    """
    sort = [
        _Column(key.variable, table[key.variable]).ranks * (-1 if descends else 1)
        for key, descends in returns.order
        if key.variable
    ]
    if costs is not None:
        return np.lexsort([costs, *reversed(sort)])[: returns.limit]
    places = _number(sort) if len(sort) > 1 else sort[0]
    return np.flatnonzero(places <= np.sort(places)[: returns.limit].max(initial=-_NO_VALUE))


def _number(keys: list[Any]) -> Ints:
    """Each row's place among the distinct rows, sorted by the first key, then the second, …"""
    order = np.lexsort(keys[::-1]) if len(keys) > 1 else keys[0].argsort()
    changes = np.logical_or.reduce([key[order][1:] != key[order][:-1] for key in keys])
    places = np.zeros(len(order), np.int64)
    places[order[1:]] = changes.cumsum()
    return places


class _Column:
    """`ranks` order the rows' values. `spellings` tell apart those that tie, and index `texts`."""

    def __init__(self, variable: Variable, values: Values | NDArray[Any]) -> None:
        if not isinstance(values, Values):
            self.ranks = _number([values])
            return
        self.values = values
        held, codes = values.distinct()
        cells = Values.of(held)
        span, (folded, exact) = Span.of(cells), np.zeros((2, len(held)), np.int64)
        by_text = (span.kind == OTHER) | (np.abs(span.low) >= LONG)
        folded[by_text] = text_ranks(cells[by_text])[0]
        ranks = _number([span.kind, np.nan_to_num(span.low), folded])
        tied = np.bincount(ranks)[ranks] > 1
        exact[tied] = text_ranks(cells[tied], normalise=str)[0]
        spellings = _number([ranks, exact]) if tied.any() else ranks
        ranks = spellings if variable.is_id else ranks
        self.ranks = np.where(cells.present, ranks, _NO_VALUE)[codes]
        self.spellings = spellings[codes]
        self.texts = np.full(len(held) + 1, None, object)
        self.texts[spellings] = np.array([cell or None for cell in held], object)


def _reduce(
    item: Output, columns: dict[Variable, _Column], groups: Ints, size: int, counts: Ints
) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each group, what the item sorts by and what it shows."""
    rows = np.arange(len(groups))
    if item.variable:
        column = columns[item.variable]
        rows = np.flatnonzero(column.ranks != _NO_VALUE)
        if item.aggregate not in ("count", "sum"):
            return _extreme(column, rows, groups, size, highest=item.aggregate == "max")
        if item.distinct:
            pairs = _number([groups[rows], column.ranks[rows]])
            rows, counts = rows[np.unique(pairs, return_index=True)[1]], np.ones_like(counts)
        if item.aggregate == "sum":
            amounts = np.nan_to_num(column.values.numbers[rows]) * counts[rows]
            sums = np.bincount(groups[rows], amounts, size)
            return sums, np.array([*map(plain_number, sums.tolist())], object)
    totals = np.zeros(size, np.int64)
    np.add.at(totals, groups[rows], counts[rows])
    return totals, totals


def _extreme(
    column: _Column, rows: Ints, groups: Ints, size: int, *, highest: bool
) -> tuple[Ints, NDArray[Any]]:
    found = []
    for keys in (column.ranks, column.spellings):
        best = np.full(size, -1 if highest else _NO_VALUE)
        (np.maximum if highest else np.minimum).at(best, groups[rows], keys[rows])
        found.append(np.where(best < 0, _NO_VALUE, best))
    return found[0], column.texts[np.minimum(found[1], len(column.texts) - 1)]
