"""Range and equality joins: entries sorted by a value, of which conditions leave one stretch."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct, locate
from p2pmatch.jobs.match.algorithm.join.options import Options, choice_of
from p2pmatch.jobs.match.algorithm.minplus import pair_codes
from p2pmatch.query.expressions import Condition, Variable
from p2pmatch.query.values import Values
from p2pmatch.query.windows import DATE, NUMBER, Span, has_window, window

Narrowing: TypeAlias = tuple[Variable, list[Condition]]
"""A variable, and conditions that confine it given what is chosen already."""


def best_narrowing(
    variables: Sequence[Variable], conditions: Sequence[Condition], known: Collection[Variable]
) -> Narrowing | None:
    """An equality if there is one, or else the variable with the most bounds."""
    found: dict[Variable, list[Condition]] = {}
    for variable in variables:
        for condition in conditions:
            others = [each for each in condition.variables if each != variable]
            ready = all(each.attribute and choice_of(each) in known for each in others)
            if ready and variable in (condition.equated or ()):
                return variable, [condition]
            if ready and others and has_window(condition, variable):
                found.setdefault(variable, []).append(condition)
    return max(found.items(), key=lambda item: len(item[1]), default=None)


class SortedValues:
    """Leaves out no entry that could meet the conditions, which must still be judged."""

    def __init__(
        self,
        groups: Ints,
        values: Values,
        narrowing: Narrowing,
        options: Mapping[Variable, Options],
    ) -> None:
        (self._variable, self._conditions), self._options = narrowing, options
        self._others = {v for each in self._conditions for v in each.variables} - {self._variable}
        self._equal: Ints | None = None
        """For an equality: the rank that each option of the other side asks for, or -1."""
        if self._conditions[0].equated:
            (other,), keys = self._others, values.join_keys()
            self._line = distinct(keys)
            wanted = options[choice_of(other)].cells[other].join_keys()
            self._equal, ranks = locate(self._line, wanted), self._line.searchsorted(keys)
        else:
            span = Span.of(values)
            self._kind = DATE if (span.kind == DATE).sum() > (span.kind == NUMBER).sum() else NUMBER
            # A value of another kind may compare as text, so it ranks last and is always tried.
            self._line = distinct(span.low[span.kind == self._kind])
            ranks = self._line.searchsorted(np.where(span.kind == self._kind, span.low, np.inf))
        self._mixed = bool((ranks == len(self._line)).any())
        codes = pair_codes(groups, ranks)
        self.order = codes.argsort()
        """The entries, as `stretches` numbers them."""
        self._codes = codes[self.order]

    def stretches(
        self, groups: Ints, chosen: Mapping[Variable, Ints], budgets: Callable[[], Floats]
    ) -> tuple[Ints, Ints, Ints]:
        """For rows of earlier choices, each with a group: row, start and stop, in order of row."""
        rows: Ints = np.arange(len(groups))
        if self._equal is not None:
            (other,) = self._others
            ranks = self._equal[chosen[choice_of(other)]]
            first, last = np.maximum(ranks, 0), ranks + 1
        else:
            first, last = self._ranks(chosen, budgets())
        if self._mixed:
            rows, strays = rows.repeat(2), np.full(len(groups), len(self._line))
            first = np.column_stack([first, strays]).ravel()
            last = np.column_stack([last, strays + 1]).ravel()
        starts, stops = (
            self._codes.searchsorted(pair_codes(groups[rows], r)) for r in (first, last)
        )
        return rows, starts, np.maximum(starts, stops)

    def _ranks(self, chosen: Mapping[Variable, Ints], budgets: Floats) -> tuple[Ints, Ints]:
        others = {
            other: Span.of(self._options[choice_of(other)].cells[other][chosen[choice_of(other)]])
            for other in self._others
        }
        lows, highs = zip(
            *(
                window(condition, self._variable, self._kind, others, len(budgets), budgets)
                for condition in self._conditions
            ),
            strict=True,
        )
        first = self._line.searchsorted(np.max(lows, axis=0))
        return first, self._line.searchsorted(np.min(highs, axis=0), "right")
