"""Mergeable summaries of transactions, and the entity features of Graph QuBE's Table 1.

A summary is three sparse histograms for an account's credits and three for its debits: of amounts,
of times and of counterparties. It does not say which amount went with which time or party. Counts
are whole numbers, so merging is exact in any order, and so every split gives the same features.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints, run_heads
from p2pmatch.jobs.like.algorithm.transactions import Transactions

FEATURES = (
    "credit_mean",
    "debit_mean",
    "credit_std",
    "debit_std",
    "credit_interarr_mean",
    "debit_interarr_mean",
    "credit_interarr_std",
    "debit_interarr_std",
    "perp_in",
    "perp_out",
)
SIZE_BITS = 16
"""A size is rounded to a float with 8 significant bits, so by at most 0.4%."""
TIME_BITS = 22
"""A year's data is kept to 8 seconds. Each further bit costs two for every transaction."""
PARTY_BITS = 20
"""Of a counterparty's key. Clashes lower the perplexity of 10,000 parties by under 1%."""


class TimeGrid(NamedTuple):
    """The grid on which times are counted. It covers the times of every shard."""

    origin: float
    tick: float

    @classmethod
    def covering(cls, low: float, high: float, *, whole: bool) -> "TimeGrid":
        least = 1.0 if whole else 2.0**-40
        needed = max((high - low) / ((1 << TIME_BITS) - 1), least)
        return cls(low, 2.0 ** math.ceil(math.log2(needed)))

    def ticks(self, times: Floats) -> Ints:
        return ((times - self.origin) / self.tick).astype(np.int64)


def size_bins(sizes: Floats) -> Ints:
    return (sizes.astype(np.float32).view(np.uint32).astype(np.int64) + (1 << 15)) >> 16


def bin_sizes(bins: Ints) -> Floats:
    return (bins.astype(np.uint32) << 16).view(np.float32).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Histograms:
    """One sparse histogram for each row."""

    cells: Ints
    """`row << bits | bin`, ascending."""
    counts: Ints
    bits: int

    @classmethod
    def of(cls, rows: Ints, bins: Ints, bits: int) -> "Histograms":
        cells = np.sort(rows.astype(np.int64) << bits | bins)
        firsts = np.flatnonzero(run_heads(cells))
        return cls(cells[firsts], np.diff(firsts, append=len(cells)), bits)

    @classmethod
    def merged(cls, parts: Sequence["Histograms"]) -> "Histograms":
        cells = np.concatenate([part.cells for part in parts])
        order = cells.argsort(kind="stable")
        firsts = np.flatnonzero(run_heads(cells[order]))
        counts = np.concatenate([part.counts for part in parts])[order]
        return cls(cells[order[firsts]], np.add.reduceat(counts, firsts), parts[0].bits)

    @property
    def rows(self) -> Ints:
        return self.cells >> self.bits

    @property
    def bins(self) -> Ints:
        return self.cells & (1 << self.bits) - 1

    def moved(self, places: Ints) -> "Histograms":
        """With row i as row `places[i]`, or left out if that is negative. Order must be kept."""
        rows = places[self.rows].astype(np.int64)
        kept = rows >= 0
        return Histograms((rows << self.bits | self.bins)[kept], self.counts[kept], self.bits)


class AccountSummary(NamedTuple):
    """Rows 2i and 2i + 1 are the credits and the debits of account i."""

    amounts: Histograms
    times: Histograms
    parties: Histograms

    @classmethod
    def of(cls, transactions: Transactions, grid: TimeGrid) -> "AccountSummary":
        source, target = transactions.source, transactions.target
        rows = np.append(2 * target.astype(np.int64), 2 * source.astype(np.int64) + 1)
        parties = transactions.keys[np.append(source, target)] >> np.uint64(64 - PARTY_BITS)
        return cls(
            Histograms.of(rows, np.tile(size_bins(transactions.amount), 2), SIZE_BITS),
            Histograms.of(rows, np.tile(grid.ticks(transactions.time), 2), TIME_BITS),
            Histograms.of(rows, parties.astype(np.int64), PARTY_BITS),
        )

    @classmethod
    def merged(cls, parts: Sequence["AccountSummary"]) -> "AccountSummary":
        return cls(*map(Histograms.merged, zip(*parts, strict=True)))

    @classmethod
    def from_arrays(cls, arrays: Sequence[Ints]) -> "AccountSummary":
        widths = SIZE_BITS, TIME_BITS, PARTY_BITS
        return cls(*map(Histograms, arrays[::2], arrays[1::2], widths))

    def arrays(self) -> list[Ints]:
        return [array for each in self for array in (each.cells, each.counts)]

    def moved(self, places: Ints) -> "AccountSummary":
        """As `Histograms.moved`, by account."""
        rows = (2 * places[:, None].astype(np.int64) + (0, 1)).ravel()
        return AccountSummary(*(each.moved(rows) for each in self))

    def features(self, accounts: int, grid: TimeGrid) -> Floats:
        """One row an account and one column for each of `FEATURES`; NaN where undefined."""
        amounts, times, parties = self
        totals = np.bincount(amounts.rows, amounts.counts, 2 * accounts)
        with np.errstate(invalid="ignore", divide="ignore"):
            sizes = _moments(amounts.rows, bin_sizes(amounts.bins), amounts.counts, totals)
            # Each occupied tick but a row's first ends one gap, and a repeat in it a gap of 0.
            gaps = np.diff(times.bins, prepend=0) * grid.tick
            waits = _moments(
                np.tile(times.rows, 2),
                np.append(gaps, np.zeros(len(gaps))),
                np.append(~run_heads(times.rows), times.counts - 1),
                np.maximum(totals - 1, 0),
            )
            shares = parties.counts / totals[parties.rows]
        entropy = np.bincount(parties.rows, -shares * np.log(shares), 2 * accounts)
        perplexity = np.where(totals > 0, np.exp(entropy), np.nan)
        return np.hstack([each.reshape(-1, 2) for each in (*sizes, *waits, perplexity)])


def _moments(
    rows: Ints, values: Floats, counts: Ints, totals: Ints | Floats
) -> tuple[Floats, Floats]:
    """Each row's mean and standard deviation."""
    means = np.bincount(rows, values * counts, len(totals)) / totals
    squares = np.where(counts > 0, (values - means[rows]) ** 2 * counts, 0)
    return means, np.sqrt(np.bincount(rows, squares, len(totals)) / totals)
