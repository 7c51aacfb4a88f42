"""Where a condition lets one variable lie, given the others: the window of a range join.

A window never excludes a value that meets the condition, but may include some that do not, so the
condition is still judged afterwards. It is found by undoing the arithmetic around the variable.
Numbers and dates get separate windows, since a number and a date may be compared as text, about
which a window says nothing. Where nothing can be said, the window is the whole line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Floats
from p2pmatch.query.evaluation import constant_number
from p2pmatch.query.expressions import Condition, Constant, Expression, Operation, Variable, walk
from p2pmatch.query.values import Values

NUMBER, DATE, OTHER = 0, 1, 2
"""A value reads as a number, or else as a time, or as neither. A mixture is OTHER too."""
_MIRRORED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<=", "~": "~"}
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Span:
    """For each row, some values of one kind from `low` to `high`. OTHER has no bounds."""

    low: Floats
    high: Floats
    kind: NDArray[Any]

    @classmethod
    def of(cls, values: Values) -> "Span":
        """Each value alone. `low` is the place that a window of its kind must contain."""
        line = values.numbers
        kind = np.where(np.isnan(line), OTHER, NUMBER)
        if (others := np.isnan(line) & values.present).any():
            line[others] = values[others].times
            kind[others & ~np.isnan(line)] = DATE
        return cls(line, line, kind)


def has_window(condition: Condition, variable: Variable) -> bool:
    """Whether the variable stands once in a comparison other than <>."""
    once = sum(each == variable for each in walk(condition.test)) == 1
    if (
        not once
        or variable.attribute in (None, "label")
        or condition.test.operator not in _MIRRORED
    ):
        return False
    return all(each.attribute != "label" for each in condition.variables)


def window(
    condition: Condition,
    variable: Variable,
    kind: int,
    others: Mapping[Variable, Span],
    rows: int,
    budget: Floats | float = np.inf,
) -> tuple[Floats, Floats]:
    """For each row, the ends (included) between which a NUMBER or a DATE must lie.

    A value of the kind OTHER is never excluded. A soft condition may cost at most `budget`.
    """
    if not has_window(condition, variable):
        return np.full(rows, -np.inf), np.full(rows, np.inf)
    spans = {**others, variable: _point(np.nan, kind)}
    operator, (near, far, *scale) = condition.test.operator, condition.test.operands
    if variable not in walk(near):
        operator, near, far = _MIRRORED[operator], far, near
    with np.errstate(all="ignore"):
        bound = _span(far, spans)
        low = np.asarray(-np.inf) if operator in ("<", "<=") else bound.low
        high = np.asarray(np.inf) if operator in (">", ">=") else bound.high
        if scale:
            share = np.divide(budget, condition.weight)
            share = np.where(condition.required, 0.0, np.where(share < 1, share, np.inf))
            reach = share * _span(scale[0], spans).low
            low, high = _shift(low, high, -reach, reach)
        alike = (_span(near, spans).kind == bound.kind) & (bound.kind != OTHER)
        while isinstance(near, Operation):
            near, low, high = _undo(near, variable, spans, low, high)
    known = np.broadcast_to(alike, rows)
    return (
        np.where(known & ~np.isnan(low), low, -np.inf),
        np.where(known & ~np.isnan(high), high, np.inf),
    )


def _point(place: float, kind: int) -> Span:
    return Span(np.asarray(place), np.asarray(place), np.asarray(kind))


def _span(expression: Expression, spans: Mapping[Variable, Span]) -> Span:
    """Bounds on an expression. Rounding keeps order, so these need no margin. NaN is no bound."""
    if isinstance(expression, Variable):
        return spans[expression]
    if isinstance(expression, Constant):
        if not np.isnan(number := constant_number(expression)):
            return _point(number, NUMBER)
        return Span.of(Values.of([expression.text]))
    x, y = (_span(each, spans) for each in (expression.operands * 2)[:2])
    numeric = np.where((x.kind == NUMBER) & (y.kind == NUMBER), NUMBER, OTHER)
    match expression.operator:
        case "+":
            return Span(x.low + y.low, x.high + y.high, np.minimum(x.kind + y.kind, OTHER))
        case "-":
            kind = np.where((x.kind == y.kind) & (x.kind != OTHER), NUMBER, OTHER)
            # A date less a number is a date, unless that number can be read as a time too.
            right = expression.operands[1]
            plain = (y.kind == NUMBER) & (np.abs(y.low) < 1e4) & (np.abs(y.high) < 1e4)
            if isinstance(right, Constant):
                plain = right.kind == "duration" or np.isnan(Values.of([right.text]).times)
            elif isinstance(right, Operation):
                plain = right.operator not in ("+", "-")
            kind = np.where((x.kind == DATE) & (y.kind == NUMBER) & plain, DATE, kind)
            return Span(x.low - y.high, x.high - y.low, kind)
        case "negate":
            return Span(-x.high, -x.low, numeric)
        case "abs":
            least = np.maximum(np.maximum(x.low, -x.high), 0)
            return Span(least, np.maximum(-x.low, x.high), numeric)
    return Span(*_scale(x.low, x.high, y, divide=expression.operator == "/"), numeric)


def _scale(low: Floats, high: Floats, by: Span, *, divide: bool) -> tuple[Floats, Floats]:
    factors = [by.low, by.high]
    if divide:
        factors = [np.where((by.low > 0) | (by.high < 0), end, np.nan) for end in factors]
    ends = [end / factor if divide else end * factor for end in (low, high) for factor in factors]
    corners = np.stack(np.broadcast_arrays(*ends))
    return corners.min(axis=0), corners.max(axis=0)


def _shift(low: Floats, high: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The sum of two intervals, with a margin for the rounding of the step that it undoes."""
    return (
        low + least - _ROUNDING * (np.abs(low) + np.abs(least)),
        high + most + _ROUNDING * (np.abs(high) + np.abs(most)),
    )


def _undo(
    operation: Operation,
    variable: Variable,
    spans: Mapping[Variable, Span],
    low: Floats,
    high: Floats,
) -> tuple[Expression, Floats, Floats]:
    """From bounds on an operation, the operand that holds the variable and bounds on that."""
    operator, operands = operation.operator, operation.operands
    if len(operands) == 1:
        return operands[0], -high, high if operator == "abs" else -low
    first = variable in walk(operands[0])
    inner, beside = operands if first else operands[::-1]
    other = _span(beside, spans)
    if operator == "+":
        return inner, *_shift(low, high, -other.high, -other.low)
    if operator == "-":
        return inner, *_shift(*((low, high) if first else (-high, -low)), other.low, other.high)
    if operator == "/" and not first:
        return inner, np.asarray(-np.inf), np.asarray(np.inf)
    low, high = _scale(low, high, other, divide=operator == "*")
    return inner, *_shift(low, high, np.zeros(1), np.zeros(1))
