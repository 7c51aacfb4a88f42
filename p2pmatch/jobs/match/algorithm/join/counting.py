"""Counts the matches of a shape while walking as little of it as can be, and holding none.

Where no cost can rule a match out, two kinds of part are summed instead of walked:

- A tree-like part that can share no data node with the rest becomes a weight on the node that it
  hangs from.
- A *tail* is a leaf, or a repeat of single nodes. Each walked partial match counts the candidates
  that fit it, less those that it has used, and less the clashes with one other tail.

Sets of nodes are counted the same way if only twins can trade places. A star's are left to `stars`,
and any others to `sets`.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Ints, Keys, blocks, distinct
from p2pmatch.jobs.match.algorithm.join.assembly import Assembly
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.partials import Partial
from p2pmatch.jobs.match.algorithm.join.sets import SetCounter
from p2pmatch.jobs.match.algorithm.join.stars import is_star, star_terms
from p2pmatch.jobs.match.algorithm.join.steps import Step, plan_join
from p2pmatch.jobs.match.algorithm.join.tables import ArcTable
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.paths import Paths
from p2pmatch.jobs.match.algorithm.symmetry import Repeat, Symmetry

Counts: TypeAlias = NDArray[Any]
"""Of int64, or of Python's integers where those could overflow."""
Progress: TypeAlias = Generator[tuple[int, int], None, None]
"""Again and again, how many partial matches were tried, and the count so far."""
_FEW = 20_000
"""Arcs, up to which walking is tried first."""


