"""Tables of a motif's instances, and the choice among them of many that share no node."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, run_heads, scramble


@dataclass(frozen=True, eq=False)
class Instances:
    nodes: Ints
    """A row for each node of the motif, and a column for each instance."""
    costs: Ints
    """What `match` would charge for each: 0 unless it is inexact."""

    @classmethod
    def none(cls, width: int) -> "Instances":
        return cls(np.empty((width, 0), np.int32), np.empty(0, np.int8))

    @classmethod
    def joined(cls, parts: Sequence["Instances"]) -> "Instances":
        if len(parts) == 1:
            return parts[0]
        nodes = np.concatenate([part.nodes for part in parts], axis=1)
        return cls(nodes, np.concatenate([part.costs for part in parts]))

    def __len__(self) -> int:
        return len(self.costs)

    def take(self, positions: Ints) -> "Instances":
        return Instances(self.nodes.take(positions, axis=1), self.costs[positions])

    def where(self, marks: Bools) -> "Instances":
        return self if marks.all() else self.take(np.flatnonzero(marks))

    def arranged(self, order: Sequence[int]) -> "Instances":
        return Instances(self.nodes[list(order)], self.costs)

    def dearer(self, extra: int | Ints) -> "Instances":
        return Instances(self.nodes, (self.costs + extra).astype(np.int8))

    def one_each(self, names: Keys) -> "Instances":
        """The cheapest instance of each name."""
        order = (names << np.uint64(3) | self.costs.astype(np.uint64)).argsort()
        return self.take(order[run_heads(names[order] << np.uint64(3))])

    def one_per_set(self, classes: Sequence[int]) -> "Instances":
        """Without those that only swap nodes of one class."""
        names = np.zeros(len(self), np.uint64)
        for nodes, salt in zip(self.nodes, classes, strict=True):
            names += scramble(nodes, salt)
        return self.one_each(names)

    def least_crowded(self, most: int, random: np.random.Generator) -> "Instances":
        """A sample that keeps lone instances, and few of the many that share a hub."""
        if len(self) <= most:
            return self
        crowding = np.bincount(self.nodes.ravel())[self.nodes].max(axis=0) << 2 * self.costs
        return self.take((crowding * random.random(len(self))).argpartition(most)[:most])

    def disjoint(self, random: np.random.Generator) -> "Instances":
        """Instances that share no node, to which none of the others could be added.

        The largest such set is NP-hard to find. Here every instance that is cheaper, or else less
        crowded, than all that it overlaps is taken, and that is repeated on what is left.
        """
        chosen, left = [self.take(np.arange(0))], self
        size = int(self.nodes.max(initial=0)) + 1
        taken = np.zeros(size, np.bool_)
        while len(left):
            nodes = left.nodes.astype(np.intp)
            crowding = np.bincount(nodes.ravel(), minlength=size)[nodes].sum(axis=0)
            ranks = left.costs.astype(np.int64) << 59 | crowding << 26
            ranks |= random.permutation(len(left))
            best = np.full(size, np.iinfo(np.int64).max)
            for row in nodes:
                np.minimum.at(best, row, ranks)
            chosen.append(left.where(best[nodes].min(axis=0) == ranks))
            taken[chosen[-1].nodes] = True
            left = left.where(taken[nodes].sum(axis=0) == 0)
        return Instances.joined(chosen)
