"""Joins arcs into real matches: distinct nodes, every cycle closed, nothing absent present.

A depth-first branch and bound over batches of partial matches. A partial match's bound includes the
cheapest way to finish it along the join's own tree, and is its true cost once it is complete.
"""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, group_starts, locate, run_heads, spans
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.pattern import End
from p2pmatch.jobs.match.algorithm.shapes import Shape, depths, ends_by_node

_FIRST_BATCH = 256
_LARGEST_BATCH = 1 << 16
"""Small batches reach a first match soonest; large ones waste least time between them."""
_WORTH_PLANNING = 20_000
"""The number of arcs above which the order of joining matters more than the time to choose it."""


@dataclass(frozen=True)
class JoinResult:
    work: int
    """How many partial matches were tried."""
    keys: Keys
    """One row for each match found, one column a query node, 0 where unmatched."""
    costs: Floats


class _Lookup:
    """Arcs in order of one end, each pair once."""

    def __init__(self, arcs: Arcs, side: int, costs: Floats) -> None:
        pairs = arcs.ends[side].astype(np.int64) << 32 | arcs.ends[1 - side]
        order = pairs.argsort()
        self.pairs, self.costs = pairs[order], costs[order]
        firsts = np.flatnonzero(run_heads(self.pairs))
        if len(firsts) < len(pairs):
            self.pairs, self.costs = self.pairs[firsts], np.minimum.reduceat(self.costs, firsts)

    def find(self, near: Ints, far: Ints) -> Ints:
        return locate(self.pairs, near.astype(np.int64) << 32 | far)


@dataclass
class _JoinStep:
    """Placing one more node."""

    node: int
    starts: Ints
    far: Ints
    extra: Floats
    """Candidate i of the parent leads to `far[starts[i]:starts[i + 1]]`, each at this much more."""
    parent: int
    closing: list[tuple[int, _Lookup]]
    forbidden: list[tuple[int, _Lookup]]
    """These and `parent` name earlier nodes by their position in the join."""
    after: int | None
    """A twin whose key must be lower, so that a set of nodes is found only once."""


@dataclass(frozen=True)
class _Partial:
    numbers: Ints
    keys: Keys
    """One row a placed node, one column a partial match."""
    bounds: Floats

    def where(self, chosen: Ints | slice) -> "_Partial":
        return _Partial(self.numbers[:, chosen], self.keys[:, chosen], self.bounds[chosen])


