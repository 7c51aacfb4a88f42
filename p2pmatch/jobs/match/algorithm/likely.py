"""A list of disjoint matches by belief alone, to show while the proven one is still short.

The proof fixes disjoint matches one cost at a time, and the cheapest unproven ones are mostly
variants of one match. So this takes the best match among the best-believed candidates, bans its
nodes, and goes on. All that it lists is real; nothing that is proven rests on it.
"""

import math
from contextlib import closing

import numpy as np

from p2pmatch.arrays import Floats, Keys
from p2pmatch.jobs.match.algorithm.beliefs import lowest
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.listing import Listing
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import DisjointList, Found
from p2pmatch.jobs.match.algorithm.symmetry import Symmetry

MOST_LIKELY = 100
"""Each match takes a join of its own, so a longer list is left to the proof."""
_CANDIDATES_A_MATCH, _FEWEST_CANDIDATES = 10, 100
_EFFORT = 1 << 16
"""Partial matches to try for one match."""


def likely_disjoint(
    graph: CandidateGraph,
    symmetry: Symmetry,
    beliefs: list[Floats],
    count: int,
    limit: float,
    memory: int,
) -> Found:
    shape, repeats, costs = symmetry.folded, symmetry.repeats, {}
    for node in shape.nodes:
        usable = graph.node_costs(node).usable
        known = np.flatnonzero(usable[: len(beliefs[node])] < np.inf)
        wanted = _CANDIDATES_A_MATCH * count * symmetry.times.get(node, 1)
        chosen = known[lowest(beliefs[node][known], max(wanted, _FEWEST_CANDIDATES))]
        costs[node] = np.full(len(usable), np.inf)
        costs[node][chosen] = usable[chosen]
    keys = np.zeros((count, graph.pattern.chosen), np.uint64)
    totals: list[float] = []
    while len(totals) < count and (
        best := _best(
            Listing(JoinGraph(graph, shape, costs, repeats, memory), repeats, []), beliefs, limit
        )
    ):
        keys[len(totals)] = best[0]
        totals.append(best[1])
        for node, each in costs.items():
            taken = graph.candidates[node].find(best[0][: graph.pattern.size])
            each[taken[taken >= 0]] = math.inf
    return Found(keys[: len(totals)], np.array(totals))


def merged(pattern: Pattern, parts: list[Found], count: int | None) -> Found:
    """The matches of several lists that are disjoint, the cheapest first."""
    both = Found(np.concatenate([p.keys for p in parts]), np.concatenate([p.costs for p in parts]))
    return DisjointList(pattern, count).extended(both.where(both.costs.argsort(kind="stable")))


def _best(listing: Listing, beliefs: list[Floats], limit: float) -> tuple[Keys, float] | None:
    best: tuple[Keys, float] | None = None
    effort = _EFFORT
    with closing(listing.run(lambda: best[1] if best else limit, beliefs)) as batches:
        for work, batch in batches:
            if len(batch.costs):
                best = batch.keys[batch.costs.argmin()], float(batch.costs.min())
            if (effort := effort - work) < 0:
                break
    return best
