"""A bounded record of one search, step by step, for an observer. It never changes the search."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.dive import Dive
from p2pmatch.jobs.match.algorithm.floors import Tree, spanning_tree
from p2pmatch.jobs.match.algorithm.pattern import End
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.algorithm.shapes import Shape, shapes_of
from p2pmatch.jobs.match.algorithm.symmetry import Symmetry

MOST_FRAMES = 64
MOST_POINTS = 512
BEST_SHOWN, OTHERS_SHOWN = 40, 24
_SHAPES_FOLLOWED = 8
"""The others, which miss more links, only lend their penalty as a floor."""


class NodeBeliefs(NamedTuple):
    """Some of one query node's candidates, the most believed first."""

    active: int
    keys: Keys
    beliefs: Floats
    floors: Floats


class StepBeliefs(NamedTuple):
    step: int
    time: float
    nodes: list[NodeBeliefs]


class Point(NamedTuple):
    step: int
    time: float
    best: float
    bound: float
    floor: float


class _Stepped(Protocol):
    @property
    def step(self) -> int: ...


S = TypeVar("S", bound=_Stepped)


def thinned(items: list[S], most: int) -> list[S]:
    """At most so many, spread evenly, with the first and the last."""
    while len(items) > most:
        steps = np.array([item.step for item in items])
        closest = 1 + int((steps[2:] - steps[:-2]).argmin())
        items = items[:closest] + items[closest + 1 :]
    return items


class StepRecorder:
    """`record` may run on another thread than the readers, so it replaces lists whole."""

    def __init__(self, search: Search, clock: Callable[[], float]) -> None:
        self.search, self._clock = search, clock
        self.frames: list[StepBeliefs] = []
        self.points: list[Point] = []
        # A search for all matches has no use for beliefs, and so has none.
        self._dive = search.dive or Dive(search.graph)
        pattern, shapes = search.pattern, shapes_of(search.pattern)
        self._trees = [
            (shape, spanning_tree(pattern, shape, None, [0] * pattern.parts))
            for shape in shapes[:_SHAPES_FOLLOWED]
        ]
        self._other_shapes = min((s.penalty for s in shapes[_SHAPES_FOLLOWED:]), default=np.inf)
        self._repeats = Symmetry(pattern, shapes[0], search.graph.plan.anchor).repeats
        self._best, self._lost = np.inf, 0

    def record(self, found: Found | None) -> None:
        """Call after each step, with the matches that it listed."""
        search, now = self.search, self._clock()
        if self._dive is not search.dive:
            self._dive.update()
        if len(search.lost) > self._lost:
            self._best, self._lost = np.inf, len(search.lost)
        if found:
            self._best = min(self._best, float(found.costs.min()))
        bound = search.collector.outside_bound
        if search.goal.k and len(listed := search.collector.listed()) >= search.goal.k:
            bound = min(bound, float(listed.costs.max()))
        point = Point(search.steps, now, self._best, bound, search.floor)
        self.points = thinned([*self.points, point], MOST_POINTS)
        frame = StepBeliefs(search.steps, now, self._beliefs())
        self.frames = thinned([*self.frames, frame], MOST_FRAMES)

    def _beliefs(self) -> list[NodeBeliefs]:
        graph = self.search.graph
        floors = [np.full(len(each), self._other_shapes) for each in graph.candidates]
        for shape, tree in self._trees:
            for node, through in _floors_through(graph, shape, tree).items():
                np.minimum(floors[node], through, out=floors[node])
        nodes = []
        for node, smoothed in enumerate(self._dive.beliefs.smoothed):
            keys = graph.candidates[node].keys[: len(smoothed)]
            weights = np.exp(smoothed.min(initial=np.inf) - smoothed)
            shown = _shown(smoothed, keys)
            beliefs = weights[shown] / weights.sum()
            nodes.append(NodeBeliefs(len(keys), keys[shown], beliefs, floors[node][shown]))
        # The search asks about one copy of a repeat, whose candidates serve them all.
        for repeat in self._repeats:
            for copy in repeat.copies[1:]:
                for node, spare in zip(repeat.copies[0], copy, strict=True):
                    nodes[spare] = nodes[node]
        return nodes


def _shown(costs: Floats, keys: Keys) -> Ints:
    """Keys are hashes, so the smallest are a fair sample, and much the same one at each step."""
    shown = np.arange(len(costs))
    if len(costs) > BEST_SHOWN + OTHERS_SHOWN:
        best = costs.argpartition(BEST_SHOWN)[:BEST_SHOWN]
        shown = np.union1d(best, keys.argpartition(OTHERS_SHOWN)[:OTHERS_SHOWN])
    return shown[costs[shown].argsort(kind="stable")]


def _floors_through(graph: CandidateGraph, shape: Shape, tree: Tree) -> dict[int, Floats]:
    """For each candidate, a floor under every match of this shape that has it.

    Unlike the floors that prove the list, these hold for all searchers' matches and any horizon.
    """
    pattern = graph.pattern
    least = [min(profile.least, pattern.ceiling) for profile in graph.plan.profiles]

    def excess(part: int, costs: Floats) -> Floats:
        return np.maximum(costs - least[part], 0.0)

    def across(end: End, beyond: Floats | None) -> Floats:
        part, arcs = pattern.size + end.link, graph.arcs[end.link]
        unlisted = excess(part, graph.unlisted_floors(end.topic))
        return arcs.shifted(-least[part]).product(end.side, beyond, unlisted)

    @cache
    def message(end: End) -> Floats:
        return across(end, total(end.far, end.link))

    def total(node: int, avoiding: int | None) -> Floats:
        parts = [across(end, None) for end in tree.checks if end.near == node]
        parts += [message(end) for end in tree.branches[node] if end.link != avoiding]
        return sum(parts, excess(node, graph.node_costs(node).floors))

    parts = [*shape.nodes, *(pattern.size + link for link in shape.served)]
    base = shape.penalty + sum(least[part] for part in parts)
    floors = {node: base + total(node, None) for node in shape.nodes}
    return {node: np.where(each < pattern.ceiling, each, np.inf) for node, each in floors.items()}
