"""Who pays whom in the example, and which of its accounts play the same role."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Bools, Ints

_ALIGNMENT_STEPS = 10_000
_STRAY_TRIALS = 5_000


@dataclass(frozen=True, eq=False)
class ExampleShape:
    """Accounts are known by their position in the example."""

    pays: Bools
    """Whether the position of the row pays that of the column."""

    @property
    def size(self) -> int:
        return len(self.pays)

    @cached_property
    def links(self) -> Ints:
        """One (sender, receiver) a row."""
        return np.argwhere(self.pays)

    def reached(self, start: int) -> list[int]:
        """The positions joined to this one by links in either direction, nearest first."""
        positions, joined = [start], self.pays | self.pays.T
        for position in positions:
            positions += [
                n for n in np.flatnonzero(joined[position]).tolist() if n not in positions
            ]
        return positions

    @cached_property
    def roles(self) -> Ints:
        """A number for each position, equal where colour refinement cannot tell two apart."""
        roles: Ints = self.pays.diagonal().astype(np.intp)
        while True:
            members = np.eye(self.size + 1, dtype=np.intp)[roles]
            marks = np.column_stack([roles, self.pays @ members, self.pays.T @ members])
            finer = np.unique(marks, axis=0, return_inverse=True)[1].ravel()
            if (finer == roles).all():
                return roles
            roles = finer

    @cached_property
    def kinds(self) -> Ints:
        """A number for each link, equal for links between the same roles."""
        return np.unique(self.roles[self.links], axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def twin_sets(self) -> list[list[int]]:
        """Twins pay, and are paid by, the same others. The largest set comes first."""
        alike: dict[bytes, list[int]] = {}
        for position, marks in enumerate(np.hstack([self.pays, self.pays.T])):
            alike.setdefault(marks.tobytes(), []).append(position)
        twin_sets = (c for c in alike.values() if len(c) > 1 and not self.pays[c[0], c[0]])
        return sorted(twin_sets, key=len, reverse=True)

    def without_strays(self) -> "ExampleShape":
        """Without the links that set an account apart from its twins: those are often by chance."""
        shape = self
        for _ in range(_STRAY_TRIALS // len(self.links)):
            simpler = sorted(map(shape._without, shape.links), key=lambda each: -each._similarity)
            better = (each for each in simpler if each._similarity > shape._similarity)
            best = next((each for each in better if len(each.reached(0)) == self.size), None)
            if best is None:
                break
            shape = best
        return shape if shape.twin_sets else self

    def align(self, example: Sequence[int], group: Sequence[int]) -> list[int]:
        """For each position, the position of the group that stands for it.

        Both lists hold every position, in the order in which their accounts first act. Of the ways
        to lay the shape on itself, this takes the one that keeps to that order for longest.
        """
        order, joined = [example[0]], self.pays | self.pays.T
        while len(order) < self.size:
            order.append(next(s for s in example if s not in order and joined[s, order].any()))
        placings = zip(range(_ALIGNMENT_STEPS), self._placings(order, group, []), strict=False)
        placed = next((each for _, each in placings if len(each) == self.size), order)
        return [placed[order.index(position)] for position in range(self.size)]

    def _placings(
        self, order: list[int], group: Sequence[int], placed: list[int]
    ) -> Iterator[list[int]]:
        yield placed
        positions = order[: len(placed) + 1]
        for other in group:
            if other not in placed and self.roles[other] == self.roles[positions[-1]]:
                tried = [*placed, other]
                if (
                    self.pays[np.ix_(positions, positions)] == self.pays[np.ix_(tried, tried)]
                ).all():
                    yield from self._placings(order, group, tried)

    def _without(self, link: Ints) -> "ExampleShape":
        pays = self.pays.copy()
        pays[link[0], link[1]] = False
        return ExampleShape(pays)

    @cached_property
    def _similarity(self) -> float:
        """How nearly positions share their partners. Twins count most, and near twins a little."""
        marks = np.hstack([self.pays, self.pays.T]).astype(np.float64)
        shared, sizes = marks @ marks.T, marks.sum(axis=1)
        return float(
            ((shared / np.maximum(sizes + sizes[:, None] - shared, 1)) ** 2).sum().round(9)
        )
