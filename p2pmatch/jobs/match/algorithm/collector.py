"""Turns what a searcher has heard into its list of matches, and knows how far that is proven."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from p2pmatch.arrays import Bools, Floats, Keys
from p2pmatch.jobs.borders.algorithm.mentions import SOURCE, TARGET
from p2pmatch.jobs.match.algorithm.borders import Borders
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.floors import Floors, Tree, spanning_tree
from p2pmatch.jobs.match.algorithm.groups import Groups
from p2pmatch.jobs.match.algorithm.join.counting import Counting
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.listing import Listing
from p2pmatch.jobs.match.algorithm.join.rows import count_rows
from p2pmatch.jobs.match.algorithm.join.sets import SetCounter
from p2pmatch.jobs.match.algorithm.pattern import check_memory
from p2pmatch.jobs.match.algorithm.ranking import DisjointList, Found, Goal, Ranking
from p2pmatch.jobs.match.algorithm.schedule import Schedule
from p2pmatch.jobs.match.algorithm.shapes import Shape
from p2pmatch.jobs.match.algorithm.symmetry import Symmetry

_WORK_A_STEP = 1 << 20
"""Partial matches to try before looking up for answers, orders and deadlines."""


@dataclass
class _Bound:
    """Apart from its `_Join`, since a cycle would keep an abandoned join's arrays alive."""

    cost: float


@dataclass
class _Join:
    work: Generator[int, None, None]
    """Collects as it goes, and says how many partial matches it has tried."""
    proves: _Bound
    """The lowest bound that it has used."""


class ShapeSearch:
    """The search for the matches of one shape."""

    def __init__(self, graph: CandidateGraph, shape: Shape, offers: Floats, rank: int) -> None:
        self._graph, self.shape, self._offers, self._rank = graph, shape, offers, rank
        self.settled = 0.0
        """Every match of this shape and share that costs less has been collected."""
        self.join: _Join | None = None

    @cached_property
    def schedule(self) -> Schedule:
        pattern = self._graph.pattern
        shape, times = self.folded, self.symmetry.times
        direct = [pattern.size + n for n in shape.served if pattern.links[n].max_hops == 1]
        parts = {part: times.get(part, 1) for part in (*shape.nodes, *direct)}
        schedule = Schedule(pattern, parts, self.shape.penalty, self._offers, self._rank)
        if (anchor := self._graph.plan.anchor) is not None:
            schedule.seed_only(pattern.size + anchor)
        return schedule

    @cached_property
    def tree(self) -> Tree:
        pattern, part = self._graph.pattern, self.schedule.leading_part()
        rarity = [len(profile.coarse) for profile in self._graph.plan.profiles]
        root = None if part is None else pattern.seeded_node(part)
        return spanning_tree(pattern, self.folded, root, rarity, self.symmetry.repeats)

    @cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self._graph.pattern, self.shape, self._graph.plan.anchor)

    @property
    def folded(self) -> Shape:
        """The part of the shape that is asked about."""
        return self.symmetry.folded

    def reaches(self, horizon: float) -> bool:
        """Whether a match of this shape could cost less than the horizon."""
        return self.shape.penalty < horizon and self.schedule.least < horizon


