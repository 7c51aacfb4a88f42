"""The searches that may make up a shortlist, from the strictest to the loosest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.like.algorithm import windows
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.histograms import FEATURES, TimeGrid
from p2pmatch.jobs.like.algorithm.scales import REACH
from p2pmatch.jobs.like.algorithm.shape import ExampleShape
from p2pmatch.jobs.like.algorithm.windows import ALL_TIME, AMOUNT, COUNTS, TIE_BREAK, level_for
from p2pmatch.jobs.match.algorithm.ranking import Distinct
from p2pmatch.query.model import Between, Link, Near, Node, Query, Term

_TOLERANCE = 2.0
"""Standard units at which a feature or an amount is as far off as it can be."""
_FEATURE_WEIGHT = 0.04
"""Beside 1 for a link's amount. Features cover an account's whole history, most of it unrelated."""
_TIE_TERM = Term(TIE_BREAK, Near(-REACH, 2 * REACH), 1e-4)
_ROOM = 1.25
"""A group that takes up to this many times as long as the example is sure to fit a window."""
_WIDER = 2
"""Levels from the first windows to the wider ones, which hold a group five times as slow."""
_SPARE_LINKS = 3
"""With more links that close cycles, a group that lacks just one is too rare to look for."""
_FEW_LINKS = 12
"""With more, it takes the matcher too long to leave out each link in turn."""
_FEW_NODES = 10
"""With more, stray links are dropped from the start, since they break up sets of twins."""
_MATCHED_WHOLE, _DELEGATES = 5, 2


@dataclass(frozen=True)
class GroupFilter:
    shape: ExampleShape
    level: int
    vacancies: int = 0
    """How many members the largest set of twins may be short of."""
    max_missing: int = 0
    distinct: Distinct = "disjoint"
    """Otherwise the variations on one busy account can fill a whole list."""

    @cached_property
    def delegated(self) -> list[tuple[list[int], int]]:
        """The sets of twins of which only a few members are matched, each with that number.

        The ways to pick twins from a busy account's partners grow exponentially, and once the
        accounts around them are known, the best twins can simply be looked up.
        """
        shape, chosen = self.shape, list[tuple[list[int], int]]()
        for twins in shape.twin_sets:
            around = np.flatnonzero(shape.pays[twins[0]] | shape.pays[:, twins[0]]).tolist()
            free = all(set(around).isdisjoint(other) for other, _ in chosen)
            if free and (len(around) == 1 or len(twins) > _MATCHED_WHOLE):
                chosen.append((twins, min(len(around), _DELEGATES)))
        return chosen

    @cached_property
    def positions(self) -> list[int]:
        """Those of the query's nodes."""
        left_out = {position for twins, count in self.delegated for position in twins[count:]}
        return [position for position in self._filled if position not in left_out]

    @property
    def is_quick(self) -> bool:
        """Whether a longer list is cheap. A large tree fits a graph in too many ways for that."""
        links = self.shape.pays[np.ix_(self.positions, self.positions)].sum()
        return bool(len(self.positions) <= 3 or links >= len(self.positions))

    def widens(self, other: "GroupFilter") -> bool:
        """Whether this seeks the same groups as an earlier filter, only among more rivals."""
        return replace(self, level=other.level, distinct=other.distinct) == other

    def query(self, features: Floats, example: Events) -> Query:
        """A pattern for `Windows`, from each position's standardised features.

        Accounts in one role get the same terms, so the matcher need not try each order of them.
        """
        shape, positions, nodes = self.shape, self.positions, []
        for position in positions:
            partners = shape.pays[self._filled, position], shape.pays[position, self._filled]
            needs = (int(each.sum()) - self.max_missing for each in partners)
            terms = [
                Term(name, Between(least, None), required=True)
                for name, least in zip(COUNTS, needs, strict=True)
                if least > 0
            ]
            alike = features[shape.roles == shape.roles[position]].T
            terms += map(_range_term, FEATURES, alike, [_FEATURE_WEIGHT] * len(FEATURES))
            nodes.append(Node(str(position), (*terms, _TIE_TERM)))
        links, used = [], shape.roles[example.shape.links[example.link]]
        for sender, receiver in shape.links.tolist():
            if sender in positions and receiver in positions:
                amounts = example.size[(used == shape.roles[[sender, receiver]]).all(axis=1)]
                term = _range_term(AMOUNT, amounts, 1.0)
                links.append(Link(positions.index(sender), positions.index(receiver), (term,)))
        return Query(tuple(nodes), tuple(links), self.max_missing)

    @cached_property
    def _filled(self) -> list[int]:
        vacant = self.shape.twin_sets[0][-self.vacancies :] if self.vacancies else []
        return [position for position in range(self.shape.size) if position not in vacant]


def plan_filters(
    shape: ExampleShape, duration: float, span: float, grid: TimeGrid
) -> tuple[list[GroupFilter], list[GroupFilter]]:
    """Those that may find close groups, and the last resorts.

    They are for an example of this duration, in data that covers this span of time.
    """
    first, whole = level_for(_ROOM * duration, grid), level_for(span / 2, grid)
    narrow, wide = (level if level < whole else ALL_TIME for level in (first, first + _WIDER))
    core = GroupFilter(shape.without_strays(), narrow)
    exact = GroupFilter(shape, narrow)
    found = [exact if len(exact.positions) <= _FEW_NODES else core, core, replace(core, level=wide)]
    twins = core.shape.twin_sets[0] if core.shape.twin_sets else []
    delegated = any(twins == each for each, _ in core.delegated)
    for count in [len(twins) // 2] if delegated else range(1, math.ceil(len(twins) / 2) + 1):
        if len(twins) - count >= 2:
            found.append(replace(core, vacancies=count))
    resorts = [replace(core, level=ALL_TIME), replace(core, distinct="sets")]
    # Only a link that closes a cycle can be missing without parting the group.
    most = min(_FEW_LINKS, shape.size + _SPARE_LINKS)
    if shape.size <= len(core.shape.links) <= most and not core.delegated:
        resorts.insert(0, replace(core, max_missing=1))
    return list(dict.fromkeys(found)), [each for each in resorts if each not in found]


def _range_term(name: str, values: Floats, weight: float) -> Term:
    """Free between the quartiles, so that one odd member does not let everything through."""
    low, high = windows.rounded(np.quantile(values, (0.25, 0.75))).tolist()
    return Term(name, Between(low, high, _TOLERANCE), weight)
