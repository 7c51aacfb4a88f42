"""Which of the matches found are listed, and so what a further match must cost to count."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import Bools, Floats, Ints, Keys, run_heads
from p2pmatch.jobs.match.algorithm.pattern import Pattern

Distinct: TypeAlias = Literal["sets", "mappings", "edges", "disjoint"]
_DISJOINT_ROUND = 4096
"""How many of the cheapest matches to prove before choosing the disjoint ones among them."""


class Goal(Struct, array_like=True, frozen=True):
    """Which matches are wanted. A `k` of None is all of them."""

    k: int | None = 10
    distinct: Distinct = "sets"
    max_cost: float | None = None
    count: bool = False

    def limit(self, pattern: Pattern) -> float:
        """Every match wanted costs less."""
        if self.max_cost is None or self.max_cost >= pattern.ceiling:
            return pattern.ceiling
        return min(pattern.snap_one(self.max_cost) + pattern.tolerance, pattern.ceiling)

    def divisible(self, pattern: Pattern) -> bool:
        """Whether searchers can each list their own best, with no match displacing another's."""
        covering = self.distinct == "sets" and pattern.query.max_missing > 0
        return not (self.count or covering or self.distinct == "disjoint")


@dataclass(frozen=True)
class Found:
    keys: Keys
    """One row a match. The first columns are the query's nodes, 0 where unmatched."""
    costs: Floats

    def __len__(self) -> int:
        return len(self.costs)

    def where(self, chosen: Ints | Bools | slice) -> "Found":
        return Found(self.keys[chosen], self.costs[chosen])


class Ranking:
    """The cheapest `k` different matches of those added. Adding one twice is harmless."""

    def __init__(self, pattern: Pattern, k: int | None, distinct: Distinct, width: int) -> None:
        self._pattern, self._k, self._as_sets = pattern, k, distinct in ("sets", "disjoint")
        edges = len(pattern.compared) if distinct == "edges" else 0
        self._telling = slice(pattern.size + edges)
        """The keys in which two matches must differ."""
        if pattern.per is not None:
            self._telling = slice(pattern.per, pattern.per + 1)
        self._covering = distinct == "sets" and pattern.query.max_missing > 0
        self._kept = Found(np.empty((0, width), np.uint64), np.empty(0))
        self._fresh: Bools = np.empty(0, np.bool_)
        self._waiting: list[Found] = []
        self._waiting_count = 0

    @property
    def nbytes(self) -> int:
        """With the copies that sorting takes."""
        return 32 * (len(self._kept) + self._waiting_count) * (self._pattern.width + 1)

    @property
    def sure(self) -> int:
        """How many were listed when the additions were last sorted in."""
        return len(self._kept)

    def add(self, found: Found) -> None:
        self._waiting.append(found)
        self._waiting_count += len(found)
        if self._k is not None or self._waiting_count > max(len(self._kept), 1 << 18):
            self._settle()

    def listed(self) -> Found:
        self._settle()
        return self._kept

    def news(self) -> Found:
        """The listed matches that the last call did not give."""
        self._settle()
        news, self._fresh = self._kept.where(self._fresh), np.zeros(len(self._kept), np.bool_)
        return news

    def bound(self, size: int = 0) -> float:
        """What a match of `size` nodes must cost less than, to change the list."""
        if self._k is None or len(self._kept) < self._k:
            return math.inf
        last = float(self._kept.costs.max())
        # A larger match of the same cost may cover the last one, and take its place.
        if self._covering and size > np.count_nonzero(self._kept.keys[-1, : self._pattern.size]):
            return last + self._pattern.tolerance
        return last

    def _settle(self) -> None:
        if not self._waiting:
            return
        pieces = [self._kept, *self._waiting]
        found = Found(*map(np.concatenate, zip(*((p.keys, p.costs) for p in pieces), strict=True)))
        fresh = np.append(self._fresh, np.ones(self._waiting_count, np.bool_))
        self._waiting, self._waiting_count = [], 0
        nodes = found.keys[:, self._telling]
        order = found.costs.argsort(kind="stable")
        order = order[_firsts(np.sort(nodes[order]) if self._as_sets else nodes[order])]
        if self._covering:
            sizes = np.count_nonzero(nodes[order], axis=1)
            gaps = np.diff(found.costs[order], prepend=0) > self._pattern.tolerance / 2
            order = order[np.lexsort((-sizes, gaps.cumsum()))]
            order = order[_uncovered(nodes[order], self._k)]
        order = order[: self._k]
        self._kept, self._fresh = found.where(order), fresh[order]


def _firsts(rows: Keys) -> Ints:
    """The position of the first copy of each row, in order."""
    mixed = (rows * (2 * np.arange(rows.shape[1], dtype=np.uint64) + 1) ** 11).sum(axis=1)
    order = mixed.argsort(kind="stable")
    return np.sort(order[run_heads(*rows[order].T)])


def _uncovered(nodes: Keys, most: int | None) -> list[int]:
    """The rows whose nodes no earlier one of them covers. Each verdict depends on those before."""
    holding: defaultdict[int, set[int]] = defaultdict(set)
    kept: list[int] = []
    for position, row in enumerate(nodes):
        matched = [key for key in row.tolist() if key]
        if not set.intersection(*sorted((holding[key] for key in matched), key=len)):
            kept.append(position)
            if len(kept) == most:
                break
            for key in matched:
                holding[key].add(position)
    return kept


class DisjointList:
    """Matches that share no node, chosen in order of cost, a round of proven ones at a time."""

    def __init__(self, pattern: Pattern, k: int | None) -> None:
        self._k, self._size = k, pattern.size
        self._taken: set[int] = set()
        self.accepted = Found(np.empty((0, pattern.chosen), np.uint64), np.empty(0))

    @property
    def round_size(self) -> int:
        return _DISJOINT_ROUND if self._k is None else self._k - len(self.accepted)

    @property
    def used(self) -> Keys:
        nodes = self.accepted.keys[:, : self._size]
        return nodes.compress(nodes.ravel() != 0)

    def accept(self, ranked: Found) -> None:
        earlier, self.accepted = len(self.accepted), self.extended(ranked)
        self._taken.update(self.accepted.keys[earlier:, : self._size].ravel().tolist())
        self._taken.discard(0)

    def extended(self, ranked: Found) -> Found:
        """The accepted matches, and then those of `ranked` that also fit."""
        taken: set[int] = set()
        chosen = []
        for position, row in enumerate(ranked.keys[:, : self._size].tolist()):
            if taken.isdisjoint(row) and self._taken.isdisjoint(row):
                chosen.append(position)
                taken.update(key for key in row if key)
        more = ranked.where(np.array(chosen, np.intp))
        return Found(
            np.concatenate([self.accepted.keys, more.keys])[: self._k],
            np.concatenate([self.accepted.costs, more.costs])[: self._k],
        )
