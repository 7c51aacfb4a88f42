"""The patterns of one or two links that a coded graph suggests, with no help from anyone."""

from collections.abc import Iterator
from itertools import chain, zip_longest

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.jobs.learn.algorithm.clusters import MOST_ROWS, Cell, CodeTable, Grids, fit_cluster
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph
from p2pmatch.jobs.learn.algorithm.parts import GraphStatistics, Part
from p2pmatch.jobs.learn.algorithm.source import Compute
from p2pmatch.jobs.learn.algorithm.template import Proposal, Template

_LINK_GRIDS, _WEDGE_GRIDS = 64, 20
_CELLS_A_GRID = 48
_MOST_FITS = 120
_MOST_FAILURES = 16
"""In a row. Cells come most surprising first, so the rest would fail too."""
_NEARBY = 1500
"""The rows that EM looks at, around a cell."""
_WEDGE_FAN = 8
"""The edges on one side of a node that are paired."""


async def collect_seeds(
    graph: CodedGraph,
    overall: GraphStatistics,
    memory: int,
    random: np.random.Generator,
    compute: Compute,
) -> list[Proposal]:
    """The clusters among the graph's edges, or as many of them as fit in memory. Best first."""
    row_bytes = 200 + 6 * (3 * len(overall.nodes.fields) + 2 * len(overall.edges.fields))
    stretches = _stretches(graph, overall, max(min(MOST_ROWS, memory // row_bytes), 1), random)
    seeds: list[Proposal] = []
    while (found := await compute(lambda: next(stretches, None))) is not None:
        seeds += found
    return sorted(seeds, key=lambda seed: -seed.gain)


def _stretches(
    graph: CodedGraph, overall: GraphStatistics, most_rows: int, random: np.random.Generator
) -> Iterator[list[Proposal]]:
    """Yields after each short stretch of work, so that the job can be stopped."""
    edges = np.flatnonzero(graph.source != graph.target)
    if len(edges) > most_rows:
        edges = np.sort(random.choice(edges, most_rows, replace=False))
    ends = [graph.source[edges], graph.target[edges]]
    seeds = 0
    for found in _Occurrences(graph, overall, [(0, 1)], ends, [edges]).search(_LINK_GRIDS, random):
        seeds += len(found)
        yield found
    # Where nodes say little, as accounts do, one edge may not stand out although two do.
    if seeds < 3 and len(overall.nodes.varied) < 2 and overall.edges.varied:
        centres = random.permutation(len(graph.keys))
        for sides in ((1, 0), (0, 0), (1, 1)):
            yield from _wedges(graph, overall, centres, sides, most_rows).search(
                _WEDGE_GRIDS, random
            )


def _wedges(
    graph: CodedGraph,
    overall: GraphStatistics,
    centres: Ints,
    sides: tuple[int, int],
    most_rows: int,
) -> "_Occurrences":
    """Pairs of edges that meet at a node, which is at `sides` of them."""
    owners, first = graph.incident(centres, sides[0], _WEDGE_FAN)
    centres, first = centres[owners][: most_rows // 4], first[: most_rows // 4]
    owners, second = graph.incident(centres, sides[1], _WEDGE_FAN)
    edges = [first[owners], second]
    far = [graph.ends(1 - side)[each] for side, each in zip(sides, edges, strict=True)]
    nodes = [centres[owners], *far]
    kept = np.flatnonzero((nodes[0] != far[0]) & (nodes[0] != far[1]) & (far[0] != far[1]))
    kept = kept[:most_rows]
    shape = [(role, 0) if side else (0, role) for role, side in enumerate(sides, 1)]
    return _Occurrences(graph, overall, shape, [n[kept] for n in nodes], [e[kept] for e in edges])


class _Occurrences:
    """A row for each place where a small shape occurs: the summaries of its nodes and edges."""

    def __init__(
        self,
        graph: CodedGraph,
        overall: GraphStatistics,
        shape: list[tuple[int, int]],
        nodes: list[Ints],
        edges: list[Ints],
    ) -> None:
        self._shape, self._nodes, self._count = shape, nodes, len(nodes[0])
        self._tables = [CodeTable(overall.nodes, np.asfortranarray(graph.nodes[n])) for n in nodes]
        self._tables += [CodeTable(overall.edges, np.asfortranarray(graph.edges[e])) for e in edges]

    def search(self, trials: int, random: np.random.Generator) -> Iterator[list[Proposal]]:
        if not self._count:
            return
        grids = Grids(self._tables, random)
        rankings: tuple[list[Cell], list[Cell]] = [], []
        for _ in range(trials):
            for ranking, cells in zip(rankings, grids.fullest(_CELLS_A_GRID), strict=True):
                ranking += cells
            yield []
        ordered = (sorted(ranking, key=lambda cell: -cell.surprise) for ranking in rankings)
        explained = np.zeros(self._count, np.bool_)
        fits = failures = 0
        for cell in filter(None, chain.from_iterable(zip_longest(*ordered))):
            if explained[cell.rows].mean() > 0.3 or self._support(cell.rows) < 3:
                continue
            proposal, members = self._fit(cell.rows)
            known = len(members) and explained[members].mean() > 0.7
            explained[cell.rows] = explained[members] = True
            yield [proposal] if proposal and not known else []
            fits, failures = fits + 1, 0 if proposal else failures + 1
            if fits == _MOST_FITS or failures == _MOST_FAILURES:
                return

    def _fit(self, start: Ints) -> tuple[Proposal | None, Ints]:
        """The cluster around some rows, if it is beyond chance, and the rows that it explains."""
        ones = np.ones(len(start))
        parts = tuple(table.background.fit(table.codes[start], ones) for table in self._tables)
        evidence = self._evidence(parts)
        nearby = np.flatnonzero(evidence > -2)
        rows = distinct(np.append(nearby[np.argsort(-evidence[nearby])[:_NEARBY]], start))
        tables = [table.take(rows) for table in self._tables]
        cluster = fit_cluster(tables, rows.searchsorted(start), np.arange(len(rows)), self._count)
        members = rows[cluster.weights > 0.3]
        support = self._support(members)
        # A kind of node, or of edge, is not yet a pattern.
        if cluster.gain <= 0 or support < 3 or sum(map(bool, cluster.parts)) < 2:
            return None, members
        template = Template.of(cluster.parts, self._shape)
        proposal = Proposal(template, support, cluster.gain * support / len(members))
        if len(members) > _NEARBY / 2:
            evidence = self._evidence(cluster.parts)
            members = np.flatnonzero(evidence >= np.median(evidence[members]) - 3)
        return proposal, members

    def _evidence(self, parts: tuple[Part, ...]) -> Floats:
        total = np.zeros(self._count)
        for table, part in zip(self._tables, parts, strict=True):
            total += table.background.evidence(part, table.codes)
        return total

    def _support(self, rows: Ints) -> int:
        """A hub's edges, or parallel ones, are one instance however many they are."""
        return min(len(distinct(nodes[rows])) for nodes in self._nodes)
