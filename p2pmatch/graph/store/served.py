"""The segments in which batches are served. Merged ones are kept on disk, but only as a cache.

Every question visits every segment, so small batches are served together as one.
They are grouped by aligned runs of 4, 16, 64... serial numbers, once a run is complete. So a row
is merged a logarithmic number of times, a removal disturbs one group, and peers that took and
dropped the same batches in the same order end up with the same segments: they stay replicas.
"""

import re
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TypeAlias

from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import joined
from p2pmatch.graph.store.batch import HeldBatch
from p2pmatch.graph.store.disk import DamageError, StoreError, discard
from p2pmatch.graph.store.segment_file import SUFFIX, load_segment, save_segment

Group: TypeAlias = tuple[HeldBatch, ...]

FAN = 4
LARGEST_GROUP = 500_000
"""Rows and edges. Larger groups would be fewer, and dearer to rebuild when a batch is removed."""
LONGEST_RUN = FAN**6
"""Batches. Rebuilding also takes about a millisecond for each, however small."""
_NAME = re.compile(r"(\d+)-(\d+)-(\d+)(-\w+)?")


def is_small(batch: HeldBatch) -> bool:
    """A large or open batch stays alone, and does not keep its neighbours apart."""
    return batch.size <= LARGEST_GROUP // FAN and batch.opened is None


def groups_of(batches: Sequence[HeldBatch], next_serial: int) -> list[Group]:
    """The groups of two or more among batches in order of serial. Groups only ever join."""
    small = tuple(filter(is_small, batches))
    totals = [0, *accumulate(batch.size for batch in small)]

    def within(first: int, run: int) -> Iterator[Group]:
        start, stop = (position_of(small, serial) for serial in (first, first + run))
        if stop - start < 2:
            return
        fits = stop - start <= LONGEST_RUN and totals[stop] - totals[start] <= LARGEST_GROUP
        if fits and first + run <= next_serial:
            yield small[start:stop]
            return
        for part in range(first, first + run, run // FAN):
            yield from within(part, run // FAN)

    return list(within(0, FAN ** next_serial.bit_length()))


def position_of(batches: Sequence[HeldBatch], serial: int) -> int:
    return bisect_left(batches, serial, key=lambda batch: batch.serial)


@dataclass(frozen=True, eq=False)
class ServedSegment:
    """Holds exactly the rows and edges of its batches. A batch is in one of these at a time."""

    batches: Group
    segment: Segment


class MergedFiles:
    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = folder, warn

    def make(self, batches: Group, segments: Iterable[Segment]) -> ServedSegment:
        return self.keep(batches, joined(segments))

    def keep(self, batches: Group, merged: Segment) -> ServedSegment:
        path = self._path(batches)
        try:
            save_segment(merged, path)
            return ServedSegment(batches, load_segment(path))
        except StoreError as error:
            self._warn(f"{error}; these merged batches stay in memory instead")
            return ServedSegment(batches, merged)

    def drop(self, served: ServedSegment) -> None:
        discard(self._path(served.batches))

    def recover(self, batches: Sequence[HeldBatch]) -> list[ServedSegment]:
        """The largest merged segments that are still right. Other files are deleted."""
        small = tuple(filter(is_small, batches))
        groups = {path: _members(path, small) for path in self._folder.glob(f"*{SUFFIX}")}
        recovered: list[ServedSegment] = []
        covered: set[int] = set()
        for path, group in sorted(groups.items(), key=lambda item: -len(item[1])):
            serials = [batch.serial for batch in group]
            if group and path == self._path(group) and covered.isdisjoint(serials):
                try:
                    recovered.append(ServedSegment(group, load_segment(path)))
                    covered.update(serials)
                    continue
                except DamageError as error:
                    self._warn(f"{error}; merging its batches again")
            discard(path)
        return recovered

    def _path(self, group: Group) -> Path:
        # Serials are never reused, so a run of them can only lose members: the count tells which.
        name = f"{group[0].serial}-{group[-1].serial}-{len(group)}"
        if rewritten := "".join(held.content for held in group if held.content != held.batch.id):
            name += f"-{zlib.crc32(rewritten.encode()):08x}"
        return self._folder / f"{name}{SUFFIX}"


def _members(path: Path, small: Group) -> Group:
    found = _NAME.fullmatch(path.stem)
    if not found:
        return ()
    return small[position_of(small, int(found[1])) : position_of(small, int(found[2]) + 1)]
