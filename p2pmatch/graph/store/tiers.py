"""Which batches are served as one segment, since every question visits every segment.

Batches are grouped by aligned runs of 4, 16, 64... serial numbers, once a run is complete. So a row
is merged a logarithmic number of times, a removal disturbs one group, and peers that took and
dropped the same batches in the same order end up with the same segments: they stay replicas.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import TypeAlias

from p2pmatch.graph.store.batch import Batch

Group: TypeAlias = tuple[Batch, ...]

FAN = 4
LARGEST_GROUP = 500_000
"""Rows and edges. Larger groups would be fewer, and dearer to rebuild when a batch is removed."""
LONGEST_RUN = FAN**6
"""Batches. Rebuilding also takes about a millisecond for each, however small."""


def is_small(batch: Batch) -> bool:
    """A large batch stays alone, and does not keep its neighbours apart."""
    return batch.size <= LARGEST_GROUP // FAN


def groups_of(batches: Sequence[Batch], next_serial: int) -> list[Group]:
    """The groups of two or more among batches in order of serial. Groups only ever join."""
    small = tuple(filter(is_small, batches))
    totals = [0, *accumulate(batch.size for batch in small)]

    def within(first: int, run: int) -> Iterator[Group]:
        start, stop = (position_of(small, serial) for serial in (first, first + run))
        if stop - start < 2:
            return
        fits = run <= LONGEST_RUN and totals[stop] - totals[start] <= LARGEST_GROUP
        if fits and first + run <= next_serial:
            yield small[start:stop]
            return
        for part in range(first, first + run, run // FAN):
            yield from within(part, run // FAN)

    return list(within(0, FAN ** next_serial.bit_length()))


def position_of(batches: Sequence[Batch], serial: int) -> int:
    return bisect_left(batches, serial, key=lambda batch: batch.serial)
