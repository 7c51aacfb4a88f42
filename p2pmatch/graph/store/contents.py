"""The batches that a store holds, in memory: their entries, increments and served segments."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from threading import RLock

from p2pmatch.graph.erasing import Erasure, without
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Increment
from p2pmatch.graph.store.batch import HeldBatch
from p2pmatch.graph.store.disk import StoreError
from p2pmatch.graph.store.layout import StateLayout
from p2pmatch.graph.store.segment_file import load_segment
from p2pmatch.graph.store.served import Group, MergedFiles, ServedSegment, groups_of, is_small


@dataclass
class _Loader:
    contents: "Contents"
    held: HeldBatch
    superseded: Segment | None = None
    """Its rows, once its file has made way for another. They last as long as a snapshot does."""

    def __call__(self) -> Segment:
        with self.contents.lock:
            if self.superseded:
                return self.superseded
            held = self.contents.held.get(self.held.batch.id)
            if held and held.content == self.held.content:
                return self.contents.load(held)
        raise StoreError(f"the batch {self.held.batch.id} was removed while in use; try again")


class Contents:
    """Follows what the catalogue has committed. Callers hold `lock`."""

    def __init__(self, layout: StateLayout, lock: RLock, warn: Callable[[str], None]) -> None:
        self._layout, self.lock = layout, lock
        self.merged = MergedFiles(layout.merged, warn)
        self.held: dict[str, HeldBatch] = {}
        """By id, in order of serial."""
        self.increments: dict[str, Increment] = {}
        self.served: list[ServedSegment] = []

    def load(self, held: HeldBatch) -> Segment:
        return load_segment(self._layout.batch_file(held), held.content)

    def disk_bytes(self, held: HeldBatch) -> int:
        """With its share of a merged segment."""
        if "bytes" not in held.cache:
            held.cache["bytes"] = self._layout.batch_file(held).stat().st_size
        return int(held.cache["bytes"]) * (2 if is_small(held) else 1)

    def register(self, held: HeldBatch) -> None:
        known, batch = self.held.get(held.batch.id), held.batch
        self.held[batch.id] = held
        if known is None or known.content != held.content:
            self.increments[batch.id] = Increment(held.content, _Loader(self, held), batch.added)

    def unregister(self, held: HeldBatch) -> None:
        del self.held[held.batch.id], self.increments[held.batch.id]

    def supersede(self, held: HeldBatch, segment: Segment) -> None:
        """Running jobs can go on reading a batch whose file is about to go."""
        loader = self.increments[held.batch.id].load
        assert isinstance(loader, _Loader)
        loader.superseded = segment

    def recover(self) -> None:
        batches = list(self.held.values())
        self.served = self.merged.recover(batches)
        merged = {held for served in self.served for held in served.batches}
        self.served += [ServedSegment((b,), self.load(b)) for b in batches if b not in merged]

    def touched_by(self, erasure: Erasure) -> Mapping[HeldBatch, Segment]:
        """The batches that have something to erase."""
        touched = {}
        for served in self.served:
            if erasure.places_in(served.segment).size:
                for held in self._current(served.batches):
                    if len(served.batches) == 1:
                        touched[held] = served.segment
                    elif segment := self._load_if_touched(held, erasure):
                        touched[held] = segment
        return touched

    def serve_what_is_held(
        self, erasure: Erasure | None = None, trimmed: Collection[int] = ()
    ) -> None:
        """After batches went or shrank. The erasure alone changed those with `trimmed` serials."""
        remains = (self._remains(served, erasure, trimmed) for served in self.served)
        self.served = [served for served in remains if served]

    def due(self, next_serial: int) -> tuple[Group, list[ServedSegment]]:
        """A group that should be one segment, and those that it is now."""
        small = [served for served in self.served if is_small(served.batches[0])]
        for group in groups_of(list(self.held.values()), next_serial):
            first, last = group[0].serial, group[-1].serial
            parts = [served for served in small if first <= served.batches[0].serial <= last]
            if len(parts) > 1 and sum(len(part.batches) for part in parts) == len(group):
                return group, parts
        return (), []

    def _current(self, group: Group) -> Group:
        now = ((self.held.get(old.batch.id), old) for old in group)
        return tuple(held for held, old in now if held and held.serial == old.serial)

    def _load_if_touched(self, held: HeldBatch, erasure: Erasure) -> Segment | None:
        if "keys" in held.cache and not erasure.may_touch(held.cache["keys"]):
            return None
        segment = self.load(held)
        held.cache["keys"] = segment.keys.copy()
        touched = erasure.may_touch(segment.keys) and erasure.places_in(segment).size
        return segment if touched else None

    def _remains(
        self, served: ServedSegment, erasure: Erasure | None, trimmed: Collection[int]
    ) -> ServedSegment | None:
        left = self._current(served.batches)
        same = {(held.serial, held.content) for held in left}
        changed = {
            held.serial for held in served.batches if (held.serial, held.content) not in same
        }
        if not changed:
            return served
        self.merged.drop(served)
        if len(left) < 2:
            return ServedSegment(left, self.load(left[0])) if left else None
        if erasure and changed.issubset(trimmed):
            rest = without(served.segment, erasure.places_in(served.segment))
            return self.merged.keep(left, rest)
        return self.merged.make(left, map(self.load, left))
