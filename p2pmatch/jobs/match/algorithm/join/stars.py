"""The sets of nodes that make a star, by inclusion and exclusion.

A set is counted once for each of its nodes that can be its hub. So the sets with two given hubs are
taken away, those with three are added back, and so on. Each term is an ordinary count: of hubs that
are all linked to each other both ways, and leaves that are linked to them all.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import combinations

import numpy as np

from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph, Side
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.paths import Paths
from p2pmatch.jobs.match.algorithm.symmetry import Repeat


def is_star(graph: JoinGraph, repeats: Sequence[Repeat]) -> bool:
    """Whether the shape is a hub with one direct link to each of its like leaves, and no more."""
    return any(
        len(graph.keys) - 1 == len(repeat.copies) == len(graph.served[repeat.hub])
        and not graph.unserved[repeat.hub]
        and not isinstance(graph.arcs[repeat.link], Paths)
        for repeat in repeats
    )


def star_terms(
    graph: JoinGraph, star: Repeat, ranks: int
) -> Iterator[tuple[JoinGraph, list[Repeat], list[tuple[int, int]]]]:
    """What to count for one hub, two, and so on. The graph has no costs, and so many ranks."""
    outward = graph.served[star.hub][0]
    arcs, nodes = graph.arcs[star.link], range(len(graph.keys))
    hubs, leaves = arcs.ends[outward.side], arcs.ends[1 - outward.side]
    usable = graph.costs[star.hub][hubs] + graph.costs[outward.far][leaves] < np.inf
    ends = graph.keys[star.hub][hubs].view(np.int64), graph.keys[outward.far][leaves].view(np.int64)
    for count in range(1, len(nodes) + 1):
        term = copy(graph)
        term.arcs = {star.link: Arcs(ends, arcs.costs).where(usable)}
        term.keys = {node: np.arange(ranks, dtype=np.uint64) for node in nodes}
        term.costs = {node: np.zeros(ranks) for node in nodes}
        term.served, term.unserved = {node: [] for node in nodes}, {node: [] for node in nodes}
        for hub, other in ((h, n) for h in nodes[:count] for n in nodes if n != h):
            term.served[hub].append(Side(star.link, 0, hub, other))
            term.served[other].append(Side(star.link, 1, other, hub))
        copies = tuple((node,) for node in nodes[count:])
        repeats = [Repeat(copies, 0, star.link)] if copies else []
        yield term, repeats, list(combinations(nodes[:count], 2))
