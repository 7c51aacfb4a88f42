"""Windows on questions: only the edges whose values the links nearer the root leave possible.

While all seeds are the root's, the search flows outward along the tree. Each candidate then has,
for every value that is compared on the way to it, the span of that value over the known arcs. A
question about a further link carries the window that those spans allow, and its answer lists edges
and gives a floor for that window alone.

That keeps the proof sound. Take a match under the horizon, and go outward from its seed. As long as
its edges are known arcs, its values lie in the spans, so its next edge lies in the window. So that
edge is known too, or has a true floor, which leaves a question open. All this needs is that no
floor outlives its window: when a window grows the floor is forgotten, and a late answer about a
narrower window sets none. Once any other node has seeds, every window is the whole line.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.collector import ShapeSearch
from p2pmatch.jobs.match.algorithm.heard import Heard
from p2pmatch.jobs.match.algorithm.pattern import End
from p2pmatch.jobs.match.algorithm.questions import Question
from p2pmatch.query.expressions import Condition, Variable
from p2pmatch.query.windows import DATE, NUMBER, OTHER, Span, has_window, window

_WHOLE_LINE = (-np.inf, np.inf)
_MOST_ANSWERS = 2
"""A window that outgrows this many answers opens for good, since each lists the old edges again."""


@dataclass
class _Windowed:
    """One topic's windows."""

    end: End
    tests: list[tuple[Condition, Variable]]
    windows: Floats
    """As in `Question`, for each candidate."""
    answered: Bools
    """Whether some floor rests on the window."""
    outgrown: Ints


class Windows:
    """After each `update`, every floor of a windowed topic holds for the window that is needed."""

    def __init__(self, graph: CandidateGraph, searches: Sequence[ShapeSearch]) -> None:
        self._graph, pattern = graph, graph.pattern
        self._state: object = None
        self.topics: dict[int, _Windowed] = {}
        # Several shapes share their floors, but not their trees.
        if len(searches) > 1 or not pattern.joined:
            return
        tree = searches[0].tree
        self._root = tree.order[0]
        self._entering = {n: pattern.end(tree.branches[n][0].opposite) for n in tree.order[1:]}
        for end in (*self._entering.values(), *tree.checks):
            known = self._links_to(end.near)
            tests = [
                (condition, variable)
                for condition in pattern.joined
                for variable in condition.variables
                if (variable.part, variable.position) == ("link", end.link)
                and has_window(condition, variable)
                and all(
                    other == variable or (other.part == "link" and other.position in known)
                    for other in condition.variables
                )
            ]
            if tests:
                none = np.empty((0, len(pattern.compared[end.link]), 2, 2))
                flags, counts = np.empty(0, np.bool_), np.empty(0, np.uint8)
                self.topics[end.topic] = _Windowed(end, tests, none, flags, counts)

    def update(self, bound: float) -> None:
        """Follow what has been heard. No match that costs `bound` or more is wanted."""
        if not self.topics:
            return
        graph, pattern = self._graph, self._graph.pattern
        parts = (part for part in range(pattern.parts) if pattern.seeded_node(part) != self._root)
        outward = not any(map(graph.has_seeds, parts))
        sizes = *map(len, graph.candidates), *map(len, graph.arcs), int(graph.useless.sum())
        if self._state == (state := (sizes, outward, bound)):
            return
        self._state = state
        spans: dict[tuple[int, Variable], Span] = {}
        for topic, each in self.topics.items():
            count, known = len(graph.candidates[each.end.near]), len(each.windows)
            needed = np.tile(_WHOLE_LINE, (count, *each.windows.shape[1:3], 1))
            if outward:
                self._narrow(needed, each, spans, bound)
            grown = np.flatnonzero(each.answered & ~_covers(each.windows, needed[:known]))
            graph.reopen(topic, grown)
            each.answered[grown] = False
            each.outgrown[grown] += 1
            needed[:known][each.outgrown >= _MOST_ANSWERS] = _WHOLE_LINE
            needed[:known][each.answered] = each.windows[each.answered]
            each.windows = needed
            each.answered = np.pad(each.answered, (0, count - known))
            each.outgrown = np.pad(each.outgrown, (0, count - known))

    def of(self, topic: int) -> Floats | None:
        return self.topics[topic].windows if topic in self.topics else None

    def vet(self, question: Question, heard: Heard) -> Heard:
        """An answer, without the floors whose windows have grown since it was asked for."""
        if question.windows is None:
            return heard
        each = self.topics[question.topic]
        current = _covers(question.windows, each.windows[heard.numbers])
        each.answered[heard.numbers[current]] = True
        return replace(
            heard, answer=replace(heard.answer, unlisted=heard.answer.unlisted * current)
        )

    def _links_to(self, node: int) -> list[int]:
        """The links on the way from the root, as far back as the last path."""
        end = self._entering.get(node)
        if end is None or self._graph.is_path(end.link):
            return []
        return [end.link, *self._links_to(end.near)]

    def _narrow(
        self, needed: Floats, each: _Windowed, spans: dict[tuple[int, Variable], Span], bound: float
    ) -> None:
        compared, node = self._graph.pattern.compared[each.end.link], each.end.near
        for condition, variable in each.tests:
            others = {v: self._span(node, v, spans) for v in condition.variables if v != variable}
            for kind in (NUMBER, DATE):
                low, high = window(condition, variable, kind, others, len(needed), bound)
                ends = needed[:, compared.index(str(variable.attribute)), kind]
                np.maximum(ends[:, 0], -_rounded_up(-low), out=ends[:, 0])
                np.minimum(ends[:, 1], _rounded_up(high), out=ends[:, 1])

    def _span(self, node: int, variable: Variable, spans: dict[tuple[int, Variable], Span]) -> Span:
        """For each candidate, a value's span over the known ways to it. OTHER if there are none."""
        if (node, variable) not in spans:
            graph, end = self._graph, self._entering[node]
            ends, count = graph.arcs[end.link].ends, len(graph.candidates[node])
            if end.link == variable.position:
                details = graph.items(end.link)[0].details
                assert details
                compared = graph.pattern.compared[end.link]
                span = Span.of(details.cells[compared.index(str(variable.attribute))])
            else:
                before, near = self._span(end.near, variable, spans), ends[end.side]
                span = Span(before.low[near], before.high[near], before.kind[near])
            hull = np.full((4, count), np.inf)
            for least, values in zip(
                hull, (span.low, -span.high, span.kind, -span.kind), strict=True
            ):
                np.fmin.at(least, ends[1 - end.side], values.astype(np.float64, copy=False))
            kind = np.where(hull[2] == -hull[3], hull[2], OTHER).astype(np.int64)
            spans[node, variable] = Span(hull[0], -hull[1], kind)
        return spans[node, variable]


def _covers(wide: Floats, narrow: Floats) -> Bools:
    covered = (wide[..., 0] <= narrow[..., 0]) & (wide[..., 1] >= narrow[..., 1])
    return np.asarray(covered.all(axis=(1, 2)))


def _rounded_up(ends: Floats) -> Floats:
    """To a float32, in which windows travel."""
    with np.errstate(over="ignore"):
        short = ends.astype(np.float32)
        return np.where(short < ends, np.nextafter(short, np.inf), short).astype(np.float64)
