"""One batch of sources on one panel member, as a generator that yields at each level.

It yields a parcel for each partner, and is sent theirs. Going out, a parcel holds the newly
reached cells of the nodes that the two share, with their path counts. Coming back it holds their
dependencies, in the same order, so no cell is named twice.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.centrality.algorithm.block import Block, Border
from p2pmatch.jobs.centrality.algorithm.sweep import Level, Sweep
from p2pmatch.jobs.centrality.codec import (
    pack_dependency,
    pack_level,
    unpack_dependency,
    unpack_level,
)

Parcels: TypeAlias = Mapping[int, bytes]
_IDLE = b""
"""Going out: this member reached nothing at this level. The walk turns when all say so."""
_BUSY = b"\0"
"""It reached something, but nothing that concerns the receiver."""


@dataclass(frozen=True, eq=False)
class Tally:
    """For each own node, the sum over the batch of its dependencies, and of their squares."""

    sums: Floats
    squares: Floats
    depth: int


Walk: TypeAlias = Generator[Parcels, Parcels, Tally]


def walk(block: Block, sources: Ints, partners: Sequence[int]) -> Walk:
    """`sources` has each source's number in the block, or -1 if its home is elsewhere."""
    sweep = Sweep(block, len(sources))
    levels = yield from _go_out(block, sweep, sweep.begin(sources), partners)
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
            parcels = dict.fromkeys(partners, _IDLE)
            for seat, border in block.borders.items():
                parcels[seat] = pack_dependency(dependency[_ranks(own, border, sweep) >= 0])
            received = yield parcels
            sweep.weigh(own, dependency)
            for seat, level in guests.items():
                sweep.weigh(level, unpack_dependency(received[seat], len(level.cells)))
    nodes, values = np.concatenate(tallied), np.concatenate(dependencies)
    sums, squares = (np.bincount(nodes, v, block.own).astype(float) for v in (values, values**2))
    return Tally(sums, squares, depth)


def _go_out(
    block: Block, sweep: Sweep, own: Level, partners: Sequence[int]
) -> Generator[Parcels, Parcels, list[tuple[Level, dict[int, Level]]]]:
    levels: list[tuple[Level, dict[int, Level]]] = []
    while True:
        parcels = dict.fromkeys(partners, _BUSY if len(own.cells) else _IDLE)
        for seat, border in block.borders.items():
            parcels[seat] = _pack_shown(own, border, sweep) or parcels[seat]
        received = yield parcels
        if not len(own.cells) and all(parcel == _IDLE for parcel in received.values()):
            return levels
        guests = {
            seat: unpack_level(received[seat], border.first_guest << sweep.shift)
            for seat, border in block.borders.items()
            if received[seat] not in (_IDLE, _BUSY)
        }
        for level in guests.values():
            sweep.count(level)
        levels.append((own, guests))
        own = sweep.advance(Level.joined([own, *guests.values()]))


def _ranks(level: Level, border: Border, sweep: Sweep) -> Ints:
    return border.rank.take(level.cells >> sweep.shift)


def _pack_shown(level: Level, border: Border, sweep: Sweep) -> bytes | None:
    ranks = _ranks(level, border, sweep)
    shown = np.flatnonzero(ranks >= 0)
    if not len(shown):
        return None
    columns = level.cells.take(shown) & ((1 << sweep.shift) - 1)
    cells = ranks.take(shown).astype(np.int64) << sweep.shift | columns
    return pack_level(Level(cells, level.paths.take(shown)))
