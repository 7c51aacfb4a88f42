"""The searches that may make up a shortlist, from the strictest to the loosest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.scales import REACH
from p2pmatch.jobs.like.algorithm.shape import Shape
from p2pmatch.jobs.like.algorithm.tallies import FEATURES, Clock
from p2pmatch.jobs.like.algorithm.windows import ALL_TIME, AMOUNT, COUNTS, LOT, level_for, rounded
from p2pmatch.jobs.match.algorithm.ranking import Distinct
from p2pmatch.query.model import Between, Link, Near, Node, Query, Term

_TOLERANCE = 2.0
"""Standard units at which a feature or an amount is as far off as it can be."""
_FEATURE_WEIGHT = 0.04
"""Beside 1 for a link's amount. Features cover an account's whole history, most of it unrelated."""
_LOT_TERM = Term(LOT, Near(-REACH, 2 * REACH), 1e-4)
_ROOM = 1.25
"""A group that takes up to this many times as long as the example is sure to fit a window."""
_WIDER = 3
"""Levels from the first windows to the wider ones."""
_FEW_LINKS = 12
"""With more, it takes the matcher too long to leave out each link in turn."""
_FEW_SEATS = 10
"""With more, stray links are dropped from the start, since they break up crowds."""
_MATCHED_WHOLE, _DELEGATES = 5, 2


@dataclass(frozen=True)
class Sieve:
    shape: Shape
    level: int
    vacancies: int = 0
    """How many members the largest crowd may be short of."""
    max_missing: int = 0
    distinct: Distinct = "disjoint"
    """Otherwise the variations on one busy account can fill a whole list."""

    @cached_property
    def delegated(self) -> list[tuple[list[int], int]]:
        """The crowds for which only a few members are matched, each with that number.

        The ways to pick a crowd from a busy account's partners grow exponentially, and once the
        accounts around it are known, its best members can simply be looked up.
        """
        shape, chosen = self.shape, list[tuple[list[int], int]]()
        for crowd in shape.crowds:
            around = np.flatnonzero(shape.pays[crowd[0]] | shape.pays[:, crowd[0]]).tolist()
            free = all(set(around).isdisjoint(other) for other, _ in chosen)
            if free and (len(around) == 1 or len(crowd) > _MATCHED_WHOLE):
                chosen.append((crowd, min(len(around), _DELEGATES)))
        return chosen

    @cached_property
    def seats(self) -> list[int]:
        """Those of the query's nodes."""
        left_out = {seat for crowd, count in self.delegated for seat in crowd[count:]}
        return [seat for seat in self._filled if seat not in left_out]

    @property
    def is_quick(self) -> bool:
        """Whether a longer list is cheap. A large tree fits a graph in too many ways for that."""
        links = self.shape.pays[np.ix_(self.seats, self.seats)].sum()
        return bool(len(self.seats) <= 3 or links >= len(self.seats))

    def widens(self, other: "Sieve") -> bool:
        """Whether this seeks the same groups as an earlier sieve, only among more rivals."""
        return replace(self, level=other.level, distinct=other.distinct) == other

    def query(self, features: Floats, example: Events) -> Query:
        """A pattern for `Windows`, from each seat's standardised features.

        Seats in one role get the same terms, so that the matcher need not try each order of them.
        """
        shape, seats, nodes = self.shape, self.seats, []
        for seat in seats:
            partners = shape.pays[self._filled, seat], shape.pays[seat, self._filled]
            needs = (int(each.sum()) - self.max_missing for each in partners)
            terms = [
                Term(name, Between(least, None), required=True)
                for name, least in zip(COUNTS, needs, strict=True)
                if least > 0
            ]
            alike = features[shape.roles == shape.roles[seat]].T
            terms += map(_range_term, FEATURES, alike, [_FEATURE_WEIGHT] * len(FEATURES))
            nodes.append(Node(str(seat), (*terms, _LOT_TERM)))
        links, used = [], shape.roles[example.shape.links[example.link]]
        for sender, receiver in shape.links.tolist():
            if sender in seats and receiver in seats:
                amounts = example.size[(used == shape.roles[[sender, receiver]]).all(axis=1)]
                term = _range_term(AMOUNT, amounts, 1.0)
                links.append(Link(seats.index(sender), seats.index(receiver), (term,)))
        return Query(tuple(nodes), tuple(links), self.max_missing)

    @cached_property
    def _filled(self) -> list[int]:
        vacant = self.shape.crowds[0][-self.vacancies :] if self.vacancies else []
        return [seat for seat in range(self.shape.size) if seat not in vacant]


def sieves(shape: Shape, duration: float, span: float, clock: Clock) -> list[Sieve]:
    """For an example of this duration, in data that covers this span of time."""
    first, whole = level_for(_ROOM * duration, clock), level_for(span / 2, clock)
    narrow, wide = (level if level < whole else ALL_TIME for level in (first, first + _WIDER))
    core = Sieve(shape.without_strays(), narrow)
    exact = Sieve(shape, narrow)
    found = [exact if len(exact.seats) <= _FEW_SEATS else core, core, replace(core, level=wide)]
    crowd = core.shape.crowds[0] if core.shape.crowds else []
    delegated = any(crowd == each for each, _ in core.delegated)
    for count in [len(crowd) // 2] if delegated else range(1, math.ceil(len(crowd) / 2) + 1):
        if len(crowd) - count >= 2:
            found.append(replace(core, vacancies=count))
    # Only a link that closes a cycle can be missing without parting the group.
    if shape.size <= len(core.shape.links) <= _FEW_LINKS and not core.delegated:
        found.append(replace(core, max_missing=1))
    found += replace(core, level=ALL_TIME), replace(core, distinct="sets")
    return list(dict.fromkeys(found))


def _range_term(name: str, values: Floats, weight: float) -> Term:
    """Free between the quartiles, so that one odd member does not let everything through."""
    low, high = rounded(np.quantile(values, (0.25, 0.75))).tolist()
    return Term(name, Between(low, high, _TOLERANCE), weight)
