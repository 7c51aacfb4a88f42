"""Judges a condition on many candidate matches at once.

A value has up to three readings: number, time and text. Two values compare by the first that both
have. Arithmetic gives a number or a time or both, and no text. Truth is 1, 0 or, for unknown, one
half, so that AND is the minimum, OR the maximum and NOT the distance from 1.
"""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from ipaddress import ip_address, ip_network
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Bools, Floats
from p2pmatch.graph.cells import fold, read_number, split_labels
from p2pmatch.query.expressions import (
    COMPARISONS,
    TEXT_TESTS,
    Condition,
    Constant,
    Expression,
    Operation,
    Variable,
)
from p2pmatch.query.times import read_duration
from p2pmatch.query.values import Values, text_ranks

Table: TypeAlias = Mapping[Variable, Values | NDArray[Any]]
"""A column for each variable. For a node or edge itself, whole numbers that tell them apart."""

UNKNOWN = 0.5
LONG = 2.0**53
"""From here up, a float rounds different whole numbers to one, so their digits decide."""
_SIGNS = dict(
    zip(
        COMPARISONS,
        (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
        strict=True,
    )
)
_FINDS = dict(zip(TEXT_TESTS, (str.startswith, str.endswith, str.__contains__), strict=True))


def price_of(condition: Condition, table: Table, rows: int) -> Floats:
    """What the condition adds to the cost of each row: infinite where it rules the row out."""
    if not condition.is_soft:
        return np.where(truth_of(condition.test, table, rows) == 1, 0.0, np.inf)
    with np.errstate(all="ignore"):
        x, y, scale = (_operand(each, table, rows) for each in condition.test.operands)
        mismatch: Floats = np.fmin(np.abs(_difference(x, y)) / scale.numbers, 1.0)
    return (
        np.where(mismatch > 0, np.inf, 0.0) if condition.required else mismatch * condition.weight
    )


def truth_of(test: Expression, table: Table, rows: int) -> Floats:
    """1, 0 or `UNKNOWN` for each row."""
    assert isinstance(test, Operation)
    operator, operands = test.operator, test.operands
    if operator in ("AND", "OR"):
        truths = (truth_of(operand, table, rows) for operand in operands)
        return reduce(np.minimum if operator == "AND" else np.maximum, truths)
    if operator == "NOT":
        return np.asarray(1 - truth_of(operands[0], table, rows), np.float64)
    first, *others = operands
    if isinstance(first, Variable) and first.attribute is None:
        a, b = (table[each] for each in operands if isinstance(each, Variable))
        return np.asarray(_SIGNS[operator](np.asarray(a), np.asarray(b)), np.float64)
    with np.errstate(all="ignore"):
        if operator == "IN":
            return _is_among(first, others, table, rows)
        if operator in ("=", "<>"):
            for cell, wanted in (operands, operands[::-1]):
                if _has_own_equality(cell) and _is_text(wanted):
                    equal = _is_among(cell, [wanted], table, rows)
                    return np.asarray(equal if operator == "=" else 1 - equal, np.float64)
        x = _operand(first, table, rows)
        if operator in COMPARISONS:
            return _compare(operator, x, _operand(others[0], table, rows))
    if operator == "IS NULL":
        return (~x.present).astype(np.float64)
    if x.cells is None:
        return np.full(rows, UNKNOWN)
    if operator in TEXT_TESTS:
        return _find(operator, x.cells, others[0], _operand(others[0], table, rows).cells)
    assert isinstance(others[0], Constant)
    if operator == ":":
        return _has_kind(x.cells, {fold(others[0].text)}).astype(np.float64)
    return np.where(x.present, _in_subnet(x.cells, others[0].text), UNKNOWN)


def constant_number(constant: Constant) -> float:
    if constant.kind == "duration":
        size = read_duration(constant.text.removeprefix("-"))
        return -size if constant.text[0] == "-" else size
    return (
        float(constant.text == "true") if constant.kind == "truth" else read_number(constant.text)
    )


class _Operand:
    """One value for each row. Times are read only if numbers leave some row undecided."""

    def __init__(
        self, numbers: Floats, times: Callable[[], Floats], cells: Values | None = None
    ) -> None:
        self.numbers, self._times, self.cells = numbers, times, cells

    @cached_property
    def times(self) -> Floats:
        return self._times()

    @cached_property
    def present(self) -> Bools:
        if self.cells is not None:
            return self.cells.present
        present: Bools = ~np.isnan(self.numbers)
        return present if present.all() else present | ~np.isnan(self.times)


@lru_cache(maxsize=256)
def _as_cell(constant: Constant) -> Values:
    return Values.of([constant.text or " "])  # "" is a value here, unlike an empty cell.


def _operand(expression: Expression, table: Table, rows: int) -> _Operand:
    if isinstance(expression, Variable):
        cells = table[expression]
        assert isinstance(cells, Values)
        return _Operand(cells.numbers, lambda: cells.times, cells)
    never = np.broadcast_to(np.nan, rows)
    if isinstance(expression, Constant):
        numbers = np.broadcast_to(constant_number(expression), rows)
        if expression.kind in ("duration", "null"):
            return _Operand(numbers, lambda: never)
        one = _as_cell(expression)
        repeated = Values(np.broadcast_to(np.intp(0), rows), one.cells)
        return _Operand(numbers, lambda: np.broadcast_to(one.times, rows), repeated)
    x, *others = (_operand(operand, table, rows) for operand in expression.operands)
    if not others:
        return _Operand(
            np.abs(x.numbers) if expression.operator == "abs" else -x.numbers, never.copy
        )
    y = others[0]
    if expression.operator == "+":
        total = _finite(x.numbers + y.numbers)
        return _Operand(total, lambda: _either(x.times + y.numbers, x.numbers + y.times))
    if expression.operator == "-":
        gap = _finite(_difference(x, y))
        return _Operand(gap, lambda: np.where(np.isnan(y.times), x.times - y.numbers, np.nan))
    product = x.numbers * y.numbers if expression.operator == "*" else x.numbers / y.numbers
    return _Operand(_finite(product), never.copy)


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isinf(numbers), np.nan, numbers)


