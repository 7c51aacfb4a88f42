"""One batch of sources on one member, as a generator that yields at each level.

It yields a payload for each partner, and is sent theirs. Going out, a payload holds the newly
reached cells of the nodes that the two share, with their path counts. Coming back it holds their
dependencies, in the same order, so no cell is named twice.
"""

from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.centrality.algorithm.home_graph import HomeGraph, SharedNodes
from p2pmatch.jobs.centrality.algorithm.sweep import Frontier, Sweep
from p2pmatch.jobs.centrality.messages import CellValues

Payloads: TypeAlias = Mapping[int, CellValues | bool]
"""With no cell for a partner, a member says if it reached any. The walk turns when none has."""


class BatchSums(NamedTuple):
    """For each own node, the sum over the batch of its dependencies, and of their squares."""

    sums: Floats
    squares: Floats
    depth: int


Walk: TypeAlias = Generator[Payloads, Payloads, BatchSums]


def walk(graph: HomeGraph, sources: Ints, partners: Sequence[int]) -> Walk:
    """`sources` has each source's number in the graph, or -1 if its home is elsewhere."""
    sweep = Sweep(graph, len(sources))
    levels = yield from _go_out(graph, sweep, sweep.begin(sources), partners)
    depth = len(levels)
    sweep.turn()
    tallied, dependencies = [np.empty(0, np.int64)], [np.empty(0)]
    # Level 0 is the sources themselves, which earn nothing, so level 1 has nobody to tell.
    while len(levels) > 1:
        own, guests = levels.pop()
        dependency = sweep.depend(own)
        between = np.flatnonzero(dependency > 0)
        tallied.append(own.cells.take(between) >> sweep.shift)
        dependencies.append(dependency.take(between))
        if len(levels) > 1:
            payloads: dict[int, CellValues | bool] = dict.fromkeys(partners, False)
            for member, border in graph.borders.items():
                payloads[member] = _pack_dependency(dependency[_ranks(own, border, sweep) >= 0])
            received = yield payloads
            sweep.weigh(own, dependency)
            for member, level in guests.items():
                sweep.weigh(level, _unpack_dependency(received[member], len(level.cells)))
    nodes, values = np.concatenate(tallied), np.concatenate(dependencies)
    sums, squares = (np.bincount(nodes, v, graph.own).astype(float) for v in (values, values**2))
    return BatchSums(sums, squares, depth)


def _go_out(
    graph: HomeGraph, sweep: Sweep, own: Frontier, partners: Sequence[int]
) -> Generator[Payloads, Payloads, list[tuple[Frontier, dict[int, Frontier]]]]:
    levels: list[tuple[Frontier, dict[int, Frontier]]] = []
    while True:
        payloads: dict[int, CellValues | bool] = dict.fromkeys(partners, len(own.cells) > 0)
        for member, border in graph.borders.items():
            payloads[member] = _pack_shown(own, border, sweep) or payloads[member]
        received = yield payloads
        if not len(own.cells) and not any(received.values()):
            return levels
        guests = {}
        for member, border in graph.borders.items():
            if isinstance(payload := received[member], CellValues):
                cells, paths = payload.unpack()
                guests[member] = Frontier(cells + (border.first_guest << sweep.shift), paths)
                sweep.count(guests[member])
        levels.append((own, guests))
        own = sweep.advance(Frontier.joined([own, *guests.values()]))


def _ranks(level: Frontier, border: SharedNodes, sweep: Sweep) -> Ints:
    return border.rank.take(level.cells >> sweep.shift)


def _pack_shown(level: Frontier, border: SharedNodes, sweep: Sweep) -> CellValues | None:
    ranks = _ranks(level, border, sweep)
    shown = np.flatnonzero(ranks >= 0)
    if not len(shown):
        return None
    columns = level.cells.take(shown) & ((1 << sweep.shift) - 1)
    cells = ranks.take(shown).astype(np.int64) << sweep.shift | columns
    return CellValues.of(cells, level.paths.take(shown), whole=True)


def _pack_dependency(dependency: Floats) -> CellValues | bool:
    """Most cells lie on no further path, and cost under a bit."""
    between = np.flatnonzero(dependency > 0)
    return len(between) > 0 and CellValues.of(between, dependency.take(between), whole=False)


def _unpack_dependency(payload: CellValues | bool, cells: int) -> Floats:
    dependency = np.zeros(cells)
    if isinstance(payload, CellValues):
        dependency.put(*payload.unpack())
    return dependency
