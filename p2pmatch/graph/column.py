"""One attribute of a table. Cells stay text; a query term decides how they are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats, Ints, group_starts, spans
from p2pmatch.graph.strings import Strings


@dataclass(frozen=True, eq=False)
class Column:
    """`values[codes[row]]` is a row's cell. Values are sorted, and code 0 is the empty cell."""

    codes: Ints
    values: Strings

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Column":
        """For a few cells; `SegmentBuilder` is for many."""
        codes = {value: code for code, value in enumerate(sorted({"", *cells}))}
        return cls(np.array([codes[cell] for cell in cells], np.intp), Strings.of(list(codes)))

    @property
    def numbers(self) -> Floats:
        """Each value as a finite number, or NaN."""
        return self.values.numbers

    @property
    def times(self) -> Floats:
        """Each value as seconds since 1970 in UTC, or NaN."""
        return self.values.times

    @cached_property
    def counts(self) -> Ints:
        """How many rows hold each value."""
        return np.bincount(self.codes, minlength=len(self.values))

    def rows_with(self, codes: Ints) -> Ints:
        """The rows that hold any of these codes, in order, from an index built on first use."""
        order, starts = self._index
        if len(codes) == 1:
            return order[starts[codes[0]] : starts[codes[0] + 1]].astype(np.intp)
        return np.sort(order[spans(starts[codes], starts[codes + 1])[1]]).astype(np.intp)

    @cached_property
    def _index(self) -> tuple[Ints, Ints]:
        order = self.codes.argsort(kind="stable").astype(np.int32)
        return order, group_starts(self.codes, len(self.values))