class Collector:
    """Holds only real matches, and a `bound` that no further match need be sought above."""

    def __init__(self, graph: CandidateGraph, goal: Goal, memory: int) -> None:
        self._graph, self._goal, self._pattern = graph, goal, graph.pattern
        self.limit = goal.limit(graph.pattern)
        self.empty_link: int | None = None
        self._memory = memory
        # A set that covers another takes its place, so such sets must be held to be counted.
        plain_sets = goal.distinct == "sets" and not graph.pattern.query.max_missing
        each_once = goal.distinct in ("mappings", "edges") or plain_sets
        self._tallies = goal.count and each_once and graph.pattern.per is None
        self.reset()

    def reset(self) -> None:
        """Forget every match, as when some may have rested on a lost shard."""
        self.outside_bound = math.inf
        """The cost to beat, as known from all searchers' matches."""
        self._tally: dict[Shape, int] = {}
        self.sets = SetCounter(self._memory, self._contested())
        self.groups = Groups(self._pattern)
        """What was counted, by the keys that RETURN reads."""
        self._accepted_more = False
        self._tied = -math.inf
        """For disjoint matches: none left is cheaper, so one at this cost is accepted at once."""
        self._disjoint = None
        if self._goal.distinct == "disjoint":
            self._disjoint = DisjointList(self._pattern, self._goal.k)
        self._start_round()

    @property
    def nbytes(self) -> int:
        return self._ranking.nbytes + self.sets.nbytes + self.groups.nbytes

    @property
    def count(self) -> int:
        return self.counted if self._tallies else len(self.listed())

    @property
    def counted(self) -> int:
        """No more than `count`, without the sorting that it takes."""
        return sum(self._tally.values()) + (
            len(self._disjoint.accepted) if self._disjoint else self._ranking.sure
        )

    @property
    def ranks(self) -> bool:
        """Whether good matches, found early, make the others unnecessary."""
        return self._goal.k is not None or self._disjoint is not None

    def bound(self, search: ShapeSearch) -> float:
        if self._disjoint and not self._disjoint.round_size:
            return 0.0
        return min(self.limit, self.outside_bound, self._ranking.bound(len(search.shape.nodes)))

    def listed(self) -> Found:
        ranked = self._ranking.listed()
        return self._disjoint.extended(ranked) if self._disjoint else ranked

    def news(self) -> Found | None:
        """What was newly listed; for disjoint matches the whole list, whenever it has changed."""
        news = self._ranking.news()
        changed, self._accepted_more = self._accepted_more or len(news) > 0, False
        if not changed:
            return None
        return self.listed() if self._disjoint else news

    def next_round(self) -> bool:
        """With everything under the bound proven: is there more to list?"""
        if self._disjoint is None or len(self.listed()) == self._goal.k:
            return False
        if (last := self._ranking.bound()) == math.inf:
            return False
        self._disjoint.accept(self._ranking.listed())
        self._tied, self._accepted_more = last, True
        self._start_round()
        return True

    def sample(self, search: ShapeSearch, beliefs: list[Floats] | None, effort: int) -> float:
        """Collect the likeliest matches. Returns the cost under which the graph holds no more."""
        costs = {node: self._usable(search, node) for node in search.folded.nodes}
        # The graph may hold a match in only one of its rotations, so only twins are kept in order.
        symmetry, heads = search.symmetry, search.symmetry.times
        order = [p for p in symmetry.order if symmetry.are_twins(*p) and p[1] in costs]
        join = self._join(search, costs, math.inf, [p for p in order if p[1] not in heads], beliefs)
        with closing(join.work):
            return join.proves.cost if self._drain(search, join, effort) else 0.0

    def exhaust(self, search: ShapeSearch, floors: Floors, beliefs: list[Floats] | None) -> None:
        """Start collecting all matches under a horizon at which no question is open."""
        costs = {
            node: np.where(through < floors.horizon, self._usable(search, node), np.inf)
            for node, through in floors.through.items()
        }
        search.join = self._join(search, costs, floors.horizon, search.symmetry.order, beliefs)
        self.resume(search)

    def resume(self, search: ShapeSearch) -> None:
        if search.join and self._drain(search, search.join, _WORK_A_STEP):
            search.settled, search.join = search.join.proves.cost, None

    def _start_round(self) -> None:
        k = self._disjoint.round_size if self._disjoint else self._goal.k
        self._ranking = Ranking(self._pattern, k, self._goal.distinct, self._pattern.chosen)
        if self._disjoint:
            self._graph.ban(self._disjoint.used)

    def _usable(self, search: ShapeSearch, node: int) -> Floats:
        costs = self._graph.node_costs(node).usable
        if search.shape.served:
            return costs
        # With no arc to vouch for it, a candidate may be one that only a lost shard mentioned.
        seeds = self._graph.seed_floors(node)
        return np.where(seeds is not None and seeds < np.inf, costs, np.inf)

    def _join(
        self,
        search: ShapeSearch,
        costs: dict[int, Floats],
        horizon: float,
        order: list[tuple[int, int]],
        beliefs: list[Floats] | None,
    ) -> _Join:
        repeats, proves = search.symmetry.repeats, _Bound(min(horizon, self.bound(search)))
        graph = JoinGraph(self._graph, search.folded, costs, repeats, self._memory)
        if not search.shape.penalty:
            self.empty_link = graph.empty_link
        if self._tallies:
            return _Join(self._count(search.shape, search.symmetry, graph, proves.cost), proves)
        listing = Listing(graph, repeats, order, any_per_root=self._goal.count)
        if self._goal.distinct in ("mappings", "edges") and self._pattern.per is None:
            listing = Listing(graph, repeats, [], self._goal.k)
        return _Join(self._list(listing, lambda: proves.cost, beliefs), proves)

    def _count(
        self, shape: Shape, symmetry: Symmetry, graph: JoinGraph, bound: float
    ) -> Generator[int, None, None]:
        if graph.empty_link is None and self._pattern.every_edge:
            self._tally[shape] = 0
            for work, parts in count_rows(graph, symmetry, bound):
                for lines in parts:
                    self._tally[shape] += int(lines.counts.sum())
                    if lines.keys.size:
                        self.groups.add(lines)
                check_memory(self._graph.nbytes + self.nbytes, self._memory)
                yield work
        elif graph.empty_link is None:
            sets = self._goal.distinct == "sets"
            counting = Counting(graph, symmetry.repeats, symmetry.order, bound)
            counts = (
                counting.sets(symmetry, self.sets) if sets else counting.mappings(symmetry.size)
            )
            for work, count in counts:
                self._tally[shape] = count
                yield work

    def _list(
        self, listing: Listing, bound: Callable[[], float], beliefs: list[Floats] | None
    ) -> Generator[int, None, None]:
        for work, found in listing.run(bound, beliefs):
            if self._disjoint and (tied := found.costs <= self._tied).any():
                self._disjoint.accept(found.where(tied))
                self._graph.ban(self._disjoint.used)
                listing.exclude(self._disjoint.used)
                found, self._accepted_more = found.where(~tied), True
            if found:
                check_memory(self._graph.nbytes + self.nbytes + 4 * found.keys.nbytes, self._memory)
                self._ranking.add(found)
            yield work

    def _contested(self) -> Callable[[Keys], Bools] | None:
        anchor, borders = self._graph.plan.anchor, self._graph.borders
        if anchor is None or borders is None:
            return None
        directed = self._pattern.links[anchor].directed
        return partial(_anchored_elsewhere, borders, SOURCE if directed else SOURCE | TARGET)

    def _drain(self, search: ShapeSearch, join: _Join, effort: int) -> bool:
        """Go on until the join ends, which returns True, or the effort is spent."""
        join.proves.cost = min(join.proves.cost, self.bound(search))
        for work in join.work:
            join.proves.cost = min(join.proves.cost, self.bound(search))
            effort -= work
            if effort < 0:
                return False
        return True


def _anchored_elsewhere(borders: Borders, needed: int, keys: Keys) -> Bools:
    """Another searcher counts a set only if its shard has an edge for the anchor in that set."""
    roles = borders.roles(keys) & needed
    roles[borders.own] = 0
    elsewhere: Bools = roles.max(axis=0) > 0
    return elsewhere
