"""A shard that lasts: the source files as they were read, and the batches added since.

1. The catalogue alone says what is held. A file is on disk before the catalogue names it, and is
   deleted only after the catalogue has stopped naming it. So a crash leaves at most a spare file.
2. Files never change, and every byte is checked before it is served.
3. `shard` is replaced, never altered, and only by what the catalogue has committed.
4. A change of the data is committed together with its place in `history`.
"""

import secrets
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import astuple
from functools import partial
from pathlib import Path
from threading import RLock
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Increment, Shard, increment_id
from p2pmatch.graph.store import layout
from p2pmatch.graph.store.batch import Batch
from p2pmatch.graph.store.catalogue import Catalogue
from p2pmatch.graph.store.disk import DamageError, StoreError, discard, sole_use
from p2pmatch.graph.store.layout import BASE, BATCH, MEMO, NEXT_SERIAL, RUN, StateLayout, key_of
from p2pmatch.graph.store.notes import StoredNotes
from p2pmatch.graph.store.segment_file import check_segment, load_segment, save_segment
from p2pmatch.graph.store.served import Group, MergedFiles, ServedSegment, groups_of, is_small

MOST_BATCHES = 100_000
"""Each is a file, and is checked at every start."""
_REMOVALS_A_COMMIT = 32
"""Few enough for the catalogue's journal to fit in the reserve."""


