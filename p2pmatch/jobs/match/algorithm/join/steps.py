"""The order in which a join places the nodes, and what each step must check.

Every cost is folded into the earliest node at which a floor under it is known, which leaves each
arc only its extra. So a partial match's bound includes the cheapest way to finish it along the
join's own tree, and is its true cost once it is complete.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph, Side
from p2pmatch.jobs.match.algorithm.join.tables import Table
from p2pmatch.jobs.match.algorithm.symmetry import Repeat

_WORTH_PLANNING = 20_000
"""The number of arcs above which the order of joining matters more than the time to choose it."""
_MOST_COMPARED = 10
"""The most nodes for which every way to start is tried."""


@dataclass(frozen=True)
class Step:
    """Placing one more node, or the heads of all a repeat's copies. It names only earlier nodes."""

    nodes: tuple[int, ...]
    parent: int
    entering: Side
    """The link from the parent; for a later copy, that of the first."""
    table: Table
    closing: list[tuple[int, Table]]
    forbidden: list[tuple[int, Table]]
    charged: Floats | None = None
    """For heads: what each candidate of the parent was charged for them all. Their arcs then
    have their whole cost."""
    above: Sequence[int] = ()
    below: Sequence[int] = ()
    """The nodes whose keys this one's must be above, and below."""

    def entrances(self) -> list["Step"]:
        """This step, and the same one entered by each of its other links."""
        links = [(self.parent, self.table), *self.closing]
        return [
            replace(self, parent=parent, table=table, closing=links[:n] + links[n + 1 :])
            for n, (parent, table) in enumerate(links)
        ]

    def renamed(self, names: Mapping[int, int]) -> "Step":
        return replace(
            self,
            nodes=tuple(names[node] for node in self.nodes),
            parent=names[self.parent],
            closing=[(names.get(node, node), table) for node, table in self.closing],
            forbidden=[(names.get(node, node), table) for node, table in self.forbidden],
        )


@dataclass(frozen=True)
class JoinPlan:
    root: int
    bounds: Floats
    """For each candidate of the root."""
    steps: list[Step]

    @property
    def nodes(self) -> list[int]:
        return [self.root, *(node for step in self.steps for node in step.nodes)]


def plan_join(
    graph: JoinGraph,
    repeats: Sequence[Repeat],
    order: Sequence[tuple[int, int]],
    bound: float,
    *,
    last: Sequence[int] = (),
    roots: Collection[int] = (),
    thorough: bool = False,
) -> JoinPlan:
    """The repeats come after the other nodes, and then those that are wanted `last`.

    The join starts at one of `roots`, unless another node has far fewer candidates. A
    `thorough` plan, for a join that no bound cuts short, is the best of many ways to start.
    With `Pattern.per` it starts at that node.
    """
    copied = {node for repeat in repeats for copy in repeat.copies for node in copy}
    core = set(graph.keys) - copied - set(last)
    counts = {node: max(int((costs < np.inf).sum()), 1) for node, costs in graph.costs.items()}
    # From the node with the lowest key, every later step drops the lower ones.
    savings = Counter(low for low, _ in order)
    shares = {node: 1 / (1 + savings[node]) / (16 if node in roots else 1) for node in core}
    starts = [[min(core, key=lambda n: (counts[n] * shares[n], -len(graph.served[n]), n))]]
    if thorough and len(core) <= _MOST_COMPARED and graph.arc_count > _WORTH_PLANNING:
        starts += [[n, side.far] for n in core for side in graph.served[n] if side.far in core]
    if graph.pattern.per is not None:
        starts = [[graph.pattern.per]]
    planners = (_Planner(graph, counts, core, start) for start in starts)
    planner = min(planners, key=lambda each: each.work * shares[each.root])
    root = planner.root
    for repeat in sorted(repeats, key=lambda repeat: repeat.heads[0] in last):
        planner.enter(repeat.heads[0], repeat.link)
        planner.grow(set(repeat.copies[0]))
    for node in last:
        if node not in copied:
            planner.enter(node)
    costs, by_head = dict(graph.costs), {repeat.heads[0]: repeat for repeat in repeats}
    steps = {
        node: _fold(graph, costs, sides, forbidden, by_head.get(node), bound)
        for node, (sides, forbidden) in reversed(planner.joins.items())
    }
    sequence = []
    for node in planner.joins:
        if node in by_head:
            repeat = by_head[node]
            sequence.append(steps[node])
            inner = [steps[n] for n in planner.joins if n in repeat.copies[0][1:]]
            for copy in repeat.copies:
                names = dict(zip(repeat.copies[0], copy, strict=True))
                sequence += [step.renamed(names) for step in inner]
        elif node not in copied:
            sequence.append(steps[node])
    placed = {root}
    for number, step in enumerate(sequence):
        above = [low for low, high in order if high == step.nodes[0] and low in placed]
        below = [high for low, high in order if low == step.nodes[0] and high in placed]
        sequence[number] = replace(step, above=above, below=below)
        placed.update(step.nodes)
    return JoinPlan(root, costs[root] + graph.penalty, sequence)


