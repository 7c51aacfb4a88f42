"""One round of sources on one member: its batches side by side, on every core."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from p2pmatch.arrays import locate
from p2pmatch.jobs.centrality.algorithm.home_graph import HomeGraph
from p2pmatch.jobs.centrality.algorithm.sweep import bytes_per_source
from p2pmatch.jobs.centrality.exchange import TurnExchange
from p2pmatch.jobs.centrality.messages import CellValues, WalkFrom
from p2pmatch.jobs.centrality.walk import BatchSums, Payloads, Walk, walk
from p2pmatch.jobs.core.packing import unpack_array

# A member without partners need not wait at each level. It pauses after about this many
# multiplications or levels, so that a timeout or Ctrl-C is heard within a fraction of a second.
_STRIDE_WORK = 1 << 28
_STRIDE_LEVELS = 256
# The objects that a batch keeps for a level, however few cells it has.
_LEVEL_BYTES = 700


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
