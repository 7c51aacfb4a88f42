"""Attributes as small codes that all peers agree on. A node's or edge's codes are its summary.

Code 0 is no value. A number's code is the nearest of a few quantiles, so a summary is coarse where
values are rare, and says little about the value itself.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Floats, distinct
from p2pmatch.graph.cells import fold, read_numbers, read_times, split_labels
from p2pmatch.graph.column import Column

Codes: TypeAlias = NDArray[np.uint16]
Kind: TypeAlias = Literal["word", "number", "time"]
MOST_FIELDS = 24
"""Of nodes, and of edges. Clusters are sought in random subsets, which more would dilute."""
_POINTS = 127
_WORDS = 1000
_LONGEST_WORD = 200
_PROBED = 200
_LARGEST = 1e100
"""Larger numbers count as no value, since their squares are summed."""


class ColumnProfile(NamedTuple):
    """What one shard holds in one column: its commonest words, or quantiles of its numbers."""

    name: str
    kind: Kind
    values: Sequence[str | float]
    counts: Sequence[int]
    held: int


class CodedField(msgspec.Struct, array_like=True, frozen=True, dict=True):
    name: str
    kind: Kind
    words: tuple[str, ...] = ()
    """The first is empty, and stands for every word that is too rare to be listed."""
    points: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return len(self.words or self.points)

    @property
    def is_coarse(self) -> bool:
        """Whether the codes are quantiles of many values, rather than the few values there are."""
        return len(self.points) > 0.9 * _POINTS

    @cached_property
    def centres(self) -> Floats:
        return np.array(self.points)

    @cached_property
    def widths(self) -> Floats:
        """How much of the number line each code stands for."""
        if len(self.points) == 1:
            return np.maximum(np.abs(self.centres), 1.0)
        return np.asarray(np.gradient(self.centres))

    @cached_property
    def word_codes(self) -> Mapping[str, int]:
        return {fold(word): code for code, word in enumerate(self.words, 1)}

    def encode(self, column: Column) -> Codes:
        if self.kind != "word":
            numbers = numbers_of(column, self.kind)
            nearest = (self.centres[:-1] + np.diff(self.centres) / 2).searchsorted(numbers) + 1
            return np.where(np.isnan(numbers), 0, nearest).astype(np.uint16)[column.codes]
        known = self.word_codes
        # Words are listed commonest first, so of several labels the most usual stands.
        table = [
            min((known[word] for word in map(fold, kinds) if word and word in known), default=1)
            for kinds in _words(self.name, column.values.tolist())
        ]
        return np.array([0, *table[1:]], np.uint16)[column.codes]


def encode(fields: Sequence[CodedField], columns: Mapping[str, Column], rows: int) -> Codes:
    codes = np.zeros((rows, len(fields)), np.uint16)
    for position, field in enumerate(fields):
        if field.name in columns:
            codes[:, position] = field.encode(columns[field.name])
    return codes


def profile(name: str, column: Column) -> ColumnProfile:
    counts = column.counts[1:]
    kind = "word" if name == "label" else _kind(column)
    if kind == "word":
        commonest = np.argsort(-counts, kind="stable")[:_WORDS]
        # In a long column, words that stand once are names, and would cost more than they say.
        commonest = commonest[counts[commonest] > (len(counts) > _POINTS)]
        tally: Counter[str] = Counter()
        cells = _words(name, column.values.take(commonest + 1))
        for words, count in zip(cells, counts[commonest].tolist(), strict=True):
            tally.update({word: count for word in words if 0 < len(word) <= _LONGEST_WORD})
        return ColumnProfile(name, kind, list(tally), list(tally.values()), int(counts.sum()))
    numbers = numbers_of(column, kind)[1:]
    readable = ~np.isnan(numbers)
    points, weights = _quantiles(numbers[readable], counts[readable].astype(np.float64))
    return ColumnProfile(
        name, kind, points.tolist(), weights.astype(int).tolist(), int(counts.sum())
    )


def agree(profiles: Iterable[ColumnProfile], fewest: int) -> tuple[CodedField, ...]:
    """The fields of a table, from every shard's profiles. A word must occur `fewest` times."""
    by_name: dict[str, list[ColumnProfile]] = {}
    for each in profiles:
        by_name.setdefault(each.name, []).append(each)
    names = sorted(by_name, key=lambda n: (n != "label", -sum(p.held for p in by_name[n]), n))
    fields = (_merge(by_name[name], fewest) for name in names)
    return tuple(field for field in fields if field)[:MOST_FIELDS]


def _merge(profiles: Sequence[ColumnProfile], fewest: int) -> CodedField | None:
    held: Counter[Kind] = Counter()
    for each in profiles:
        held[each.kind] += each.held
    name, kind = profiles[0].name, max(sorted(held), key=held.__getitem__)
    values = [value for each in profiles if each.kind == kind for value in each.values]
    counts = [count for each in profiles if each.kind == kind for count in each.counts]
    if not values:
        return None
    if kind != "word":
        points, _ = _quantiles(np.array(values, np.float64), np.array(counts, np.float64))
        return CodedField(name, kind, points=tuple(points.tolist()))
    tally: Counter[str] = Counter()
    spelling: dict[str, str] = {}
    for word, count in sorted(zip(map(str, values), counts, strict=True)):
        tally[spelling.setdefault(fold(word), word)] += count
    words = [word for word, count in tally.most_common(_WORDS) if count >= fewest and fold(word)]
    return CodedField(name, kind, words=("", *words)) if words else None


def _words(name: str, cells: list[str]) -> Iterable[list[str]]:
    return map(split_labels, cells) if name == "label" else ([cell] for cell in cells)


def _kind(column: Column) -> Kind:
    """What most cells are, judged by rows spread over the column."""
    held = column.codes[column.codes > 0]
    cells = column.values.take(held[:: len(held) // _PROBED + 1].astype(np.int64))
    if np.isnan(read_numbers(cells)).mean() < 0.2:
        return "number"
    return "time" if np.isnan(read_times(cells)).mean() < 0.2 else "word"


def numbers_of(column: Column, kind: Kind) -> Floats:
    """Each of a column's distinct values as a number or a time, or NaN."""
    numbers = column.times if kind == "time" else column.numbers
    return np.where(np.abs(numbers) < _LARGEST, numbers, np.nan)


def _quantiles(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """At most `_POINTS` of the values, each with the weight that it stands for."""
    points, which = np.unique(values, return_inverse=True)
    weights = np.bincount(which, weights).astype(np.float64)
    if len(points) <= _POINTS:
        return points, weights
    running = weights.cumsum()
    picked = running.searchsorted((np.arange(_POINTS) + 0.5) / _POINTS * running[-1])
    kept = distinct(picked)
    return points[kept], np.ceil(np.bincount(picked)[kept] * running[-1] / _POINTS)
