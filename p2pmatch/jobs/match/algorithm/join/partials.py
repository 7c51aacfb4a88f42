"""A block of partial matches, and what each of them may still choose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, run_heads, spans
from p2pmatch.query.expressions import Variable


@dataclass(frozen=True)
class Heads:
    """The lists from which a block takes a repeat's heads."""

    numbers: Ints
    sums: Ints
    """Their costs added up, in quanta, so that the difference of any two is exact."""
    following: Ints
    stops: Ints
    """For each partial match, the part of the lists that is left to it."""


@dataclass(frozen=True)
class Ways:
    """Ways of choosing edges and values that meet the conditions so far, one in each row."""

    owners: Ints
    """Each way's partial match, in order. In a `Partial`, every one has a way."""
    chosen: Mapping[Variable, Ints]
    """For each choice made, a position among its `Options`."""
    costs: Floats
    """Above the partial match's bound."""

    @classmethod
    def blank(cls, count: int) -> "Ways":
        return cls(np.arange(count), {}, np.zeros(count))

    @classmethod
    def concatenate(cls, parts: Sequence["Ways"]) -> "Ways":
        chosen = {c: np.concatenate([part.chosen[c] for part in parts]) for c in parts[0].chosen}
        owners = np.concatenate([part.owners for part in parts])
        return cls(owners, chosen, np.concatenate([part.costs for part in parts]))

    def __len__(self) -> int:
        return len(self.costs)

    @cached_property
    def starts(self) -> Ints:
        return np.append(np.flatnonzero(run_heads(self.owners)), len(self))

    def where(self, rows: Ints | slice) -> "Ways":
        chosen = {choice: options[rows] for choice, options in self.chosen.items()}
        return Ways(self.owners[rows], chosen, self.costs[rows])

    def of(self, partials: Ints | slice) -> "Ways":
        """Those of some partial matches, which are numbered anew."""
        owners, rows = spans(self.starts[:-1][partials], self.starts[1:][partials])
        return replace(self.where(rows), owners=owners)


@dataclass(frozen=True)
class Partial:
    numbers: Ints
    keys: Keys
    """One row a placed node, in the plan's order, and one column a partial match."""
    bounds: Floats
    heads: Heads | None = None
    ways: Ways | None = None
    """None until there has been something to choose."""

    def __len__(self) -> int:
        return len(self.bounds)

    def where(self, chosen: Ints | slice) -> "Partial":
        if heads := self.heads:
            heads = replace(heads, following=heads.following[chosen], stops=heads.stops[chosen])
        ways = None if self.ways is None else self.ways.of(chosen)
        numbers, keys = self.numbers[:, chosen], self.keys[:, chosen]
        return Partial(numbers, keys, self.bounds[chosen], heads, ways)

    def all_ways(self) -> Ways:
        return Ways.blank(len(self)) if self.ways is None else self.ways