class Assembly:
    """The matches of one shape among the candidates whose `costs` are finite."""

    def __init__(
        self,
        graph: CandidateGraph,
        shape: Shape,
        costs: Mapping[int, Floats],
        twins: list[list[int]],
    ) -> None:
        self._graph, self._shape, self._twins = graph, shape, twins
        self._pattern = graph.pattern
        self._keys = [candidates.keys for candidates in graph.candidates]
        self._costs = {node: each.copy() for node, each in costs.items()}
        self._arcs: dict[int, Arcs] = {}
        self._excluded: Keys = np.empty(0, np.uint64)
        self._size = _FIRST_BATCH
        self.empty_link: int | None = None
        """A link for which no arc was left, if that is why there is no match."""

    @property
    def symmetry(self) -> int:
        """How many mappings each match found stands for."""
        return math.prod(math.factorial(len(group)) for group in self._twins)

    def exclude(self, keys: Keys) -> None:
        """Abandon the partial matches with these nodes. Batches shrink, since more may follow."""
        self._excluded, self._size = np.sort(keys), _FIRST_BATCH

    def run(
        self, bound: Callable[[], float], beliefs: list[Floats] | None, *, keep_keys: bool = True
    ) -> Generator[JoinResult, None, None]:
        """Matches under a bound that may fall meanwhile. With beliefs, the likeliest come first."""
        if not self._narrow():
            return
        root, joins = self._order()
        steps = self._prepare(root, joins, bound())
        bounds = self._costs[root] + self._shape.penalty
        roots = np.flatnonzero(bounds < bound())
        if beliefs is not None:
            roots = roots[np.lexsort((bounds[roots], beliefs[root][roots]))]
        columns = [root, *(step.node for step in steps)]
        stack = [_Partial(roots[None], self._keys[root][roots][None], bounds[roots])]
        self._size = _LARGEST_BATCH if beliefs is None else _FIRST_BATCH
        while stack:
            partial = stack.pop()
            if len(self._excluded):
                free = locate(self._excluded, partial.keys.ravel()).reshape(partial.keys.shape) < 0
                partial = partial.where(np.flatnonzero(free.all(axis=0)))
            work = len(partial.bounds)
            if len(partial.numbers) < len(columns):
                step = steps[len(partial.numbers) - 1]
                partial, work = self._advance(stack, partial, step, self._size, bound())
                self._size = min(self._size + self._size // 8, _LARGEST_BATCH)
            if len(partial.numbers) == len(columns):
                keys = np.zeros((len(partial.bounds) * keep_keys, self._pattern.size), np.uint64)
                if keep_keys:
                    keys[:, columns] = partial.keys.T
                yield JoinResult(work, keys, partial.bounds)
                continue
            if len(partial.bounds):
                ranked = beliefs is not None
                stack.append(
                    partial.where(partial.bounds.argsort(kind="stable")) if ranked else partial
                )
            yield JoinResult(work, self._keys[root][:0, None], partial.bounds[:0])

    def _narrow(self) -> bool:
        """Keep the arcs with a settled cost and usable ends. False if a link has none."""
        graph, pattern, costs = self._graph, self._pattern, self._costs
        for number in self._shape.unserved:
            link, topic = pattern.links[number], pattern.size + 2 * number
            costs[link.source][graph.unlisted_floors(topic) < np.inf] = np.inf
            if link.source == link.target:
                costs[link.source][graph.arcs[number].ends[0]] = np.inf
        for number in sorted(self._shape.served, key=lambda link: len(graph.arcs[link])):
            link, arcs = pattern.links[number], graph.owned_arcs(number)
            usable = costs[link.source][arcs.ends[0]] + costs[link.target][arcs.ends[1]] < np.inf
            arcs = arcs.where(np.flatnonzero(usable))
            if arcs.costs.any():
                topic = pattern.size + 2 * number
                unlisted = [graph.unlisted_floors(topic + side)[arcs.ends[side]] for side in (0, 1)]
                arcs = arcs.where(np.flatnonzero(arcs.costs <= np.maximum(*unlisted)))
            if not len(arcs):
                self.empty_link = number
                return False
            if link.source == link.target:
                costs[link.source] += arcs.product(
                    0, None, np.full(len(costs[link.source]), np.inf)
                )
            else:
                self._arcs[number] = arcs
        return True

    def _order(self) -> tuple[int, list[list[End]]]:
        """The first node, then each further one's links to those before, its parent's first."""
        counts = {node: max(int((c < np.inf).sum()), 1) for node, c in self._costs.items()}
        ends = ends_by_node(self._pattern, self._shape.served)
        planning = sum(map(len, self._arcs.values())) > _WORTH_PLANNING
        root = min(counts, key=lambda node: (counts[node], -len(ends[node])))
        placed, growth = {root}, dict.fromkeys(counts, 1.0)
        links: dict[int, list[End]] = {}
        joins: list[list[End]] = []

        def promise(node: int) -> tuple[float, float]:
            rows = growth[node] * counts[node]
            if rows <= 1 or len(links[node]) > 1 or not planning:
                return 0, rows
            # Rows will multiply, so head for the cycle that closes soonest.
            back = depths(ends, node, avoiding=links[node][0].link)
            return min((back[other] for other in placed if other in back), default=math.inf), rows

        node = root
        while True:
            for end in ends[node]:
                if end.far not in placed:
                    links.setdefault(end.far, []).append(end)
                    growth[end.far] *= len(self._arcs[end.link]) / (counts[node] * counts[end.far])
            if not links:
                return root, joins
            node = min(links, key=promise)
            placed.add(node)
            joins.append(
                sorted(links.pop(node), key=lambda e: len(self._arcs[e.link]) / counts[e.near])
            )

    def _prepare(self, root: int, joins: list[list[End]], bound: float) -> list[_JoinStep]:
        """Fold every later cost into the earlier nodes' costs, leaving each arc only its extra."""
        position = {root: 0} | {ends[0].far: n + 1 for n, ends in enumerate(joins)}
        costs, steps = self._costs, []
        ceilings: dict[tuple[int | None, int], Keys] = {}
        for entering, *closing in reversed(joins):
            node = entering.far
            closers = [(position[end.near], self._fold_check(end)) for end in closing]
            arcs = self._arcs[entering.link]
            totals = arcs.costs + costs[node][arcs.ends[1 - entering.side]]
            arcs = Arcs(arcs.ends, totals).where(np.flatnonzero(totals < bound))
            twin = self._earlier_twin(node, position)
            if twin is not None or (position[node], entering.near) in ceilings:
                below = ceilings.get((position[node], entering.near))
                arcs, ceilings[twin, entering.near] = self._leave_room(entering, arcs, below)
            cheapest = arcs.product(entering.side, None, np.full(len(costs[entering.near]), np.inf))
            costs[entering.near] += cheapest
            lookup = _Lookup(arcs, entering.side, arcs.costs - cheapest[arcs.ends[entering.side]])
            steps.append(
                _JoinStep(
                    node,
                    group_starts(lookup.pairs >> 32, len(cheapest)),
                    lookup.pairs & 0xFFFFFFFF,
                    lookup.costs,
                    position[entering.near],
                    closers,
                    self._forbidden(node, position),
                    twin,
                )
            )
        return steps[::-1]

    def _leave_room(self, entering: End, arcs: Arcs, below: Keys | None) -> tuple[Arcs, Keys]:
        """Drop the arcs whose key leaves none higher for the twins that follow at the same parent.

        Also gives, for each parent, the highest key that is left.
        """
        keys = self._keys[entering.far][arcs.ends[1 - entering.side]]
        if below is not None:
            kept = keys < below[arcs.ends[entering.side]]
            arcs, keys = arcs.where(kept), keys[kept]
        highest = np.zeros(len(self._costs[entering.near]), np.uint64)
        np.maximum.at(highest, arcs.ends[entering.side], keys)
        return arcs, highest

    def _fold_check(self, end: End) -> _Lookup:
        arcs, far = self._arcs[end.link], 1 - end.side
        cheapest = arcs.product(far, None, np.full(len(self._costs[end.far]), np.inf))
        self._costs[end.far] += cheapest
        return _Lookup(arcs, end.side, arcs.costs - cheapest[arcs.ends[far]])

    def _forbidden(self, node: int, position: Mapping[int, int]) -> list[tuple[int, _Lookup]]:
        arcs = self._graph.arcs
        return [
            (position[end.far], _Lookup(arcs[end.link], 1 - end.side, arcs[end.link].costs))
            for end in ends_by_node(self._pattern, self._shape.unserved)[node]
            if position[end.far] < position[node]
        ]

    def _earlier_twin(self, node: int, position: Mapping[int, int]) -> int | None:
        group = next((group for group in self._twins if node in group), [])
        earlier = [position[twin] for twin in group if position[twin] < position[node]]
        return max(earlier, default=None)

    def _advance(
        self, stack: list[_Partial], partial: _Partial, step: _JoinStep, size: int, bound: float
    ) -> tuple[_Partial, int]:
        """Place the step's node in about `size` ways; the partial matches not reached wait."""
        if partial.bounds.max(initial=0) >= bound:
            partial = partial.where(np.flatnonzero(partial.bounds < bound))
        parents = partial.numbers[step.parent]
        starts, stops = step.starts[parents], step.starts[parents + 1]
        taken = int((stops - starts).cumsum().searchsorted(size)) + 1
        if taken < len(parents):
            stack.append(partial.where(slice(taken, None)))
        rows, arcs = spans(starts[:taken], stops[:taken])
        work = len(rows)
        numbers, bounds = step.far[arcs], partial.bounds[rows] + step.extra[arcs]
        for earlier, lookup in step.closing:
            found = lookup.find(partial.numbers[earlier][rows], numbers)
            closed = np.flatnonzero(found >= 0)
            rows, numbers = rows[closed], numbers[closed]
            bounds = bounds[closed] + lookup.costs[found[closed]]
        keys, placed = self._keys[step.node][numbers], partial.keys.take(rows, axis=1)
        allowed = (bounds < bound) & (placed != keys).all(axis=0)
        if step.after is not None:
            allowed &= placed[step.after] < keys
        for earlier, lookup in step.forbidden:
            allowed &= lookup.find(partial.numbers[earlier][rows], numbers) < 0
        kept = np.flatnonzero(allowed)
        return _Partial(
            np.vstack([partial.numbers.take(rows[kept], axis=1), numbers[kept]]),
            np.vstack([placed.take(kept, axis=1), keys[kept]]),
            bounds[kept],
        ), work
