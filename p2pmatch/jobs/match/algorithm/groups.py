"""A Cypher query's matches, as one line for all those that RETURN cannot tell apart."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, run_heads, scramble
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.query.expressions import Variable

Rows: TypeAlias = list[list[Any]]


def returned_columns(pattern: Pattern) -> list[int]:
    """The keys of a match on which RETURN depends. An edge is found again from its source."""
    columns = set()
    for variable in pattern.query.returns.variables if pattern.query.returns else ():
        if variable.part == "link":
            columns.add(pattern.column(Variable("link", variable.position)))
            columns.add(pattern.links[variable.position].source)
        else:
            columns.add(variable.position)
            if variable in pattern.choices:
                columns.add(pattern.column(variable))
    return sorted(columns)


@dataclass(frozen=True)
class Lines:
    keys: Keys
    """One row a line, and one column for each of `returned_columns`."""
    counts: Ints
    costs: Floats
    """That of each line's cheapest match."""

    def __len__(self) -> int:
        return len(self.costs)

    def where(self, chosen: Ints | slice) -> "Lines":
        return Lines(self.keys[chosen], self.counts[chosen], self.costs[chosen])


class Groups:
    """Adds up lines with the same keys. Unlike a ranking, it must be given each match once."""

    def __init__(self, pattern: Pattern) -> None:
        returns, self._width = pattern.query.returns, len(returned_columns(pattern))
        # Unless rows are grouped, each keeps its own cost, by which they are put in order.
        self._by_cost = bool(returns and not returns.is_grouped)
        keys = np.empty((0, self._width), np.uint64)
        self._parts = [Lines(keys, np.empty(0, np.int64), np.empty(0))]
        self._held = 0

    @property
    def nbytes(self) -> int:
        """With the copies that sorting takes."""
        return 32 * self._held * (self._width + 2)

    def add(self, lines: Lines) -> None:
        self._parts.append(lines)
        self._held += len(lines)
        if self._held > 2 * len(self._parts[0]) + (1 << 17):
            self.lines()

    def lines(self) -> Lines:
        if len(self._parts) > 1:
            fields = zip(*(vars(part).values() for part in self._parts), strict=True)
            lines = Lines(*map(np.concatenate, fields))
            columns = [(lines.costs * self._by_cost).view(np.uint64), *lines.keys.T]
            mixed = columns[0]
            for column in columns[1:]:
                mixed = scramble(mixed) + column
            order = mixed.argsort()
            firsts = np.flatnonzero(run_heads(*(column[order] for column in columns)))
            counts = np.add.reduceat(lines.counts[order], firsts)
            costs = np.minimum.reduceat(lines.costs[order], firsts)
            self._parts, self._held = [Lines(lines.keys[order[firsts]], counts, costs)], len(firsts)
        return self._parts[0]
