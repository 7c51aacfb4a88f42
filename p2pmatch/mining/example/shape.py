"""Who pays whom in the example, and which of its accounts play the same role."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints
from p2pmatch.mining.example.scales import REACH
from p2pmatch.mining.example.tallies import FEATURES
from p2pmatch.mining.example.windows import AMOUNT, LOT, rounded
from p2pmatch.query.model import Between, Link, Near, Node, Query, Term

_TOLERANCE = 2.0
"""Standard units at which a feature or an amount is as far off as it can be."""
_FEATURE_WEIGHT = 0.04
"""Beside 1 for a link's amount. Features cover an account's whole history, most of it unrelated."""
_LOT_TERM = Term(LOT, Near(-REACH, 2 * REACH), 1e-4)
_ALIGNMENT_STEPS = 10_000


@dataclass(frozen=True, eq=False)
class Shape:
    """Accounts are known by their *seat*, a position in the example."""

    pays: Bools
    """Whether the seat of the row pays that of the column."""

    @property
    def size(self) -> int:
        return len(self.pays)

    @cached_property
    def links(self) -> Ints:
        """One (sender, receiver) a row."""
        return np.argwhere(self.pays)

    def reached(self, start: int) -> list[int]:
        """The seats joined to this one by links in either direction, nearest first."""
        seats, joined = [start], self.pays | self.pays.T
        for seat in seats:
            seats += [
                other for other in np.flatnonzero(joined[seat]).tolist() if other not in seats
            ]
        return seats

    @cached_property
    def roles(self) -> Ints:
        """A number for each seat, equal where colour refinement cannot tell two apart."""
        roles: Ints = self.pays.diagonal().astype(np.intp)
        for _ in range(self.size):
            members = np.eye(self.size + 1, dtype=np.intp)[roles]
            marks = np.column_stack([roles, self.pays @ members, self.pays.T @ members])
            roles = np.unique(marks, axis=0, return_inverse=True)[1].ravel()
        return roles

    @cached_property
    def kinds(self) -> Ints:
        """A number for each link, equal for links between the same roles."""
        return np.unique(self.roles[self.links], axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def crowd(self) -> list[int]:
        """The largest set of seats that can swap freely, such as the middlemen of a fan."""
        crowds = [
            [other for other in range(self.size) if self._swappable(seat, other)]
            for seat in range(self.size)
        ]
        return max(crowds, key=len)

    def seats_without(self, vacancies: int) -> list[int]:
        """The seats that are left when the crowd is smaller."""
        return sorted(set(range(self.size)) - set(self.crowd[::-1][:vacancies]))

    def query(
        self, seats: Sequence[int], features: Floats, amounts: Sequence[Floats], max_missing: int
    ) -> Query:
        """A pattern of these seats for `Windows`, from each seat's features and link's amounts.

        Seats in one role get the same terms, or the matcher would try every order of a crowd.
        """
        nodes = []
        for seat in seats:
            alike = features[self.roles == self.roles[seat]].T
            terms = map(_range_term, FEATURES, alike, [_FEATURE_WEIGHT] * len(FEATURES))
            nodes.append(Node(str(seat), (*terms, _LOT_TERM)))
        links = []
        for (sender, receiver), kind in zip(self.links.tolist(), self.kinds, strict=True):
            if sender in seats and receiver in seats:
                alike = np.concatenate([amounts[n] for n in np.flatnonzero(self.kinds == kind)])
                term = _range_term(AMOUNT, alike, 1.0)
                links.append(Link(seats.index(sender), seats.index(receiver), (term,)))
        return Query(tuple(nodes), tuple(links), max_missing)

    def align(self, example: Sequence[int], group: Sequence[int]) -> list[int]:
        """For each seat, the seat of the group that stands for it.

        Both lists hold every seat, in the order in which their accounts first act. Of the ways to
        lay the shape on itself, this takes the one that keeps to that order for as long as it can.
        """
        order, joined = [example[0]], self.pays | self.pays.T
        while len(order) < self.size:
            order.append(next(s for s in example if s not in order and joined[s, order].any()))
        placings = zip(range(_ALIGNMENT_STEPS), self._placings(order, group, []), strict=False)
        placed = next((each for _, each in placings if len(each) == self.size), order)
        return [placed[order.index(seat)] for seat in range(self.size)]

    def _placings(
        self, order: list[int], group: Sequence[int], placed: list[int]
    ) -> Iterator[list[int]]:
        yield placed
        seats = order[: len(placed) + 1]
        for other in group:
            if other not in placed and self.roles[other] == self.roles[seats[-1]]:
                tried = [*placed, other]
                if (self.pays[np.ix_(seats, seats)] == self.pays[np.ix_(tried, tried)]).all():
                    yield from self._placings(order, group, tried)

    def _swappable(self, one: int, other: int) -> bool:
        seats = np.arange(self.size)
        seats[[one, other]] = other, one
        return bool((self.pays[np.ix_(seats, seats)] == self.pays).all())


def _range_term(name: str, values: Floats, weight: float) -> Term:
    """Free between the quartiles, so that one odd member does not let everything through."""
    low, high = rounded(np.quantile(values, (0.25, 0.75))).tolist()
    return Term(name, Between(low, high, _TOLERANCE), weight)