class Counting:
    """One count. The graph must hold every mapping that is to be counted, and is used up."""

    def __init__(
        self,
        graph: JoinGraph,
        repeats: Sequence[Repeat],
        order: Sequence[tuple[int, int]],
        bound: float,
    ) -> None:
        self._graph, self._bound = graph, bound
        self._repeats, self._order = list(repeats), list(order)
        self._weights: dict[int, Counts] = {}
        self._true_keys: Keys = np.empty(0, np.uint64)
        self._numbers: dict[int, Ints] = {}
        self._rivals: dict[int, set[int]] = {}
        """For each node, the others that can be given the same data node."""
        self._type: type = np.int64

    def mappings(self, size: int) -> Progress:
        """Each match that is found stands for `size` mappings."""
        if self._graph.arc_count <= _FEW and (few := self._walk_briefly()) is not None:
            yield 0, few * size
        else:
            self._compare_candidates()
            yield from self._scaled(size, 1)

    def sets(self, symmetry: Symmetry, counter: SetCounter) -> Progress:
        self._compare_candidates()
        groups = {node: self._group(node) for node in self._rivals}
        twins = symmetry.are_twins
        if not counter.contested and all(twins(n, other) for n in groups for other in groups[n]):
            swaps = math.prod(math.factorial(len(g)) for n, g in groups.items() if n == min(g))
            return self._scaled(symmetry.size, swaps)
        plain = not (counter.contested or self._graph.pattern.fixed)
        if plain and is_star(self._graph, self._repeats) and self._drop_costs():
            return self._star_sets()
        # A set says which data node such a root has, so it never comes again after that root.
        roots = [n for n, g in groups.items() if all((n, o) in self._order for o in g - {n})]
        plan = plan_join(
            self._graph, self._repeats, self._order, self._bound, roots=roots, thorough=True
        )
        assembly = Assembly(self._graph, plan)
        return counter.count(
            lambda: assembly.run(lambda: self._bound), self._true_keys, plan.root in roots
        )

    def _star_sets(self) -> Progress:
        total, sign = 0, 1
        for term in star_terms(self._graph, self._repeats[0], len(self._true_keys)):
            count = 0
            for work, count in Counting(*term, self._bound).mappings(1):  # noqa: B007
                yield work, 0
            if not count:
                break
            total, sign = total + sign * count, -sign
        yield 0, total

    def _walk_briefly(self) -> int | None:
        """The count, if walking every match takes less time than preparing to sum them would."""
        plan = plan_join(self._graph, self._repeats, self._order, self._bound)
        count, effort = 0, 2 * _FEW
        for work, partial in Assembly(self._graph, plan).run(lambda: self._bound):
            count += len(partial or ())
            if (effort := effort - work) < 0:
                return None
        return count

    def _compare_candidates(self) -> None:
        self._true_keys = self._rank_keys()
        self._rivals = self._find_rivals()

    def _scaled(self, times: int, over: int) -> Progress:
        total, tails = 0, []
        if self._drop_costs():
            self._unfold_branches()
            self._choose_type()
            self._weigh_trees()
            tails = self._tails()
        last = [node for tail in tails for node in tail]
        plan = plan_join(
            self._graph, self._repeats, self._order, self._bound, last=last, thorough=True
        )
        steps = {step.nodes[0]: step for step in plan.steps}
        walked = replace(plan, steps=[step for step in plan.steps if step.nodes[0] not in last])
        assembly = Assembly(self._graph, walked)
        for work, partial in assembly.run(lambda: self._bound):
            if partial:
                counts: Counts = np.ones(len(partial), self._type)
                for node, weights in self._weights.items():
                    counts *= weights[partial.numbers[assembly.position[node]]]
                for tail in tails:
                    tail_steps = [steps[node] for node in tail]
                    counts *= yield from _reporting(
                        self._ways(assembly, partial, tail_steps), total * times // over
                    )
                total += int(counts.sum())
            yield work, total * times // over

    def _rank_keys(self) -> Keys:
        """Replace keys by ranks, the busiest node first, which an order then prunes most."""
        graph = self._graph
        keys = distinct(np.concatenate(list(graph.keys.values())))
        places = {node: _places(keys, each) for node, each in graph.keys.items()}
        degrees = np.zeros(len(keys), np.int64)
        for node in {low for low, _ in self._order}:
            for side in graph.served[node]:
                ends = graph.arcs[side.link].ends[side.side]
                degrees[places[node]] += np.bincount(ends, minlength=len(places[node]))
        order, ranks = (-degrees).argsort(kind="stable"), np.empty(len(keys), np.uint64)
        ranks[order] = np.arange(len(keys))
        graph.keys = {node: ranks[each] for node, each in places.items()}
        ranked: Keys = keys[order]
        return ranked

    def _find_rivals(self) -> dict[int, set[int]]:
        graph = self._graph
        usable = {n: keys[graph.costs[n] < np.inf].view(np.int64) for n, keys in graph.keys.items()}
        rivals: dict[int, set[int]] = {node: set() for node in usable}
        for node, ranks in usable.items():
            taken = np.zeros(len(self._true_keys), np.bool_)
            taken[ranks] = True
            for other in (n for n in usable if n > node and taken[usable[n]].any()):
                rivals[node].add(other)
                rivals[other].add(node)
        return rivals

    def _group(self, node: int) -> set[int]:
        """The node, its rivals, theirs, and so on."""
        group = [node]
        for member in group:
            group += self._rivals[member] - set(group)
        return set(group)

    def _drop_costs(self) -> bool:
        """Make all costs 0, if no match of the parts under the bound can reach it."""
        graph, room = self._graph, self._bound - self._graph.penalty
        dearest = sum(costs[costs < room].max(initial=0) for costs in graph.costs.values())
        for side in (side for sides in graph.served.values() for side in sides if not side.side):
            if isinstance(arcs := graph.arcs[side.link], Paths):
                dearest += arcs.edges.hops * (arcs.edges.arcs.costs.max(initial=0) + 1) - 1
            else:
                dearest += arcs.costs[arcs.costs < room].max(initial=0)
        dearest += sum(options.extra.max(initial=0) for options in graph.options.values())
        dearest += sum(each.weight for each in graph.pattern.joined if not each.required)
        if dearest >= room:
            return False
        graph.costs = {n: np.where(costs < room, 0.0, np.inf) for n, costs in graph.costs.items()}
        for link in {side.link for sides in graph.served.values() for side in sides}:
            if not isinstance(arcs := graph.arcs[link], Paths) and arcs.costs.any():
                kept = arcs.where(arcs.costs < room)
                graph.arcs[link] = Arcs(kept.ends, np.zeros(len(kept)))
        return True

    def _unfold_branches(self) -> None:
        """With no costs to sort by, copies of several nodes do better in order of key."""
        for repeat in [repeat for repeat in self._repeats if len(repeat.copies[0]) > 1]:
            self._repeats.remove(repeat)
            self._order += pairwise(repeat.heads)

    def _choose_type(self) -> None:
        graph = self._graph

        def choices(node: int) -> int:
            arcs = [(graph.arcs[side.link], 1 - side.side) for side in graph.served[node]]
            most = (
                len(graph.keys[node])
                if isinstance(each, Paths)
                else int(np.bincount(each.ends[side]).max(initial=0))
                for each, side in arcs
            )
            return max([1, *most])

        most = math.prod(map(choices, graph.keys)) * max(map(len, graph.keys.values()))
        self._type = np.int64 if most * len(graph.keys) < 1 << 62 else object

    def _copies(self, node: int) -> list[int]:
        """The heads of the node's repeat, or else just the node."""
        return next((repeat.heads for repeat in self._repeats if node in repeat.heads), [node])

    def _weigh_trees(self) -> None:
        graph = self._graph
        while (leaf := next(filter(self._stands_apart, graph.keys), None)) is not None:
            (upward,), copies = graph.served[leaf], self._copies(leaf)
            parent = upward.far
            table = graph.table(
                replace(upward, side=1 - upward.side, near=parent), None, graph.costs[leaf]
            )
            rows, numbers, _ = table.expand(np.arange(len(graph.keys[parent])))
            sums: Counts = np.zeros(len(graph.keys[parent]), self._type)
            np.add.at(sums, rows, self._weights.pop(leaf)[numbers] if leaf in self._weights else 1)
            weights = self._weights.get(parent, 1) * _choose(sums, len(copies))
            self._weights[parent] = weights
            graph.costs[parent] = np.where(weights > 0, graph.costs[parent], np.inf)
            graph.served[parent] = [side for side in graph.served[parent] if side.far not in copies]
            self._repeats = [repeat for repeat in self._repeats if leaf not in repeat.heads]
            self._rivals[parent] -= set(copies)
            for copy in copies:
                del graph.keys[copy], graph.costs[copy], graph.served[copy], self._rivals[copy]

    def _stands_apart(self, node: int) -> bool:
        """Whether it is a leaf that only its one direct link ties to the other nodes."""
        graph, sides = self._graph, self._graph.served[node]
        return (
            len(sides) == 1
            and not (graph.unserved[node] or node in graph.pattern.fixed)
            and not isinstance(graph.arcs[sides[0].link], Paths)
            and self._rivals[node] <= {sides[0].far, *self._copies(node)}
            and not any(node in pair for pair in self._order)
        )

    def _tails(self) -> list[list[int]]:
        """Each alone, or with the one other that may want the same data nodes."""
        graph = self._graph
        heads = [repeat.heads[0] for repeat in self._repeats]
        leaves = [n for n, s in graph.served.items() if len(s) == 1 and self._copies(n) == [n]]
        leaves.sort(key=lambda n: -len(graph.arcs[graph.served[n][0].link]))
        tied = {*self._order, *((s.near, s.far) for n in graph.keys for s in graph.served[n])}
        tied |= {(side.near, side.far) for node in graph.keys for side in graph.unserved[node]}
        tails: list[list[int]] = []
        for node in (*heads, *leaves):
            others = [other for tail in tails for other in tail]
            if node in {*self._weights, *graph.pattern.fixed} or any(
                (node, other) in tied or (other, node) in tied for other in others
            ):
                continue
            # Repeats are placed after the walked nodes, so they cannot hang from a tail.
            if any((node, head) in tied for head in heads if head != node) and node not in heads:
                continue
            clashing = [tail for tail in tails if self._rivals[node].intersection(tail)]
            if not clashing:
                tails.append([node])
            elif sum(map(len, clashing)) == 1:
                clashing[0].append(node)
        return tails

    def _ways(
        self, assembly: Assembly, partial: Partial, steps: Sequence[Step]
    ) -> Generator[int, None, Counts]:
        """For each partial match, in how many ways one tail or two can be placed."""
        fits = []
        for step in steps:
            fits.append((yield from self._count_fits(assembly, partial, step)))
        if len(steps) == 1:
            return _choose(fits[0], len(steps[0].nodes))
        if fits[0].sum() > fits[1].sum():
            steps, fits = steps[::-1], fits[::-1]
        both = yield from self._count_fits(assembly, partial, *steps)
        one, other = (len(step.nodes) for step in steps)
        ways = np.zeros_like(both)
        for shared in range(one + 1):
            own = _choose(both, shared) * _choose(fits[0] - both, one - shared)
            ways += own * _choose(fits[1] - shared, other)
        return ways

    def _count_fits(
        self, assembly: Assembly, partial: Partial, step: Step, also: Step | None = None
    ) -> Generator[int, None, Counts]:
        """For each partial match, the data nodes that fit a step, and `also` another."""
        at, node = assembly.position, step.nodes[0]
        checks = also or step.closing or step.forbidden or step.above or step.below
        if isinstance(step.table, ArcTable) and not checks:
            parents = partial.numbers[at[step.parent]]
            counts = step.table.sizes(parents)
            for rival in self._rivals[node] & (at.keys() - {step.parent}):
                counts[self._reached(step, parents, partial.keys[at[rival]])[0]] -= 1
            yield len(partial)
            return counts.astype(self._type)
        counts, ways_in = np.zeros(len(partial), np.int64), step.entrances()
        sizes = np.array([way.table.sizes(partial.numbers[at[way.parent]]) for way in ways_in])
        shortest = sizes.argmin(axis=0)
        for number, way in enumerate(ways_in):
            chosen = np.flatnonzero(shortest == number)
            for block in blocks(sizes[number, chosen], self._graph.block):
                some = partial.where(chosen[block])
                rows = self._fitting(assembly, some, way, also)
                counts[chosen[block]] = np.bincount(rows, minlength=len(some))
                yield int(sizes[number, chosen[block]].sum())
        return counts.astype(self._type)

    def _fitting(self, assembly: Assembly, partial: Partial, step: Step, also: Step | None) -> Ints:
        """A partial match's position, once for each data node that fits it."""
        at, keys = assembly.position, self._graph.keys
        rows, numbers, costs = step.table.expand(partial.numbers[at[step.parent]])
        if also:
            near = partial.numbers[at[also.parent]][rows]
            kept, theirs = self._reached(also, near, keys[step.nodes[0]][numbers])
            rows, theirs, costs = assembly.admit(also, partial, rows[kept], theirs, costs[kept])
            numbers = self._number(step.nodes[0], keys[also.nodes[0]][theirs])
        return assembly.admit(step, partial, rows, numbers, costs)[0]

    def _reached(self, step: Step, parents: Ints, ranks: Keys) -> tuple[Ints, Ints]:
        """Which of some data nodes a step's arcs lead to, and their numbers as its candidates."""
        numbers = self._number(step.nodes[0], ranks)
        known = np.flatnonzero(numbers >= 0)
        found = known[step.table.find(parents[known], numbers[known])[0]]
        return found, numbers[found]

    def _number(self, node: int, ranks: Keys) -> Ints:
        if node not in self._numbers:
            own = self._graph.keys[node].view(np.int64)
            self._numbers[node] = np.full(len(self._true_keys), -1)
            self._numbers[node][own] = np.arange(len(own))
        return self._numbers[node][ranks.view(np.int64)]


def _reporting(
    work: Generator[int, None, Counts], count: int
) -> Generator[tuple[int, int], None, Counts]:
    while True:
        try:
            yield next(work), count
        except StopIteration as done:
            result: Counts = done.value
            return result


def _places(ordered: Keys, keys: Keys) -> Ints:
    """Sorting them first makes the search several times quicker."""
    order, places = keys.argsort(), np.empty(len(keys), np.intp)
    places[order] = ordered.searchsorted(keys[order])
    return places


def _choose(counts: Counts, taken: int) -> Counts:
    """Binomial coefficients; 0 where there are too few."""
    ways = np.ones_like(counts)
    for number in range(taken):
        ways = ways * np.maximum(counts - number, 0) // (number + 1)
    return ways
