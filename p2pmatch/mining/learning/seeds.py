"""The patterns of one link that a piece of graph suggests, with no help from anyone."""

from collections.abc import Iterator
from itertools import chain, zip_longest

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.mining.learning.clusters import MOST_ROWS, Block, Cell, Grids, fit_cluster
from p2pmatch.mining.learning.parts import Part, World
from p2pmatch.mining.learning.piece import Piece
from p2pmatch.mining.learning.source import Compute
from p2pmatch.mining.learning.template import Proposal, Template, Tie

_GRIDS = 64
_CELLS_A_GRID = 48
_MOST_FITS = 160
_MOST_FAILURES = 24
"""In a row. Cells come most surprising first, so the rest would fail too."""
_NEARBY = 1500
"""The rows that EM looks at, around a cell."""


async def collect_seeds(
    piece: Piece, world: World, memory: int, random: np.random.Generator, compute: Compute
) -> list[Proposal]:
    """The clusters among the piece's edges, or as many of them as fit in memory. Best first."""
    row_bytes = 160 + 6 * (2 * len(world.nodes.fields) + len(world.edges.fields))
    stretches = _search(piece, world, max(min(MOST_ROWS, memory // row_bytes), 1), random)
    seeds: list[Proposal] = []
    while (found := await compute(lambda: next(stretches, None))) is not None:
        seeds += found
    return sorted(seeds, key=lambda seed: -seed.gain)


def _search(
    piece: Piece, world: World, most_rows: int, random: np.random.Generator
) -> Iterator[list[Proposal]]:
    """Yields after each short stretch of work, so that the job can be stopped."""
    edges = np.flatnonzero(piece.source != piece.target)
    if len(edges) > most_rows:
        edges = np.sort(random.choice(edges, most_rows, replace=False))
    if not len(edges):
        return
    ends = piece.source[edges], piece.target[edges]
    blocks = [Block(world.nodes, np.asfortranarray(piece.nodes[end])) for end in ends]
    blocks.append(Block(world.edges, np.asfortranarray(piece.edges[edges])))
    grids = Grids(blocks, random)
    rankings: tuple[list[Cell], list[Cell]] = [], []
    for _ in range(_GRIDS):
        for ranking, cells in zip(rankings, grids.crowded(_CELLS_A_GRID), strict=True):
            ranking += cells
        yield []
    ordered = (sorted(ranking, key=lambda cell: -cell.surprise) for ranking in rankings)
    explained = np.zeros(len(edges), np.bool_)
    fits = failures = 0
    for cell in filter(None, chain.from_iterable(zip_longest(*ordered))):
        if explained[cell.rows].mean() > 0.3 or _support(ends, cell.rows) < 3:
            continue
        proposal, members = _fit(blocks, ends, cell.rows)
        known = len(members) and explained[members].mean() > 0.7
        explained[cell.rows] = explained[members] = True
        yield [proposal] if proposal and not known else []
        fits, failures = fits + 1, 0 if proposal else failures + 1
        if fits == _MOST_FITS or failures == _MOST_FAILURES:
            return


def _fit(blocks: list[Block], ends: tuple[Ints, Ints], start: Ints) -> tuple[Proposal | None, Ints]:
    """The cluster around some rows, if it is beyond chance, and the rows that it explains."""
    count = len(ends[0])
    parts = tuple(b.background.fit(b.codes[start], np.ones(len(start))) for b in blocks)
    evidence = _evidence(blocks, parts)
    nearby = np.flatnonzero(evidence > -2)
    rows = distinct(np.append(nearby[np.argsort(-evidence[nearby])[:_NEARBY]], start))
    cluster = fit_cluster(
        [block.take(rows) for block in blocks],
        rows.searchsorted(start),
        np.arange(len(rows)),
        count,
    )
    members = rows[cluster.weights > 0.3]
    support = _support(ends, members)
    if cluster.gain <= 0 or support < 3:
        return None, members
    source, target, link = cluster.parts
    template = Template((source, target), (Tie(0, 1, link),))
    proposal = Proposal(template, support, cluster.gain * support / len(members))
    if len(members) > _NEARBY / 2:
        evidence = _evidence(blocks, cluster.parts)
        members = np.flatnonzero(evidence >= np.median(evidence[members]) - 3)
    return proposal, members


def _evidence(blocks: list[Block], parts: tuple[Part, ...]) -> Floats:
    pairs = zip(blocks, parts, strict=True)
    return np.sum([b.background.evidence(part, b.codes) for b, part in pairs], axis=0)


def _support(ends: tuple[Ints, Ints], rows: Ints) -> int:
    """A hub's edges, or parallel ones, are one instance however many they are."""
    return min(len(distinct(end[rows])) for end in ends)