class Store:
    """Holds a state folder until `close`. Any thread may call; changes wait for the disk.

    Damage raises `DamageError`, except in what can be made again: merged batches, and the base if
    the caller `has_sources`. With `salvage`, damaged batches are dropped. `warn` hears of each.
    """

    def __init__(
        self,
        folder: Path,
        *,
        has_sources: bool = False,
        salvage: bool = False,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        self.shard = Shard()
        self.batches: tuple[Batch, ...] = ()
        """Oldest first."""
        self.base_stamp: str | None = None
        """Of the sources that the base was read from."""
        self.memos: Mapping[str, Any] = {}
        """Small JSON values that the peer wants to remember."""
        self.history: Mapping[int, int] = {}
        """The folder's identity: how many changes it had seen by the end of each run, oldest first.

        A run is one opening of the store, under a random number. The first made the folder, and
        the others are those that changed its data.
        """
        self._run = secrets.randbits(32)
        self._warn, self._lock, self._closed = warn, RLock(), False
        self._base: Segment | None = None
        self._batches: dict[str, Batch] = {}
        self._increments: dict[str, Increment] = {}
        self._served: list[ServedSegment] = []
        self._held = ExitStack()
        with self._held:
            self._held.enter_context(sole_use(folder))
            self._layout = StateLayout(folder)
            self._notes = StoredNotes(self._layout.notes)
            self._merged = MergedFiles(self._layout.merged, warn)
            entries = self._open_catalogue(salvage)
            self._next_serial: int = entries.get(NEXT_SERIAL, 0)
            runs = {int(k.removeprefix(RUN)): n for k, n in entries.items() if k.startswith(RUN)}
            self.history = dict(sorted(runs.items(), key=lambda run: run[1]))
            self._recover(entries, has_sources, salvage)
            if not self.history:
                with suppress(StoreError):  # On a full disk, the first change does this.
                    self._record({}, changes=0)
            self._held = self._held.pop_all()

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._held.close()

    def find(self, batch_id: str) -> Batch | None:
        return self._batches.get(batch_id)

    def older_than(self, moment: float) -> list[str]:
        return [batch.id for batch in self.batches if batch.added < moment]

    def set_base(self, segment: Segment, stamp: str) -> None:
        """Replace what was read from the source files. The batches stay."""
        base_id = increment_id(segment.digest)
        with self._lock:
            self._check_open()
            old_id = self._base and increment_id(self._base.digest)
            path = self._layout.base_file(base_id)
            if base_id != old_id:
                save_segment(segment, path)
            base = self._base if base_id == old_id else load_segment(path, base_id)
            self._record({BASE: [base_id, stamp]}, changes=int(old_id not in (None, base_id)))
            self._base, self.base_stamp = base, stamp
            self._publish()
            if old_id and old_id != base_id:
                discard(self._layout.base_file(old_id))
                self._notes.forget(old_id)

    def add(self, segment: Segment, name: str, now: float) -> tuple[Batch, bool]:
        """The batch, which is on disk by now, and whether it is new."""
        with self._lock:
            self._check_open()
            batch = Batch.of(segment, self._next_serial, name, now)
            if held := self.find(batch.id):
                return held, False
            if not batch.size:
                raise InputError("the batch holds no rows or edges")
            if len(self._batches) >= MOST_BATCHES:
                reason = f"the store is at its limit of {MOST_BATCHES:,} batches"
                raise StoreError(f"{reason}; remove some, or let them expire with --keep")
            self._layout.hold_reserve()
            served = ServedSegment((batch,), self._commit(batch, segment))
            self._next_serial += 1
            self._register(batch)
            self._served.append(served)
            self._publish()
            return batch, True

    def remove(self, batch_ids: Iterable[str]) -> list[Batch]:
        """Those that were held. Each goes whole, and this works on a full disk."""
        with self._lock:
            self._check_open()
            removed = [batch for batch in map(self.find, dict.fromkeys(batch_ids)) if batch]
            try:
                self._drop_batches(removed)
            finally:
                self._served = [left for served in self._served if (left := self._remains(served))]
                self._publish()
            self._layout.hold_reserve()
            return removed

    def remember(self, memos: Mapping[str, Any]) -> None:
        """Change some memos. None deletes one."""
        with self._lock:
            self._check_open()
            self._catalogue.change({MEMO + name: value for name, value in memos.items()})
            changed = {**self.memos, **memos}
            self.memos = {name: value for name, value in changed.items() if value is not None}

    def merge(self) -> bool:
        """Join some small segments, without holding up changes. False if none were due."""
        with self._lock:
            group, parts = self._due()
        if not parts:
            return False
        merged = self._merged.make(group, (part.segment for part in parts))
        with self._lock:
            others = [served for served in self._served if served not in parts]
            if len(others) + len(parts) == len(self._served):
                self._served = [*others, merged]
                self._publish()
            else:
                parts = [merged]  # A removal overtook us.
            for part in parts:
                self._merged.drop(part)
        return True

    def _due(self) -> tuple[Group, list[ServedSegment]]:
        small = [served for served in self._served if is_small(served.batches[0])]
        for group in [] if self._closed else groups_of(self.batches, self._next_serial):
            first, last = group[0].serial, group[-1].serial
            parts = [served for served in small if first <= served.batches[0].serial <= last]
            if len(parts) > 1 and sum(len(part.batches) for part in parts) == len(group):
                return group, parts
        return (), []

    def _check_open(self) -> None:
        if self._closed:
            raise StoreError("the store has been closed")

    def _record(self, entries: Mapping[str, Any], changes: int = 1) -> None:
        if self.history and not changes:
            self._catalogue.change(entries)
            return
        count = max(self.history.values(), default=0) + changes
        self._catalogue.change({**entries, f"{RUN}{self._run}": count})
        self.history = {**self.history, self._run: count}

    def _commit(self, batch: Batch, segment: Segment) -> Segment:
        path, key = self._layout.batch_file(batch), key_of(batch)
        try:
            save_segment(segment, path)
            stored = self._load(batch)
            self._record({key: astuple(batch), NEXT_SERIAL: batch.serial + 1})
        except StoreError:
            # A commit can fail after it took effect, and then the file has to stay.
            if not self._catalogue.holds(key):
                discard(path)
            raise
        return stored

    def _drop_batches(self, batches: Sequence[Batch]) -> None:
        for start in range(0, len(batches), _REMOVALS_A_COMMIT):
            some = batches[start : start + _REMOVALS_A_COMMIT]
            change = dict.fromkeys(map(key_of, some))
            try:
                self._record(change)
            except StoreError:
                self._layout.release_reserve()
                self._record(change)
            for batch in some:
                del self._batches[batch.id], self._increments[batch.id]
                discard(self._layout.batch_file(batch))
                self._notes.forget(batch.id)

    def _remains(self, served: ServedSegment) -> ServedSegment | None:
        """A segment without its batches that have been removed."""
        left = tuple(batch for batch in served.batches if self.find(batch.id) is batch)
        if len(left) == len(served.batches):
            return served
        self._merged.drop(served)
        if len(left) > 1:
            return self._merged.make(left, map(self._load, left))
        return ServedSegment(left, self._load(left[0])) if left else None

    def _load(self, batch: Batch) -> Segment:
        return load_segment(self._layout.batch_file(batch), batch.id)

    def _load_if_held(self, batch_id: str) -> Segment:
        with self._lock:
            if batch := self.find(batch_id):
                return self._load(batch)
        raise StoreError(f"the batch {batch_id} was removed while in use; try again")

    def _register(self, batch: Batch) -> None:
        self._batches[batch.id] = batch
        load = partial(self._load_if_held, batch.id)
        self._increments[batch.id] = Increment(batch.id, load, batch.added)

    def _publish(self) -> None:
        base = [self._base] if self._base and self._base.node_count else []
        self._served.sort(key=lambda served: served.batches[0].serial)
        segments = (*base, *(served.segment for served in self._served))
        history = (*map(Increment.of, base), *self._increments.values())
        self.batches = tuple(self._batches.values())
        self.shard = Shard(segments, history, self._notes)

    def _open_catalogue(self, salvage: bool) -> dict[str, Any]:
        self._catalogue = Catalogue(self._layout.catalogue)
        self._held.callback(self._catalogue.close)
        try:
            return self._catalogue.load(may_create=not any(self._layout.segment_files()))
        except DamageError as error:
            if not salvage:
                raise
            self._warn(f"{error}; listing the batches again from their files")
        self._catalogue.close()
        layout.rebuild_catalogue(self._layout, self._warn)
        return self._open_catalogue(salvage=False)

    def _recover(self, entries: dict[str, Any], has_sources: bool, salvage: bool) -> None:
        self.memos = {k.removeprefix(MEMO): v for k, v in entries.items() if k.startswith(MEMO)}
        if BASE in entries:
            self._recover_base(entries[BASE][0], entries[BASE][1], has_sources, salvage)
        for key, fields in entries.items():
            if key.startswith(BATCH):
                self._recover_batch(Batch(*fields), salvage)
        batches = list(self._batches.values())
        self._served = self._merged.recover(batches)
        merged = {batch.id for served in self._served for batch in served.batches}
        self._served += [ServedSegment((b,), self._load(b)) for b in batches if b.id not in merged]
        self._publish()
        files = {self._layout.batch_file(batch).name for batch in batches}
        if self._base:
            files.add(self._layout.base_file(entries[BASE][0]).name)
        self._layout.sweep(files)
        self._notes.keep_only({increment.id for increment in self.shard.increments})

    def _recover_base(self, base_id: str, stamp: str, has_sources: bool, salvage: bool) -> None:
        try:
            self._base = load_segment(self._layout.base_file(base_id), base_id)
            self.base_stamp = stamp
        except DamageError as error:
            if not (has_sources or salvage):
                raise
            if salvage:
                self._catalogue.change({BASE: None})
            self._warn(f"{error}; dropped this copy of the source files")

    def _recover_batch(self, batch: Batch, salvage: bool) -> None:
        self._register(batch)
        try:
            check_segment(self._layout.batch_file(batch), batch.id)
        except DamageError as error:
            if not salvage:
                raise
            self._drop_batches([batch])
            self._warn(f"{error}; dropped the batch {batch.id} ({batch.name})")
