"""Runs the chosen decoder on a graph of shortlisted candidates, whose costs are all known."""

import heapq
from collections.abc import Callable, Iterator
from itertools import combinations, count, cycle, islice

import numpy as np
from scipy.optimize import linear_sum_assignment

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.decoders import sampling
from p2pmatch.jobs.match.algorithm.decoders.tableau import Tableau
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.listing import Listing
from p2pmatch.jobs.match.algorithm.propagation.channels import heat_of
from p2pmatch.jobs.match.algorithm.ranking import DisjointList, Found, Goal, Ranking
from p2pmatch.jobs.match.algorithm.shapes import shapes_of
from p2pmatch.jobs.match.algorithm.symmetry import Symmetry

_SAMPLERS = {
    "marginal": (sampling.marginal, 2),
    "conditional": (sampling.conditional, 1),
    "reevaluation": (sampling.reevaluation, 20),
}
"""Each with its batches for every match wanted."""
_ASSIGNMENTS_A_MATCH = 50
_FEWEST_WANTED = 10
_WARMTHS = (1, 3, 9, 27)
"""Cool draws find the best match and warm ones the runners-up, so batches take these in turn."""
_MOST_JOINED = 1 << 22
"""Partial matches that the join tries for one shape."""
_JOIN_MEMORY = 256 << 20
_POOL_FOR_DISJOINT = 4096
_Part = tuple[int, tuple[int, ...]]
"""A part of the solutions: how many rows keep a known one's columns, and what the next avoids."""


class Decoding:
    """`advance` does a little more of the work, so that a deadline can end it at any point."""

    def __init__(self, graph: CandidateGraph, goal: Goal, decoder: str, seed: int) -> None:
        self._graph, self._goal, pattern = graph, goal, graph.pattern
        self._limit, self._wanted = goal.limit(pattern), max(goal.k or 0, _FEWEST_WANTED)
        pool = _POOL_FOR_DISJOINT if goal.distinct == "disjoint" else goal.k
        self._ranking = Ranking(pattern, pool, goal.distinct, pattern.size)
        self._batches = self._join() if decoder == "join" else self._draw(decoder, seed)

    def advance(self) -> bool:
        """False once there is no more to do."""
        found = next(self._batches, None)
        if found:
            self._ranking.add(found.where(found.costs < self._limit))
        return found is not None

    def listed(self) -> Found:
        ranked = self._ranking.listed()
        if self._goal.distinct == "disjoint":
            ranked = DisjointList(self._graph.pattern, self._goal.k).extended(ranked)
        return ranked.where(slice(self._goal.k))

    def _join(self) -> Iterator[Found]:
        graph, pattern = self._graph, self._graph.pattern
        costs = [graph.node_costs(node).usable for node in range(pattern.size)]
        for shape in shapes_of(pattern):
            twins = Symmetry(pattern, shape).are_twins
            # Twins may have been shortlisted differently, and then cannot swap places.
            order = [
                pair
                for pair in combinations(shape.nodes, 2)
                if self._goal.distinct != "mappings"
                and twins(*pair)
                and len({graph.candidates[node].keys.tobytes() for node in pair}) == 1
            ]
            usable = {node: costs[node] for node in shape.nodes}
            listing = Listing(JoinGraph(graph, shape, usable, [], _JOIN_MEMORY), [], order)
            effort = _MOST_JOINED
            for work, found in listing.run(self._bound(len(shape.nodes)), costs):
                yield found
                if (effort := effort - work) < 0:
                    break

    def _bound(self, size: int) -> Callable[[], float]:
        return lambda: min(self._limit, self._ranking.bound(size))

    def _draw(self, decoder: str, seed: int) -> Iterator[Found]:
        tableau = Tableau.of(self._graph)
        if tableau is None:
            return
        if decoder == "murty":
            # SciPy's optimisers take 27 MB.
            from p2pmatch.jobs.match.algorithm.decoders.decoding import best_assignments

            batches, each = best_assignments(tableau), _ASSIGNMENTS_A_MATCH
        else:
            sampler, each = _SAMPLERS[decoder]
            heats = cycle([heat_of(self._graph.pattern) * warmth for warmth in _WARMTHS])
            batches = sampler(tableau, heats, np.random.default_rng(seed))
        yield from map(tableau.price, islice(batches, each * self._wanted))


def best_assignments(tableau: Tableau) -> Iterator[Ints]:
    """Mappings by summed belief, one a batch (Eq. 13, each data node used once; Murty, 1968)."""
    keys = distinct(np.concatenate(tableau.keys))
    weights = np.full((len(tableau.keys), len(keys)), np.inf)
    numbers = np.zeros(weights.shape, np.intp)
    for node, own in enumerate(tableau.keys):
        weights[node, keys.searchsorted(own)] = tableau.beliefs[node]
        numbers[node, keys.searchsorted(own)] = np.arange(len(own))
    for columns in ranked_assignments(weights):
        yield numbers[np.arange(len(columns)), columns][None]


def ranked_assignments(weights: Floats) -> Iterator[Ints]:
    """Every way to give each row its own column at a finite total, cheapest first."""
    rows, serial = np.arange(len(weights)), count()
    heap: list[tuple[float, int, Ints, _Part]] = []

    def consider(known: Ints, part: _Part) -> None:
        if (columns := _solve(weights, known, part)) is not None:
            heapq.heappush(heap, (weights[rows, columns].sum(), next(serial), columns, part))

    consider(rows, (0, ()))
    while heap:
        _, _, columns, (fixed, avoided) = heapq.heappop(heap)
        yield columns
        for row in range(fixed, len(rows)):
            consider(columns, (row, (*(avoided if row == fixed else ()), int(columns[row]))))


def _solve(weights: Floats, known: Ints, part: _Part) -> Ints | None:
    fixed, avoided = part
    rest = weights[fixed:].copy()
    rest[:, known[:fixed]] = np.inf
    rest[0, list(avoided)] = np.inf
    try:
        placed, columns = linear_sum_assignment(rest)
    except ValueError:  # SciPy's word for a matrix with no finite assignment.
        return None
    return np.append(known[:fixed], columns) if len(placed) == len(rest) else None
