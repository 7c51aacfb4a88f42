"""One round of sources on one panel member: its batches side by side, on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from p2pmatch.arrays import Keys, locate
from p2pmatch.jobs.centrality.algorithm.block import Block
from p2pmatch.jobs.centrality.codec import bundle, unbundle
from p2pmatch.jobs.centrality.turns import Exchange
from p2pmatch.jobs.centrality.walk import Parcels, Tally, Walk, walk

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
class _Batch:
    walk: Walk
    outgoing: Parcels = field(default_factory=dict)
    incoming: Parcels | None = None
    tally: Tally | None = None

    def step(self, levels: int) -> None:
        try:
            for _ in range(levels):
                starting = self.incoming is None
                self.outgoing = next(self.walk) if starting else self.walk.send(self.incoming or {})
                self.incoming = {}
        except StopIteration as end:
            self.tally = end.value


async def run_round(
    block: Block,
    sources: Keys,
    width: int,
    partners: Sequence[int],
    exchange: Exchange,
    pool: Executor,
    require: Callable[[int], None],
) -> list[Tally]:
    """The tally of each batch of `width` sources. A batch ends at the same level on all members.

    Nobody knows the depth beforehand, so `require` is told what the levels take as they pile up.
    """
    nodes = locate(block.keys, sources)
    cuts = np.split(nodes, range(width, len(nodes), width))
    batches = running = [_Batch(walk(block, cut, partners)) for cut in cuts]
    affordable = _STRIDE_WORK // (width * (block.edges + block.size))
    levels = 1 if partners else min(max(affordable, 1), _STRIDE_LEVELS)
    taken = 0
    while True:
        await exchange.client.endpoint.compute(partial(_step_all, running, levels, pool))
        running = [batch for batch in running if batch.tally is None]
        if not running:
            return [batch.tally for batch in batches if batch.tally]
        taken += levels
        require(_LEVEL_BYTES * taken * len(running))
        if partners:
            await _swap(running, partners, exchange)


def _step_all(batches: Sequence[_Batch], levels: int, pool: Executor) -> None:
    # SciPy's products and most of NumPy release the interpreter's lock.
    list(pool.map(partial(_Batch.step, levels=levels), batches))


async def _swap(batches: Sequence[_Batch], partners: Sequence[int], exchange: Exchange) -> None:
    bundles = {seat: bundle([b.outgoing[seat] for b in batches]) for seat in partners}
    received = await exchange.swap(bundles)
    parcels = {seat: unbundle(packed) for seat, packed in received.items()}
    for place, batch in enumerate(batches):
        batch.incoming = {seat: parcels[seat][place] for seat in partners}
