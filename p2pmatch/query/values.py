"""The cells that a condition or `RETURN` reads, one for each row of a table of matches.

Rows hold codes into a list of cells. A cell is read as a number, time or text only when that is
needed, and once however many rows hold it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Bools, Floats, Ints, Keys, spans
from p2pmatch.graph.cells import fold, read_times, with_unix_seconds
from p2pmatch.graph.column import Column
from p2pmatch.graph.strings import Strings


@dataclass(frozen=True, eq=False)
class _Gathered(Strings):
    """Cells taken from other lists, whose readings they share."""

    sources: Sequence[tuple[Strings, Ints]]

    @cached_property
    def numbers(self) -> Floats:
        return np.concatenate([cells.numbers[taken] for cells, taken in self.sources])

    @cached_property
    def times(self) -> Floats:
        return np.concatenate([cells.times[taken] for cells, taken in self.sources])


@dataclass(frozen=True, eq=False)
class Values:
    """`cells[codes[row]]` is a row's cell. An empty cell is no value, and cells may repeat.

    The codes mean nothing outside one instance, so values from different shards can be compared.
    """

    codes: Ints
    cells: Strings

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Values":
        return cls(np.arange(len(cells)), Strings.of(cells))

    @classmethod
    def missing(cls, rows: int) -> "Values":
        return cls(np.zeros(rows, np.uint8), Strings.of([""]))

    @classmethod
    def of_column(cls, column: Column | None, rows: Ints) -> "Values":
        """These rows of a column. It shares the column's readings, and copies no text."""
        return cls(column.codes[rows], column.values) if column else cls.missing(len(rows))

    @classmethod
    def concatenate(cls, parts: Sequence["Values"]) -> "Values":
        if not parts:
            return cls.missing(0)
        if all(part.cells is parts[0].cells for part in parts):
            return cls(np.concatenate([part.codes for part in parts]), parts[0].cells)
        sources = [(part.cells, part._used[0]) for part in parts]
        parts = [part.compact() for part in parts]
        firsts = np.cumsum([0, *(len(part.cells) for part in parts)])
        lengths = np.concatenate([[0], *(np.diff(part.cells.offsets) for part in parts)])
        utf8 = np.concatenate([part.cells.utf8 for part in parts])
        cells = _Gathered(utf8, lengths.cumsum(), sources)
        return cls(np.concatenate([p.codes + firsts[i] for i, p in enumerate(parts)]), cells)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Values":
        return Values(self.codes[rows], self.cells)

    def compact(self) -> "Values":
        """With only the cells that some row holds: the form that may be sent to another peer."""
        used, codes = self._used
        offsets = self.cells.offsets.astype(np.int64, copy=False)
        starts, stops = offsets[used], offsets[used + 1]
        bounds = np.concatenate([[0], (stops - starts).cumsum()])
        return Values(codes, Strings(self.cells.utf8[spans(starts, stops)[1]], bounds))

    @cached_property
    def _used(self) -> tuple[Ints, Ints]:
        if len(self.cells) > 8 * len(self):
            used, codes = np.unique(self.codes, return_inverse=True)
            return used.astype(np.intp), codes
        held = np.zeros(len(self.cells), bool)
        held[self.codes] = True
        return np.flatnonzero(held), (held.cumsum() - 1)[self.codes]

    def distinct(self) -> tuple[list[str], Ints]:
        """The cells that are held, and each row's place among them."""
        used, codes = self._used
        return self.cells.take(used), codes

    def each(self, read: Callable[[str], Any], dtype: type) -> NDArray[Any]:
        """`read(cell)` for each row, called once for each cell."""
        cells, codes = self.distinct()
        return np.array([*map(read, cells)], dtype)[codes]

    @property
    def present(self) -> Bools:
        codes, offsets = self.codes.astype(np.intp, copy=False), self.cells.offsets
        present: Bools = offsets[codes + 1] > offsets[codes]
        return present

    @property
    def numbers(self) -> Floats:
        """Each row as a finite number, or NaN."""
        return self.cells.numbers[self.codes]

    @property
    def times(self) -> Floats:
        """Each row as seconds since 1970, Unix seconds included, or NaN."""
        return with_unix_seconds(self.cells.times[self.codes], self.numbers)

    @property
    def is_text(self) -> Bools:
        """Whether each row has a value, and it reads as neither a number nor a time."""
        return self.cells.is_text.take(self.codes)

    def join_keys(self) -> Keys:
        """Equal for any two values that `=` finds equal, on any peer. Not the reverse."""
        used, codes = self._used
        cells = Values(used, self.cells)
        line = cells.numbers
        # 20240301 equals both 20240301.0 and 2024-03-01, so all three need one key.
        dated = np.flatnonzero((line > 1e4) & (line < 1e8) & (line % 1 == 0))
        days = read_times([f"{number:08.0f}" for number in line[dated]])
        line[dated] = np.where(np.isnan(days), line[dated], days)
        if (others := np.isnan(line) & cells.present).any():
            line[others] = cells[others].times
        keys, texts = (line + 0.0).view(np.uint64), np.isnan(line)
        keys[texts] = self.cells.folded_keys(used[texts])
        return keys[codes]


def text_ranks(*columns: Values, normalise: Callable[[str], str] = fold) -> list[Ints]:
    """Each column's rows as places in the sorted list of all the columns' texts."""
    held = [column.distinct() for column in columns]
    texts = [[*map(normalise, cells)] for cells, _ in held]
    places = {text: place for place, text in enumerate(sorted(set().union(*texts)))}
    return [
        np.array([places[text] for text in some], np.int64)[codes]
        for some, (_, codes) in zip(texts, held, strict=True)
    ]