def _fold(
    graph: JoinGraph,
    costs: dict[int, Floats],
    sides: list[Side],
    forbidden: list[Side],
    repeat: Repeat | None,
    bound: float,
) -> Step:
    """Make a node's step, and add the least that it costs to its parent's `costs`."""
    entering, *others = sides
    node, parent, closing = entering.far, entering.near, []
    for side in others:
        cheapest = graph.arcs[side.link].product(1 - side.side, None, _none(costs[node]))
        costs[node] = costs[node] + cheapest
        closing.append(
            (side.near, graph.table(side, None, np.where(cheapest < np.inf, -cheapest, 0.0)))
        )
    absent = [(side.near, graph.table(side)) for side in forbidden]
    arcs, nothing = graph.arcs[entering.link], _none(costs[parent])
    if repeat:
        cheapest = arcs.several(entering.side, costs[node], nothing, len(repeat.copies))[0]
        if graph.pattern.per is not None and len(repeat.copies[0]) == 1 and not (others or absent):
            graph.keep_cheapest(entering, costs[node], len(graph.keys))
        table = graph.table(entering, None, costs[node], bound)
        step = Step(tuple(repeat.heads), parent, entering, table, closing, absent, cheapest)
    else:
        cheapest = arcs.product(entering.side, costs[node], nothing)
        table = graph.table(entering, cheapest, costs[node], bound)
        step = Step((node,), parent, entering, table, closing, absent)
    costs[parent] = costs[parent] + cheapest
    return step


def _none(like: Floats) -> Floats:
    return np.full(len(like), np.inf)


class _Planner:
    """Places next whichever node promises the fewest partial matches."""

    def __init__(
        self, graph: JoinGraph, counts: Mapping[int, int], core: set[int], start: Sequence[int]
    ) -> None:
        """Orders the `core`, which begins with the nodes of `start`."""
        self._graph, self._counts, self._core, self.root = graph, counts, core, start[0]
        self._planning = graph.arc_count > _WORTH_PLANNING
        self.work = self._rows = float(counts[self.root])
        """A guess at how many partial matches are tried."""
        self._placed: set[int] = set()
        self._links: dict[int, list[Side]] = {}
        self._growth = dict.fromkeys(graph.keys, 1.0)
        self.joins: dict[int, tuple[list[Side], list[Side]]] = {}
        """In order, each node's served links to earlier ones, its parent's first, and unserved."""
        self._place(self.root)
        for node in start[1:]:
            self.enter(node)
        self.grow(core)

    def grow(self, nodes: set[int]) -> None:
        while reached := [node for node in self._links if node in nodes]:
            self.enter(min(reached, key=self._promise))

    def enter(self, node: int, link: int | None = None) -> None:
        def fan_out(side: Side) -> tuple[bool, bool, float]:
            # A copy hangs together by its own links, so that each can follow the same steps.
            outside = node not in self._core and side.near in self._core
            count = len(self._graph.arcs[side.link]) / self._counts[side.near]
            return side.link != link, outside, count * self._hops(side) ** 4

        unserved = [s for near in self._placed for s in self._graph.unserved[near] if s.far == node]
        # Among equals the latest, which an order by key makes the least busy.
        latest_first = self._links.pop(node)[::-1]
        self.joins[node] = sorted(latest_first, key=fan_out), unserved
        self.work += self._rows * fan_out(self.joins[node][0][0])[2]
        self._rows *= self._growth[node] * self._counts[node]
        self._place(node)

    def _place(self, node: int) -> None:
        self._placed.add(node)
        for side in self._graph.served[node]:
            if side.far not in self._placed:
                self._links.setdefault(side.far, []).append(side)
                pairs = len(self._graph.arcs[side.link]) * self._hops(side) ** 4
                self._growth[side.far] *= pairs / (self._counts[node] * self._counts[side.far])

    def _hops(self, side: Side) -> int:
        """Its fourth power is a guess at how many more pairs a path joins than its edges do."""
        return self._graph.pattern.links[side.link].max_hops

    def _promise(self, node: int) -> tuple[float, float]:
        rows = self._growth[node] * self._counts[node]
        if rows <= 1 or len(self._links[node]) > 1 or not self._planning:
            return 0, rows
        # Rows will multiply, so head for the cycle that closes soonest.
        depth, queue = {node: 0}, [node]
        for near in queue:
            for far in (side.far for side in self._graph.served[near]):
                if far in self._placed and near != node:
                    return depth[near] + 1, rows
                if far not in depth and far not in self._placed:
                    depth[far] = depth[near] + 1
                    queue.append(far)
        return math.inf, rows
