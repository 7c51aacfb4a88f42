"""How far cells are from a term: a mismatch from 0 to 1, or NaN where there is no value.

A term on one column is judged once for each distinct value, not once for each row.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.graph.cells import fold, with_unix_seconds
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.query.evaluation import Table, price_of
from p2pmatch.query.model import AllOf, Around, Between, Equals, Like, Meets, Mix, Near, Term, Test
from p2pmatch.query.values import Values

EARTH_RADIUS_KM = 6371


@dataclass(frozen=True)
class Lookup:
    """A number for each row of a table: `table[codes[row]]`."""

    codes: Ints
    table: Floats


def mismatches(term: Term, columns: Mapping[str, Column], rows: int) -> Lookup:
    """The term's mismatch with each of a table's rows."""
    found = [columns.get(name) for name in term.attributes]
    if isinstance(term.test, Meets):
        return _meets(term.test, columns, rows)
    if not any(found):
        return Lookup(np.broadcast_to(np.uint8(0), rows), np.array([np.nan]))
    if isinstance(term.test, Mix | Around):
        return Lookup(np.arange(rows, dtype=np.int32), _joint(term.test, found, rows))
    column = columns[term.name]
    if term.name == "label":
        kinds, firsts = column.values.kinds
        test = term.test
        each = [Equals((kind,)) for kind in test.kinds] if isinstance(test, AllOf) else [test]
        table = np.max([np.minimum.reduceat(_single(one, kinds), firsts) for one in each], axis=0)
    else:
        table = _single(term.test, column.values, exact_text=term.name == "id")
    table[0] = np.nan
    return Lookup(column.codes, table)


def id_mismatches(term: Term, segment: Segment) -> Floats:
    """An `id` term's mismatch with each node."""
    test = term.test
    if isinstance(test, Meets):
        ids = Values(np.arange(segment.node_count), segment.ids)
        return _unmet(test, dict.fromkeys(test.variables, ids), len(ids))
    if isinstance(test, Mix | Around):
        if "id" not in term.attributes:
            return np.ones(segment.node_count)
        found = mismatches(term, {"id": Column.of(segment.ids.tolist())}, segment.node_count)
        return found.table[found.codes]
    if not isinstance(test, Equals):
        return _single(test, segment.ids)
    numbers = tuple(option for option in test.options if not isinstance(option, str))
    table = _single(Equals(numbers), segment.ids)
    nodes = segment.find(keys_of([option for option in test.options if isinstance(option, str)]))
    table[nodes[nodes >= 0]] = 0
    return table


def price(term: Term, mismatch: Floats) -> Floats:
    """What a mismatch costs. No value stays NaN; see `blank_price`."""
    cost = mismatch * term.weight
    return np.where(mismatch > 0, np.inf, cost) if term.required else cost


def blank_price(term: Term) -> float:
    """What a term costs where no value is known."""
    return np.inf if term.required else term.weight


def _meets(test: Meets, columns: Mapping[str, Column], rows: int) -> Lookup:
    first, *others = test.variables
    if others or first.attribute is None:
        every = np.arange(rows, dtype=np.int32)
        table: Table = {
            v: Values.of_column(columns.get(v.attribute), every) if v.attribute else every
            for v in test.variables
        }
        return Lookup(every, _unmet(test, table, rows))
    column = columns.get(first.attribute)
    cells = Values(np.arange(len(column.values)), column.values) if column else Values.missing(1)
    unmet = _unmet(test, {first: cells}, len(cells))
    # An edge's empty cell is missing for good, while another row may give a node a value.
    if first.part == "node":
        unmet[0] = np.nan
    return Lookup(column.codes if column else np.broadcast_to(np.uint8(0), rows), unmet)


def _unmet(test: Meets, table: Table, rows: int) -> Floats:
    unmet: Floats = np.max([price_of(each, table, rows) for each in test.conditions], axis=0)
    return np.minimum(unmet, 1.0)


def _single(test: Test, values: Strings, *, exact_text: bool = False) -> Floats:
    if isinstance(test, Equals):
        return _equals(test, values, exact_text)
    if isinstance(test, Like):
        return _like(test, values)
    assert isinstance(test, Near | Between)
    seen = with_unix_seconds(values.times, values.numbers) if test.is_time else values.numbers
    with np.errstate(over="ignore"):
        if isinstance(test, Near):
            table = np.abs(seen - test.value)
            table /= test.scale
            return np.fmin(table, 1.0, out=table)
        low = -np.inf if test.low is None else test.low
        high = np.inf if test.high is None else test.high
        gap = np.maximum(np.maximum(low - seen, seen - high), 0.0)
        return np.fmin(gap / test.scale, 1.0) if test.scale else (gap != 0).astype(np.float64)


def _equals(test: Equals, values: Strings, exact_text: bool) -> Floats:
    table = np.ones(len(values))
    for text in (option for option in test.options if isinstance(option, str)):
        for position in values.equal_to(text):
            if not exact_text or values[position] == text:
                table[position] = 0
    if numbers := [option for option in test.options if not isinstance(option, str)]:
        table[np.isin(values.numbers, np.array(numbers, np.float64))] = 0
    return table


def _like(test: Like, values: Strings) -> Floats:
    from rapidfuzz.distance import Levenshtein
    from rapidfuzz.process import cdist

    texts = list(map(fold, values.tolist()))
    scorer = Levenshtein.normalized_distance
    distances: Floats = cdist([fold(test.text)], texts, scorer=scorer, dtype=np.float64)[0]
    return distances


def _joint(test: Mix | Around, found: list[Column | None], rows: int) -> Floats:
    """The mismatch of each row with a term that reads several columns."""
    seen = np.stack([c.numbers[c.codes] if c else np.full(rows, np.nan) for c in found])
    with np.errstate(all="ignore"):
        table = _mix(test, np.nan_to_num(seen)) if isinstance(test, Mix) else _around(test, seen)
    has_value = np.logical_or.reduce([column.codes > 0 for column in found if column])
    return np.where(has_value, np.clip(np.nan_to_num(table, nan=1.0), 0.0, 1.0), np.nan)


def _mix(test: Mix, seen: Floats) -> Floats:
    """The Jensen-Shannon divergence, or NaN where the row is no mixture."""
    wanted = np.array([[weight] for _, weight in test.weights])
    totals = seen.sum(axis=0)
    shares = np.broadcast_to(wanted / wanted.sum(), seen.shape), seen / totals
    both = shares[0] + shares[1]
    terms = [np.where(share > 0, share * np.log2(2 * share / both), 0.0) for share in shares]
    divergence = (terms[0] + terms[1]).sum(axis=0) / 2
    return np.where((totals > 0) & (seen >= 0).all(axis=0), divergence, np.nan)


def _around(test: Around, seen: Floats) -> Floats:
    latitude, longitude = np.radians([test.latitude[1], test.longitude[1]])
    latitudes, longitudes = np.radians(seen)
    haversine = np.sin((latitudes - latitude) / 2) ** 2
    haversine += np.cos(latitude) * np.cos(latitudes) * np.sin((longitudes - longitude) / 2) ** 2
    kilometres: Floats = 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(haversine, 0.0, 1.0)))
    return kilometres / test.kilometres