def _either(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)


def _difference(x: _Operand, y: _Operand) -> Floats:
    """As numbers, else as times, else NaN."""
    gap = x.numbers - y.numbers
    undecided = np.isnan(gap)
    if undecided.any() and (undecided & x.present & y.present).any():
        return _either(gap, x.times - y.times)
    return gap


def _compare(operator: str, x: _Operand, y: _Operand) -> Floats:
    tests_equality = operator in ("=", "<>")
    if tests_equality and x.cells and y.cells and np.isnan(x.numbers[0]) and x.cells.is_text.all():
        one, other = (v.cells.folded_keys(v.codes) for v in (x.cells, y.cells))
        return np.where(y.present, _SIGNS[operator](one, other), UNKNOWN)
    gap = _difference(x, y)
    undecided = np.isnan(gap)
    if undecided.any():
        undecided &= x.present & y.present
    if x.cells is not None and y.cells is not None:
        rows = np.flatnonzero(undecided | ((gap == 0) & (np.abs(x.numbers) >= LONG)))
        if len(rows) and tests_equality:
            one, other = (v.cells.folded_keys(v.codes[rows]) for v in (x.cells, y.cells))
            gap[rows] = one != other
        elif len(rows):
            a, b = text_ranks(x.cells[rows], y.cells[rows])
            gap[rows] = np.where(~undecided[rows] & (x.numbers[rows] < 0), b - a, a - b)
    elif tests_equality:
        gap[undecided] = 1
    return np.where(np.isnan(gap), UNKNOWN, _SIGNS[operator](gap, 0))


def _has_own_equality(expression: Expression) -> bool:
    """Against text, an id is compared exactly, and a label by each of its kinds."""
    return isinstance(expression, Variable) and (
        expression.is_id or expression.attribute == "label"
    )


def _is_text(expression: Expression) -> bool:
    return isinstance(expression, Constant) and expression.kind == "text"


def _is_among(value: Expression, listed: Sequence[Expression], table: Table, rows: int) -> Floats:
    if not listed:
        return np.zeros(rows)
    x = _operand(value, table, rows)
    options = [each for each in listed if isinstance(each, Constant) and each.kind != "null"]
    otherwise = UNKNOWN if len(options) < len(listed) else 0.0
    found = np.zeros(rows, bool)
    if _has_own_equality(value):
        assert isinstance(value, Variable) and x.cells is not None
        texts = {option.text for option in options if _is_text(option)}
        options = [option for option in options if not _is_text(option)]
        if value.is_id:
            found = x.cells.each(texts.__contains__, bool)
        else:
            found = _has_kind(x.cells, {*map(fold, texts)})
    if options:
        found |= _equals_any(x, options)
    return np.where(x.present, np.where(found, 1.0, otherwise), UNKNOWN)


def _equals_any(x: _Operand, options: list[Constant]) -> Bools:
    numbers = np.array([*map(constant_number, options)])
    written = Values.of(["" if each.kind == "duration" else each.text for each in options])
    times = written.times
    found = np.isin(x.numbers, numbers)
    no_number = np.isnan(x.numbers)
    if not np.isnan(times).all():
        found |= np.isin(x.times, times[np.isnan(numbers)]) | (no_number & np.isin(x.times, times))
    if x.cells is not None:
        rows = no_number | (np.abs(x.numbers) >= LONG)
        texts = {fold(each.text) for each in options if each.kind != "duration"}
        same = x.cells[rows].each(lambda cell: fold(cell) in texts, bool)
        found[rows] = same | (found[rows] & no_number[rows])
    return found


def _has_kind(labels: Values, kinds: set[str]) -> Bools:
    def has(cell: str) -> bool:
        return bool(cell) and not kinds.isdisjoint(map(fold, [cell, *split_labels(cell)]))

    return labels.each(has, bool)


def _find(operator: str, whole: Values, written: Expression, part: Values | None) -> Floats:
    if part is None:
        return np.full(len(whole), UNKNOWN)
    (texts, a), (parts, b) = whole.distinct(), part.distinct()
    texts, parts = [*map(fold, texts)], [*map(fold, parts)]
    if isinstance(written, Constant):
        # Spaces in quotes are meant: "San " does not start Santiago.
        parts = [unicodedata.normalize("NFC", written.text).casefold()]
    pairs, places = np.unique(a * len(parts) + b, return_inverse=True)
    both = (divmod(pair, len(parts)) for pair in pairs.tolist())
    found = np.array([_FINDS[operator](texts[i], parts[j]) for i, j in both], bool)
    return np.where(whole.present & part.present, found[places], UNKNOWN)


def _in_subnet(cells: Values, written: str) -> Floats:
    network = ip_network(written)

    def inside(cell: str) -> float:
        try:
            return float(ip_address(cell.strip()) in network)
        except ValueError:
            return 0.0

    return cells.each(inside, float)
