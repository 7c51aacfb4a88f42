"""What one join works on: the usable candidates and arcs of a shape, with every copy unfolded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.arrays import Floats, Keys
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.join.options import Options, edge_options, value_options
from p2pmatch.jobs.match.algorithm.join.tables import ArcTable, PathTable, Table
from p2pmatch.jobs.match.algorithm.minplus import (
    Arcs,
    by_group_and_cost,
    cheapest_of_each,
    pair_codes,
)
from p2pmatch.jobs.match.algorithm.paths import Paths
from p2pmatch.jobs.match.algorithm.shapes import Shape
from p2pmatch.jobs.match.algorithm.symmetry import Repeat
from p2pmatch.query.expressions import Variable

_LARGEST_BLOCK = 1 << 15
"""Larger blocks no longer fit the processor's cache."""
_MOST_KEPT_PATHS = 1 << 20
_BYTES_A_KEPT_PATH = 512
"""Of a query's memory, which leaves the paths that a join keeps about a tenth of it."""


@dataclass(frozen=True)
class Side:
    """A link seen from one of its nodes."""

    link: int
    """A copy's link has the number, and the arcs, of the first copy's."""
    side: int
    near: int
    far: int


class JoinGraph:
    """A snapshot, so a join may pause while the search hears more. Each arc of a served link has
    its true cost, unless the link is detailed, and joins two data nodes that a match may have."""

    def __init__(
        self,
        graph: CandidateGraph,
        shape: Shape,
        costs: Mapping[int, Floats],
        repeats: Sequence[Repeat],
        memory: int,
    ) -> None:
        """`shape` has one copy of each repeat. Only candidates with finite `costs` take part."""
        self.pattern, self.penalty, self.memory = graph.pattern, shape.penalty, memory
        self.keys: dict[int, Keys] = {node: graph.candidates[node].keys for node in shape.nodes}
        self.costs = {node: each.copy() for node, each in costs.items()}
        self.arcs: dict[int, Arcs] = {}
        self.served: dict[int, list[Side]] = {node: [] for node in shape.nodes}
        self.unserved: dict[int, list[Side]] = {node: [] for node in shape.nodes}
        self._unlisted: dict[int, tuple[Floats, Floats]] = {}
        self.options: dict[Variable, Options] = {}
        """For those of `Pattern.choices` that the shape has."""
        self.empty_link = self._narrow(graph, shape)
        """A link for which no arc was left, so that there is no match."""
        for repeat in repeats:
            for copy in repeat.copies[1:]:
                self._add_copy(dict(zip(repeat.copies[0], copy, strict=True)))
        # A block waits at each depth, with two numbers for each node placed.
        self.block = max(1, min(_LARGEST_BLOCK, memory // (256 * len(self.keys) ** 2)))
        """How many partial matches to make at a time."""

    @property
    def arc_count(self) -> int:
        return sum(map(len, self.arcs.values()))

    def table(
        self,
        side: Side,
        at_near: Floats | None = None,
        at_far: Floats | None = None,
        bound: float = np.inf,
    ) -> Table:
        """A link's arcs that are under `bound` with `at_far` added, less `at_near`."""
        arcs, count = self.arcs[side.link], len(self.keys[side.near])
        if not isinstance(arcs, Paths):
            return ArcTable(arcs, side.side, count, at_near, at_far, bound)
        room = min(self.memory // (_BYTES_A_KEPT_PATH * len(self.arcs)), _MOST_KEPT_PATHS)
        return PathTable(
            arcs, side.side, at_near, at_far, bound, self._unlisted.get(side.link), room
        )

    def keep_cheapest(self, side: Side, at_far: Floats, count: int) -> None:
        """Leave each near end so many arcs: enough for leaves, if only the best match is wanted."""
        if isinstance(arcs := self.arcs[side.link], Paths):
            return
        codes = pair_codes(arcs.ends[side.side], arcs.ends[1 - side.side])
        pairs, costs = cheapest_of_each(codes, arcs.costs)
        near, far = pairs >> 32, pairs & 0xFFFFFFFF
        order = by_group_and_cost(near, costs + at_far[far])
        kept = order[np.arange(len(near)) - near.searchsorted(near) < count]
        ends = (far[kept], near[kept]) if side.side else (near[kept], far[kept])
        self.arcs[side.link] = Arcs(ends, costs[kept])

    def _narrow(self, graph: CandidateGraph, shape: Shape) -> int | None:
        pattern, costs = self.pattern, self.costs
        for number in (*shape.unserved, *sorted(shape.served, key=lambda n: len(graph.arcs[n]))):
            ends = pattern.ends[2 * number : 2 * number + 2]
            source, target, served = ends[0].near, ends[0].far, number in shape.served
            unlisted = graph.unlisted_floors(ends[0].topic), graph.unlisted_floors(ends[1].topic)
            arcs = graph.owned_arcs(number)
            if not served:
                costs[source][unlisted[0] < np.inf] = np.inf
                if probe := pattern.probe(ends[0].topic):
                    if probe.attribute:
                        self._add_values(graph, number, Variable("node", source, probe.attribute))
                    continue
            elif isinstance(arcs, Paths):
                self._unlisted[number] = unlisted
            else:
                arcs = self._settled(arcs, number, unlisted)
            if served and not len(arcs):
                return number
            if served and number in pattern.compared:
                self.options[Variable("link", number)] = edge_options(graph, number, arcs)
            self.arcs[number] = arcs
            sides = [Side(number, end.side, end.near, end.far) for end in ends]
            if source == target:
                loops = self._loop_costs(sides[0])
                costs[source] += loops if served else np.where(loops < np.inf, np.inf, 0.0)
            else:
                for side in sides:
                    (self.served if served else self.unserved)[side.near].append(side)
        return None

    def _add_values(self, graph: CandidateGraph, probe: int, variable: Variable) -> None:
        costs = self.costs[variable.position]
        options = self.options[variable] = value_options(graph, probe, variable, costs)
        costs[np.bincount(options.owners, minlength=len(costs)) == 0] = np.inf

    def _settled(self, arcs: Arcs, link: int, unlisted: Sequence[Floats]) -> Arcs:
        """The arcs between usable ends that no unlisted edge can undercut, or need not."""
        source, target = self.pattern.links[link].source, self.pattern.links[link].target
        usable = self.costs[source][arcs.ends[0]] + self.costs[target][arcs.ends[1]] < np.inf
        if source != target and not self.pattern.query.is_cypher:
            usable &= self.keys[source][arcs.ends[0]] != self.keys[target][arcs.ends[1]]
        arcs = arcs if usable.all() else arcs.where(np.flatnonzero(usable))
        if link in self.pattern.compared or not arcs.costs.any():
            return arcs
        floors = np.maximum(unlisted[0][arcs.ends[0]], unlisted[1][arcs.ends[1]])
        return arcs.where(np.flatnonzero(arcs.costs <= floors))

    def _loop_costs(self, side: Side) -> Floats:
        numbers = np.flatnonzero(self.costs[side.near] < np.inf)
        found, costs = self.table(side).find(numbers, numbers)
        loops = np.full(len(self.costs[side.near]), np.inf)
        loops[numbers[found]] = costs
        return loops

    def _add_copy(self, names: Mapping[int, int]) -> None:
        for node, name in names.items():
            self.keys[name], self.costs[name] = self.keys[node], self.costs[node]
            for sides in (self.served, self.unserved):
                sides[name] = [
                    replace(side, near=name, far=names.get(side.far, side.far))
                    for side in sides[node]
                ]
                for side in sides[name]:
                    if side.far not in names.values():
                        sides[side.far].append(Side(side.link, 1 - side.side, side.far, name))
