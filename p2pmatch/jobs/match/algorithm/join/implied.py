"""Conditions that follow from a query's own, and that the join can judge sooner.

From `t0 < t1`, `t1 < t2` and `t2 - t0 <= 5` it follows that `t1 - t0 <= 5`, which closes the window
on the second edge long before the third is chosen. That holds only among values of one kind, since
a mixture may compare as text, so it is decided for each join from the values that it has.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from p2pmatch.query.evaluation import LONG, constant_number
from p2pmatch.query.expressions import Condition, Constant, Expression, Operation, Variable
from p2pmatch.query.values import Values
from p2pmatch.query.windows import OTHER, Span

_SIGNS = {"<": 1, "<=": 1, ">": -1, ">=": -1}


def implied_conditions(
    conditions: Sequence[Condition],
    cells: Mapping[Variable, Values],
    position: Callable[[Variable], int],
) -> Iterator[Condition]:
    """For each limit on a gap, the widest gaps within it that are known at each `position`."""
    later: defaultdict[Variable, set[Variable]] = defaultdict(set)
    limits = []
    for condition in conditions:
        if (ends := _ends(condition)) and all(each in cells for each in ends):
            if all(isinstance(each, Variable) for each in condition.test.operands):
                later[ends[0]].add(ends[1])
            else:
                limits.append((condition, *ends))
    for middle in list(later):
        for following in later.values():
            following.update(later[middle] if middle in following else ())
    for condition, last, first in limits:
        between = [v for v in cells if v in later[first] and last in later[v]]
        # Every step of the chain is needed, and all of them lie between its ends.
        if not (between and _are_of_one_kind([cells[v] for v in (first, *between, last)])):
            continue
        gaps = {
            (low, high): max(position(low), position(high))
            for low, high in product([first, *between], [*between, last])
            if high in later[low]
        }
        for (low, high), known in gaps.items():
            wider = (
                (a, b) != (low, high)
                and (a == low or low in later[a])
                and (b == high or b in later[high])
                for (a, b), then in gaps.items()
                if then <= known
            )
            if known < gaps[first, last] and not any(wider):
                test = _renamed(condition.test, {first: low, last: high})
                assert isinstance(test, Operation)
                yield replace(condition, test=test)


def _ends(condition: Condition) -> tuple[Variable, Variable] | None:
    """(x, y), if the condition says that x - y is under some constant."""
    if not (sign := _SIGNS.get(condition.test.operator)):
        return None
    terms = list(_terms(Operation("-", condition.test.operands), sign))
    signed = {sign: term for term, sign in terms if isinstance(term, Variable)}
    numbers = [t for t, _ in terms if isinstance(t, Constant) and not np.isnan(constant_number(t))]
    return (signed[1], signed[-1]) if len(signed) == 2 == len(terms) - len(numbers) else None


def _terms(expression: Expression, sign: int) -> Iterator[tuple[Expression, int]]:
    match expression:
        case Operation("+" | "-" as operator, (left, right)):
            yield from _terms(left, sign)
            yield from _terms(right, sign if operator == "+" else -sign)
        case _:
            yield expression, sign


def _are_of_one_kind(columns: list[Values]) -> bool:
    """All numbers or all dates. A missing value meets no condition, so it does not matter."""
    kinds: set[int] = set()
    for values in columns:
        span = Span.of(values[values.present])
        if (np.abs(span.low) >= LONG).any():
            return False
        kinds.update(np.flatnonzero(np.bincount(span.kind)).tolist())
    return len(kinds) == 1 and OTHER not in kinds


def _renamed(expression: Expression, names: Mapping[Variable, Variable]) -> Expression:
    if isinstance(expression, Operation):
        return replace(expression, operands=tuple(_renamed(x, names) for x in expression.operands))
    return names[expression] if isinstance(expression, Variable) else expression
