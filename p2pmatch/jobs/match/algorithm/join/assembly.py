"""Joins arcs into real matches: distinct nodes, every cycle closed, nothing absent present.

A depth-first branch and bound over blocks of partial matches. For a repeat, each partial match
first lists the nodes that could be heads, cheapest first, and then takes them in that order. Its
bound counts the next few on the list, so it knows that the copies take different nodes.
"""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, blocks, group_starts, locate, run_heads, spans
from p2pmatch.jobs.match.algorithm.join.choosing import Choosing
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.partials import Heads, Partial
from p2pmatch.jobs.match.algorithm.join.steps import JoinPlan, Step
from p2pmatch.jobs.match.algorithm.join.tables import ArcTable
from p2pmatch.jobs.match.algorithm.minplus import by_group_and_cost

_FIRST_BLOCK = 256
"""Small blocks reach a first match soonest; large ones waste least time between them."""
_CHOICE_PAYS, _SHORTER = 4096, 0.7
"""A node that closes a cycle is reached by whichever link has the fewest arcs, if the planned one
has so many, and that leaves under this share of them."""
_ARCS_A_WAY = 16
"""Above this, a search among sorted values is quicker than any link's arcs."""


class Assembly:
    """Runs a plan's steps. Without beliefs, the matches of one root candidate come together."""

    def __init__(self, graph: JoinGraph, plan: JoinPlan) -> None:
        self._graph, self._plan, self.nodes = graph, plan, plan.nodes
        self.position = {node: position for position, node in enumerate(self.nodes)}
        self._steps = [step for step in plan.steps for _ in step.nodes]
        self._excluded: Keys = np.empty(0, np.uint64)
        self._size = graph.block
        self._greedy = False
        self.choosing = Choosing(graph, self.nodes)
        self.ceilings: Floats | None = None
        """For each candidate of the root, what its matches must cost less than. They may fall."""

    def exclude(self, keys: Keys) -> None:
        """Abandon the partial matches with these nodes. Blocks shrink, since more may follow."""
        self._excluded, self._size = np.sort(keys), min(_FIRST_BLOCK, self._graph.block)

    def run(
        self,
        bound: Callable[[], float],
        beliefs: list[Floats] | None = None,
        *,
        greedy: bool = False,
    ) -> Generator[tuple[int, Partial | None], None, None]:
        """How many partial matches were tried, and any complete ones, again and again.

        The bound may fall meanwhile. With beliefs, the likeliest come first. A `greedy` run takes
        only the cheapest next step from each root, and so finds some matches soon but not all.
        """
        self._greedy = greedy
        root, bounds, block = self._plan.root, self._plan.bounds, self._graph.block
        roots = np.flatnonzero(bounds < bound())
        if beliefs is not None:
            roots = roots[np.lexsort((bounds[roots], beliefs[root][roots]))]
            self._size = min(_FIRST_BLOCK, block)
        first = Partial(roots[None], self._graph.keys[root][roots][None], bounds[roots])
        stack = [self.choosing.place(first, bound())]
        while stack:
            partial = stack.pop()
            if len(partial) > block:
                stack.append(partial.where(slice(block, None)))
                partial = partial.where(slice(block))
            if len(self._excluded):
                free = locate(self._excluded, partial.keys.ravel()).reshape(partial.keys.shape) < 0
                partial = partial.where(np.flatnonzero(free.all(axis=0)))
            if self.ceilings is not None:
                partial = partial.where(
                    np.flatnonzero(partial.bounds < self.ceilings[partial.numbers[0]])
                )
            work = len(partial)
            if len(partial.numbers) < len(self.nodes):
                partial, work = self._advance(stack, partial, bound())
                self._size = min(self._size + self._size // 8, block)
            if len(partial.numbers) == len(self.nodes):
                yield work, partial if len(partial) else None
                continue
            if len(partial):
                ranked = beliefs is not None
                stack.append(
                    partial.where(partial.bounds.argsort(kind="stable")) if ranked else partial
                )
            yield work, None

    def admit(
        self, step: Step, partial: Partial, rows: Ints, numbers: Ints, costs: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """Of some candidates for a step's node, each for a partial match, those that fit it.

        Every check of a node against the earlier ones is here.
        """
        at = self.position
        if step.above or step.below:
            keys, allowed = self._graph.keys[step.nodes[0]][numbers], np.ones(len(rows), np.bool_)
            for earlier in step.above:
                allowed &= partial.keys[at[earlier]][rows] < keys
            for earlier in step.below:
                allowed &= partial.keys[at[earlier]][rows] > keys
            kept = np.flatnonzero(allowed)
            rows, numbers, costs = rows[kept], numbers[kept], costs[kept]
        for earlier, table in step.closing:
            closed, extra = table.find(partial.numbers[at[earlier]][rows], numbers)
            rows, numbers, costs = rows[closed], numbers[closed], costs[closed] + extra
        allowed = np.ones(len(rows), np.bool_)
        if not self._graph.pattern.query.is_cypher:
            keys = self._graph.keys[step.nodes[0]][numbers]
            allowed &= (partial.keys.take(rows, axis=1) != keys).all(axis=0)
        for earlier, table in step.forbidden:
            allowed[table.find(partial.numbers[at[earlier]][rows], numbers)[0]] = False
        kept = np.flatnonzero(allowed)
        return rows[kept], numbers[kept], costs[kept]

    def _advance(self, stack: list[Partial], partial: Partial, bound: float) -> tuple[Partial, int]:
        """Place the next node in about a block of ways; the partial matches not reached wait."""
        if partial.bounds.max(initial=0) >= bound:
            partial = partial.where(np.flatnonzero(partial.bounds < bound))
        step = self._steps[len(partial.numbers) - 1]
        left = self.position[step.nodes[-1]] + 1 - len(partial.numbers)
        parents = partial.numbers[self.position[step.parent]]
        if heads := partial.heads:
            sizes = heads.stops - heads.following - (left - 1)
        else:
            sizes = step.table.sizes(parents)
        entrances = None
        if shortest := self._shortest_entrances(step, partial, sizes):
            entrances, sizes = shortest
        if partial.heads and self._greedy:
            sizes = np.minimum(sizes, 1)
        if partial.ways is not None:
            sizes = sizes * np.diff(partial.ways.starts)
        taken = next(blocks(sizes, self._size), slice(0))
        if taken.stop < len(partial):
            stack.append(partial.where(slice(taken.stop, None)))
            partial, parents = partial.where(taken), parents[taken]
        work = int(sizes[taken].sum()) + 1
        if partial.heads:
            return self._take_head(step, partial, partial.heads, left, bound), work
        if entrances is not None:
            placed = self._enter(step, partial, entrances[taken], bound)
        elif step.charged is not None:
            listed = self.admit(step, partial, *self._reach(step, partial, bound))
            bounds = partial.bounds - step.charged[parents]
            return self._list_heads(replace(partial, bounds=bounds), *listed, left), work
        else:
            placed = self._fitting(step, partial, *self._reach(step, partial, bound), bound)
        longer = self.choosing.place(self._extended(step, partial, *placed), bound)
        if self._greedy:
            order = by_group_and_cost(longer.numbers[0], longer.bounds)
            longer = longer.where(order[run_heads(longer.numbers[0][order])])
        return longer, work

    def _reach(self, step: Step, partial: Partial, bound: float) -> tuple[Ints, Ints, Floats]:
        parents = partial.numbers[self.position[step.parent]]
        if reached := self.choosing.reach(step, partial, bound):
            joined, costs = step.table.find(parents[reached[0]], reached[1])
            return reached[0][joined], reached[1][joined], costs
        return step.table.expand(parents)

    def _fitting(
        self, step: Step, partial: Partial, rows: Ints, numbers: Ints, costs: Floats, bound: float
    ) -> tuple[Ints, Ints, Floats]:
        rows, numbers, bounds = _under(bound, rows, numbers, partial.bounds[rows] + costs)
        return _under(bound, *self.admit(step, partial, rows, numbers, bounds))

    def _shortest_entrances(
        self, step: Step, partial: Partial, sizes: Ints
    ) -> tuple[Ints, Ints] | None:
        """For each partial match, the link with the fewest arcs and their number, if that pays."""
        if not step.closing or step.charged is not None or sizes.sum() < _CHOICE_PAYS:
            return None
        if not all(isinstance(each.table, ArcTable) for each in step.entrances()):
            return None
        others = (table.sizes(partial.numbers[self.position[n]]) for n, table in step.closing)
        each = np.array([sizes, *others])
        fewest = each.min(axis=0)
        if partial.ways is not None and fewest.sum() > _ARCS_A_WAY * len(partial.ways):
            return None
        return (each.argmin(axis=0), fewest) if fewest.sum() < _SHORTER * sizes.sum() else None

    def _enter(
        self, step: Step, partial: Partial, entrances: Ints, bound: float
    ) -> tuple[Ints, Ints, Floats]:
        parts = []
        for number, entrance in enumerate(step.entrances()):
            some = np.flatnonzero(entrances == number)
            near = partial.numbers[self.position[entrance.parent]][some]
            rows, numbers, costs = entrance.table.expand(near)
            parts.append(self._fitting(entrance, partial, some[rows], numbers, costs, bound))
        rows, numbers, bounds = map(np.concatenate, zip(*parts, strict=True))
        order = rows.argsort(kind="stable")
        return rows[order], numbers[order], bounds[order]

    def _list_heads(
        self, partial: Partial, rows: Ints, numbers: Ints, costs: Floats, wanted: int
    ) -> Partial:
        quantum, order = self._graph.pattern.quantum, by_group_and_cost(rows, costs)
        sums = np.append(0, (costs[order] / quantum).astype(np.int64).cumsum())
        starts = group_starts(rows, len(partial))
        enough = np.flatnonzero(np.diff(starts) >= wanted)
        heads = Heads(numbers[order], sums, starts[enough], starts[enough + 1])
        partial, first = partial.where(enough), heads.following
        bounds = partial.bounds + (sums[first + wanted] - sums[first]) * quantum
        return replace(partial, bounds=bounds, heads=heads)

    def _take_head(
        self, step: Step, partial: Partial, heads: Heads, left: int, bound: float
    ) -> Partial:
        stops = heads.following + 1 if self._greedy else heads.stops - (left - 1)
        rows, places = spans(heads.following, stops)
        counted = heads.sums[heads.following + left] - heads.sums[heads.following]
        extra = heads.sums[places + left] - heads.sums[places] - counted[rows]
        bounds = partial.bounds[rows] + extra * self._graph.pattern.quantum
        rows, places, bounds = _under(bound, rows, places, bounds)
        longer = self._extended(step, partial, rows, heads.numbers[places], bounds)
        if left == 1:
            return longer
        return replace(longer, heads=replace(heads, following=places + 1, stops=heads.stops[rows]))

    def _extended(
        self, step: Step, partial: Partial, rows: Ints, numbers: Ints, bounds: Floats
    ) -> Partial:
        return Partial(
            np.vstack([partial.numbers.take(rows, axis=1), numbers]),
            np.vstack([partial.keys.take(rows, axis=1), self._graph.keys[step.nodes[0]][numbers]]),
            bounds,
            ways=None if partial.ways is None else partial.ways.of(rows),
        )


def _under(bound: float, rows: Ints, numbers: Ints, bounds: Floats) -> tuple[Ints, Ints, Floats]:
    if bounds.max(initial=0) < bound:
        return rows, numbers, bounds
    kept = np.flatnonzero(bounds < bound)
    return rows[kept], numbers[kept], bounds[kept]
