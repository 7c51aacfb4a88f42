"""Clusters of neighbourhood summaries (D-SPACE 3.4.4).

A row describes an edge and its ends, with a table of codes for each. Random grids over random
fields show where rows are dense, and EM fits one component against the background there. Neither
the number of clusters nor the fields that matter need be known.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints, run_heads
from p2pmatch.jobs.learn.algorithm.fields import Codes
from p2pmatch.jobs.learn.algorithm.parts import Part, Population

MOST_ROWS = 1 << 20
_ROW_BITS = np.uint64(20)
_BUCKET_SHIFT = np.uint64(46)
_STEPS = 7
_TRAIT_COST = 2.5
"""Nats that a trait must earn, beyond fitting one row perfectly, to be more than chance."""


class CodeTable(NamedTuple):
    background: Population
    codes: Codes

    def take(self, rows: Ints) -> "CodeTable":
        return CodeTable(self.background, self.codes[rows])


class Cell(NamedTuple):
    surprise: float
    rows: Ints


@dataclass(frozen=True)
class Cluster:
    parts: tuple[Part, ...]
    weights: Floats
    """The probability that each row belongs."""
    gain: float
    """Nats by which the rows are likelier with the cluster, less what chance would give."""


class Grids:
    def __init__(self, tables: Sequence[CodeTable], random: np.random.Generator) -> None:
        self._tables, self._random = tables, random
        self._count = len(tables[0].codes)
        self._columns = [
            (number, position, np.ascontiguousarray(table.codes[:, position]))
            for number, table in enumerate(tables)
            for position in table.background.varied
        ]
        gaps = np.zeros(self._count, np.uint64)
        for _, _, codes in self._columns:
            gaps += self._salts(2)[np.minimum(codes, 1)]
        self._same_gaps = _multiplicity(gaps, np.arange(self._count))
        """For each row, how many rows lack the same values."""

    def fullest(self, most: int) -> tuple[list[Cell], list[Cell]]:
        """One random grid's fullest cells: for independent fields, and for independent tables."""
        hashes = np.zeros((len(self._tables), self._count), np.uint64)
        shares = []
        for number, codes, cells, share in self._axes():
            hashes[number] += self._salts(len(cells) + 1)[cells].take(codes)
            shares.append((codes, share))
        tagged = hashes.sum(axis=0) << _ROW_BITS | np.arange(self._count, dtype=np.uint64)
        tagged.sort()
        starts = np.flatnonzero(run_heads(tagged >> _ROW_BITS))
        counts = np.diff(starts, append=self._count)
        starts, counts = starts[counts > 2], counts[counts > 2]
        rows = (tagged & np.uint64(MOST_ROWS - 1)).astype(np.int32)
        first = rows[starts]
        by_field, by_table = self._same_gaps[first], np.full(len(first), float(self._count))
        for codes, share in shares:
            by_field = by_field * share[codes[first]]
        for table in hashes:
            by_table *= _multiplicity(table, first) / self._count

        def best(expected: Floats) -> list[Cell]:
            expected = np.minimum(expected, counts)
            surprise = counts * np.log(counts / expected) - counts + expected
            top = np.argsort(-surprise)[:most]
            return [
                Cell(float(surprise[at]), rows[starts[at] :][: min(counts[at], 512)].copy())
                for at in top[surprise[top] > math.log(self._count + 1) * 0.8]
            ]

        return best(by_field), best(by_table)

    def _axes(self) -> list[tuple[int, Codes, Ints, Floats]]:
        """Random fields, until a cell expects about one row: each code's cell, and its share."""
        random, axes = self._random, []
        room, slices = math.log(self._count + 1) + random.uniform(-3, 4), random.uniform(2.5, 9)
        for at in random.permutation(len(self._columns)):
            number, position, codes = self._columns[at]
            background = self._tables[number].background
            mass = background.masses[position]
            cells = np.arange(len(mass))
            if background.fields[position].kind != "word":
                ranks = (mass.cumsum() - mass / 2) * slices + random.random()
                cells = np.minimum(ranks.astype(np.int64), len(mass))
            share = np.bincount(cells, mass)[cells]
            axes.append((number, codes, np.append(0, cells + 1), np.append(1.0, share)))
            room += mass @ np.log(share)
            if room < 0:
                break
        return axes

    def _salts(self, count: int) -> np.ndarray:
        return self._random.integers(1 << 64, size=count, dtype=np.uint64)


def _multiplicity(hashes: np.ndarray, rows: Ints) -> Floats:
    """How many of the hashes equal that of each of these rows, give or take a collision."""
    shift = max(_BUCKET_SHIFT, np.uint64(60 - len(hashes).bit_length()))
    buckets = (hashes >> shift).astype(np.intp)
    return np.asarray(np.bincount(buckets)[buckets[rows]], np.float64)


def fit_cluster(
    tables: Sequence[CodeTable], start: Ints, groups: Ints, population: int, choices: float = 1.0
) -> Cluster:
    """EM from the rows `start`, where at most one row of each group belongs.

    There are `population` groups, counting those with no row here, and by chance a group has
    `choices` rows.
    """
    weights = np.zeros(len(groups))
    weights[start] = 1 / np.bincount(groups[start])[groups[start]]
    for _ in range(_STEPS):
        members = np.flatnonzero(weights > 0.01)
        parts = tuple(b.background.fit(b.codes[members], weights[members]) for b in tables)
        evidence, discount = np.zeros(len(groups)), 0.0
        for (background, codes), part in zip(tables, parts, strict=True):
            own = background.evidence(part, codes)
            evidence += own
            discount += background.overstatement(part, own, weights)
        prior, before = min(weights.sum() / population, 0.99), weights
        odds = np.exp(np.minimum(evidence - discount, 300)) * prior / choices
        ratios = 1 - prior + np.bincount(groups, odds)
        weights = odds / ratios[groups]
        if weights.sum() < 2 or np.abs(weights - before).sum() < 0.03 * weights.sum():
            break
    gain = np.log(ratios).sum() + (population - len(ratios)) * math.log1p(-prior)
    traits, size = sum(map(len, parts)), max(float(weights.sum()), 1e-9)
    chance = _TRAIT_COST * traits + max(float(weights @ evidence) / size, 0.0)
    # Traits that only go together must still be beyond chance, and their joining must be too.
    return Cluster(parts, weights, float(min(gain + discount * size - chance, gain - traits) - 4))
