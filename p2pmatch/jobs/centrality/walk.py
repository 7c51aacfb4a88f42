"""One round of sources on one member: its batches side by side, on every core.

A batch is a generator. At each level it yields a payload for each partner, and is sent theirs.
Going out, a payload holds the newly reached cells of the nodes that the two share, with their path
counts. Coming back it holds their dependencies, in the same order, so no cell is named twice.
"""

import os
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from p2pmatch.arrays import Floats, Ints, locate
from p2pmatch.jobs.centrality.algorithm.home_graph import HomeGraph, SharedNodes
from p2pmatch.jobs.centrality.algorithm.sweep import Frontier, Sweep, bytes_per_source
from p2pmatch.jobs.centrality.exchange import TurnExchange
from p2pmatch.jobs.centrality.messages import CellValues, WalkFrom
from p2pmatch.jobs.core.packing import unpack_array

Payloads: TypeAlias = Mapping[int, CellValues | bool]
"""With no cell for a partner, a member says if it reached any. The walk turns when none has."""
# A member without partners need not wait at each level. It pauses after about this many
# multiplications or levels, so that a timeout or Ctrl-C is heard within a fraction of a second.
_STRIDE_WORK = 1 << 28
_STRIDE_LEVELS = 256
# The objects that a batch keeps for a level, however few cells it has.
_LEVEL_BYTES = 700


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


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass
class _SourceBatch:
    walk: Walk
    outgoing: Payloads = field(default_factory=dict)
    incoming: Payloads | None = None
    sums: BatchSums | None = None

    def step(self, levels: int) -> None:
        try:
            for _ in range(levels):
                starting = self.incoming is None
                self.outgoing = next(self.walk) if starting else self.walk.send(self.incoming or {})
                self.incoming = {}
        except StopIteration as end:
            self.sums = end.value


async def run_round(
    graph: HomeGraph, asked: WalkFrom, exchange: TurnExchange, pool: Executor, kept: int
) -> list[BatchSums]:
    """The sums of each batch of sources. A batch ends at the same level on all members.

    Nobody knows the depth beforehand, so the levels' memory is checked as they pile up on the
    `kept` bytes that the member holds anyway.
    """
    member, width = exchange.member, asked.batch
    partners = [other for other in asked.walkers if other != member.number]
    nodes = locate(graph.keys, unpack_array(asked.sources, np.uint64))
    # A graph with many levels has thin ones, which leave most of a source's share unused.
    held = kept + len(nodes) * bytes_per_source(graph) // 2
    cuts = np.split(nodes, range(width, len(nodes), width))
    batches = running = [_SourceBatch(walk(graph, cut, partners)) for cut in cuts]
    affordable = _STRIDE_WORK // (width * (graph.edges + graph.size))
    levels = 1 if partners else min(max(affordable, 1), _STRIDE_LEVELS)
    taken = 0
    while True:
        await member.endpoint.compute(partial(_step_all, running, levels, pool))
        running = [batch for batch in running if batch.sums is None]
        if not running:
            return [batch.sums for batch in batches if batch.sums]
        taken += levels
        member.require(held + _LEVEL_BYTES * taken * len(running))
        if partners:
            await _swap(running, partners, exchange)


def _step_all(batches: Sequence[_SourceBatch], levels: int, pool: Executor) -> None:
    # SciPy's products and most of NumPy release the interpreter's lock.
    list(pool.map(partial(_SourceBatch.step, levels=levels), batches))


async def _swap(
    batches: Sequence[_SourceBatch], partners: Sequence[int], exchange: TurnExchange
) -> None:
    sent = {member: [batch.outgoing[member] for batch in batches] for member in partners}
    received = await exchange.swap(sent, list[CellValues | bool])
    for place, batch in enumerate(batches):
        batch.incoming = {member: received[member][place] for member in partners}
