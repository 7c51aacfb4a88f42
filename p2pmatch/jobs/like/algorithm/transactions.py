"""A shard's edges as transactions: who paid whom how much, and when."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, Keys, locate, spans
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import keys_of

LARGEST = 1e30
"""A time or amount beyond this is taken as unreadable, so that squares cannot overflow."""
_SAMPLE_LENGTH = 60


class Columns(NamedTuple):
    time: str
    amount: str | None
    """Without one, every transaction has the amount 1."""


class Reading(NamedTuple):
    """How one column of a shard's edges could be read."""

    low: float | None
    high: float | None
    """Both None if no cell could be read."""
    whole: bool
    dated: bool
    unreadable: str | None
    """A cell that could not be read, if there is one; it may be the empty cell."""


def read_cells(column: Column, *, dates: bool) -> Floats:
    """Each distinct value as a number, else with `dates` as Unix seconds, else NaN."""
    values = column.numbers
    if dates and np.isnan(values[1:]).any():
        values = np.where(np.isnan(values), column.times, values)
    return np.where(np.abs(values) <= LARGEST, values, np.nan)


def read_column(segment: Segment, name: str, *, dates: bool) -> Reading:
    column = segment.edge_columns.get(name)
    if column is None:
        return Reading(None, None, True, False, "" if segment.edge_count else None)
    values = read_cells(column, dates=dates)
    used, readable = column.counts > 0, ~np.isnan(values)
    good, bad = values[used & readable], np.flatnonzero(used & ~readable)
    low, high = (float(good.min()), float(good.max())) if len(good) else (None, None)
    dated = bool((used & readable & np.isnan(column.numbers)).any())
    sample = column.values[int(bad[-1])][:_SAMPLE_LENGTH] if len(bad) else None
    return Reading(low, high, bool((good % 1 == 0).all()), dated, sample)


def mix(words: Keys) -> Keys:
    """MurmurHash3's finaliser: one to one, and every bit depends on all."""
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        words = (words ^ words >> np.uint64(33)) * np.uint64(factor)
    return words ^ words >> np.uint64(33)


@dataclass(frozen=True, eq=False)
class Transactions:
    """Transactions in order of (source, target), which are positions in `keys`."""

    keys: Keys
    edges: Ints
    """Where each is in its segment."""
    source: Ints
    target: Ints
    time: Floats
    amount: Floats

    @classmethod
    def of(cls, segment: Segment, columns: Columns, period: tuple[float, float]) -> "Transactions":
        """The edges of the period, both ends included, whose time and amount can be read."""

        def read(name: str, *, dates: bool) -> Floats:
            column = segment.edge_columns.get(name)
            if column is None:
                return np.full(segment.edge_count, np.nan)
            return read_cells(column, dates=dates)[column.codes]

        time = read(columns.time, dates=True)
        amount = read(columns.amount, dates=False) if columns.amount else np.ones(len(time))
        edges = np.arange(len(time), dtype=np.int32)
        whole = cls(segment.keys, edges, segment.source, segment.target, time, amount)
        return whole.where((period[0] <= time) & (time <= period[1]) & ~np.isnan(amount))

    def __len__(self) -> int:
        return len(self.edges)

    def where(self, kept: Bools) -> "Transactions":
        names = "edges", "source", "target", "time", "amount"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def degrees(self) -> Ints:
        return np.bincount(np.append(self.source, self.target), minlength=len(self.keys))

    def fingerprints(self, segment: Segment) -> Keys:
        """Equal on every peer for edges that are identical in their ends and in every attribute."""
        prints = mix(mix(self.keys[self.source]) + self.keys[self.target])
        for name, column in segment.edge_columns.items():
            cells = mix(keys_of(column.values.tolist()) ^ keys_of([name]))
            cells[0] = 0  # An empty cell is the same as a column that the shard lacks.
            prints += cells[column.codes[self.edges]]
        return mix(prints)

    def between(self, sources: Keys, targets: Keys) -> tuple[Ints, Ints]:
        """Where the transactions from each source to its target begin and end."""
        source, target = locate(self.keys, sources), locate(self.keys, targets)
        wanted = source.astype(np.int64) << 32 | target  # Negative if either is unknown.
        return self._pairs.searchsorted(wanted), self._pairs.searchsorted(wanted, "right")

    def during(self, runs: tuple[Ints, Ints], periods: Floats) -> tuple[Ints, Ints]:
        """Of each run from `between`, those in its period, as (which run, which transaction)."""
        asked, found = spans(*runs)
        inside = (periods[asked, 0] <= self.time[found]) & (self.time[found] <= periods[asked, 1])
        return asked[inside], found[inside]

    @cached_property
    def _pairs(self) -> Ints:
        return self.source.astype(np.int64) << 32 | self.target
