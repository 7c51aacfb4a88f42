"""A shard that lasts: the source files as they were read, and the batches added since.

1. The catalogue alone says what is held. A file is on disk before the catalogue names it, and is
   deleted only after the catalogue has stopped naming it. So a crash leaves at most spare files.
2. Files never change, and every byte is checked before it is served. A batch that loses rows gets
   a new file.
3. `shard` is replaced, never altered, and only by what the catalogue has committed.
4. A change of the data is committed together with its place in `history`.
"""

import secrets
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from threading import RLock
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.erasing import Erasure
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import (
    EMPTY,
    MOST_CHANGED,
    Change,
    Increment,
    Shard,
    increment_id,
    joined,
    with_change,
)
from p2pmatch.graph.store import layout
from p2pmatch.graph.store.base import Base, recover_base
from p2pmatch.graph.store.batch import Batch, HeldBatch
from p2pmatch.graph.store.catalogue import Catalogue
from p2pmatch.graph.store.contents import Contents
from p2pmatch.graph.store.disk import DamageError, StoreError, discard, sole_use
from p2pmatch.graph.store.edit import Edit
from p2pmatch.graph.store.layout import (
    BASE,
    BATCH,
    ERASED,
    MEMO,
    NEXT_SERIAL,
    RUN,
    StateLayout,
    key_of,
)
from p2pmatch.graph.store.notes import StoredNotes
from p2pmatch.graph.store.segment_file import check_segment, load_segment, save_segment
from p2pmatch.graph.store.served import ServedSegment

MOST_BATCHES = 100_000
"""Each is a file, and is checked at every start."""
FULL_BATCH = 50_000
"""Rows and edges at which a batch of followed lines takes no more."""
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
        self.skew = 0.0
        """How far the device's clock has been set forward in all. Ages leave that out."""
        self._run = secrets.randbits(32)
        self._warn, self._lock, self._closed = warn, RLock(), False
        self._base = Base()
        self._held = ExitStack()
        with self._held:
            self._held.enter_context(sole_use(folder))
            self._layout = StateLayout(folder)
            self._notes = StoredNotes(self._layout.notes)
            self._contents = Contents(self._layout, self._lock, warn)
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
        held = self._contents.held.get(batch_id)
        return held.batch if held else None

    def ages(self, now: float) -> list[tuple[str, float, int]]:
        """Each batch's id, seconds since it was last sent, and bytes on disk; the oldest first."""
        with self._lock:
            batches = sorted(self._contents.held.values(), key=lambda held: held.fresh)
            size = self._contents.disk_bytes
            return [(held.batch.id, now - self.skew - held.fresh, size(held)) for held in batches]

    def set_base(self, segment: Segment, stamp: str) -> None:
        """Replace what was read from the source files. The batches stay."""
        with self._lock:
            self._check_open()
            old, base, base_id = self._base, self._base, _id(segment)
            old_id = old.read and _id(old.read)
            if base_id != old_id:
                save_segment(segment, path := self._layout.base_file(base_id))
                base = Base.of(load_segment(path, base_id), old.erased)
            entries = {BASE: [base_id, stamp]} | self._save_erased(base)
            self._record(entries, changes=int(old_id not in (None, base_id)))
            self.base_stamp = stamp
            self._adopt(base)
            self._publish(None if base is old else Change(None, None))
            if old_id and old_id != base_id:
                discard(self._layout.base_file(old_id))

    def renew(self, batch_id: str, now: float) -> Batch | None:
        """Start a batch's age again, if it is held and none of it has been erased."""
        with self._lock:
            self._check_open()
            held = self._contents.held.get(batch_id)
            if held is None or held.content != batch_id:
                return None
            if now - self.skew > held.fresh:
                held = replace(held, fresh=now - self.skew)
                self._catalogue.change({key_of(held): held.entry()})
                self._contents.register(held)
            return held.batch

    def add(
        self, segment: Segment, name: str, now: float, *, replacing: bool = False
    ) -> tuple[Batch, bool]:
        """The batch, which is on disk by now, and whether anything changed."""
        with self._lock:
            self._check_open()
            batch = Batch.of(segment, self._next_serial, name, now)
            if not batch.size:
                raise InputError("the batch holds no rows or edges")
            edit = Edit(self._base)
            if replacing:
                edit = Edit.erasing(Erasure.replacing(segment), self._base, self._contents)
            earlier = self._contents.held.get(batch.id)
            alone = edit.base is self._base and edit.gone.keys() <= {earlier}
            if alone and (renewed := self.renew(batch.id, now)):
                return renewed, False
            if earlier and earlier not in edit.gone:
                edit.gone[earlier] = self._contents.load(earlier)
            edit.new = HeldBatch(batch, batch.id, now - self.skew), segment
            self._commit(edit, segment)
            return batch, True

    def append(
        self,
        segment: Segment,
        name: str,
        now: float,
        memos: Mapping[str, Any],
        *,
        span: float,
        most: int = FULL_BATCH,
    ) -> None:
        """Add followed lines, together with the memos that say they were taken.

        The open batches of that name are joined as the digits of a binary counter are, so they stay
        few and a line is rewritten only a few times. They become one closed batch once they cover
        `span` seconds or have `most` rows and edges.
        """
        with self._lock:
            self._check_open()
            fresh, size = now - self.skew, segment.row_count + segment.edge_count
            if not size:
                return self.remember(memos)
            alone = {s.batches[0]: s.segment for s in self._contents.served}
            opened = {h: h.opened for h in alone if h.opened is not None and h.batch.name == name}
            began, edit = min(opened.values(), default=fresh), Edit(self._base, memos=memos)
            closing = fresh - began >= span or size + sum(held.size for held in opened) >= most
            # After a long pause the old lines must not get the age of the new.
            if opened and fresh - max(held.fresh for held in opened) >= span:
                self._close_batches({held: alone[held] for held in opened})
                return self.append(segment, name, now, memos, span=span, most=most)
            for held in reversed(opened):
                if not closing and held.size > 2 * size:
                    break
                edit.gone[held], size = alone[held], size + held.size
            whole = joined([segment, *edit.gone.values()])
            edit.new = self._followed(whole, name, now, fresh, None if closing else began), whole
            return self._commit(edit, segment)

    def delete(self, named: Segment) -> tuple[int, int]:
        """Erase what `Erasure.deleting` says. Returns how many rows and edges went."""
        with self._lock:
            self._check_open()
            edit = Edit.erasing(Erasure.deleting(named), self._base, self._contents)
            if edit.lost.node_count:
                self._commit(edit, EMPTY)
            return edit.lost.row_count, edit.lost.edge_count

    def remove(self, batch_ids: Iterable[str]) -> list[Batch]:
        """Those that were held. Each goes whole, and this works on a full disk."""
        with self._lock:
            self._check_open()
            found = map(self._contents.held.get, dict.fromkeys(batch_ids))
            removed, lost = [held for held in found if held], None
            if sum(held.size for held in removed) <= MOST_CHANGED:
                with suppress(StoreError):
                    lost = joined(map(self._contents.load, removed))
            try:
                self._drop_batches(removed)
            finally:
                self._contents.serve_what_is_held()
                self._publish(Change(EMPTY, lost))
            self._layout.hold_reserve()
            return [held.batch for held in removed]

    def remember(self, memos: Mapping[str, Any]) -> None:
        """Change some memos. None deletes one."""
        with self._lock:
            self._check_open()
            self._catalogue.change({MEMO + name: value for name, value in memos.items()})
            self._note(memos)

    def merge(self) -> bool:
        """Join some small segments, without holding up changes. False if none were due."""
        contents = self._contents
        with self._lock:
            group, parts = ((), []) if self._closed else contents.due(self._next_serial)
        if not parts:
            return False
        merged = contents.merged.make(group, (part.segment for part in parts))
        with self._lock:
            others = [served for served in contents.served if served not in parts]
            if len(others) + len(parts) == len(contents.served):
                contents.served = [*others, merged]
                self._publish()
            else:
                parts = [merged]  # A removal overtook us.
            for part in parts:
                contents.merged.drop(part)
        return True

    def _check_open(self) -> None:
        if self._closed:
            raise StoreError("the store has been closed")

    def _note(self, memos: Mapping[str, Any]) -> None:
        changed = {**self.memos, **memos}
        self.memos = {name: value for name, value in changed.items() if value is not None}

    def _record(self, entries: Mapping[str, Any], changes: int = 1) -> None:
        if self.history and not changes:
            self._catalogue.change(entries)
            return
        count = max(self.history.values(), default=0) + changes
        self._catalogue.change({**entries, f"{RUN}{self._run}": count})
        self.history = {**self.history, self._run: count}

    def _followed(
        self, segment: Segment, name: str, added: float, fresh: float, opened: float | None
    ) -> HeldBatch:
        # An id of its own, or removing a sent batch with the same lines would take these too.
        batch = replace(Batch.of(segment, self._next_serial, name, added), id=secrets.token_hex(8))
        return HeldBatch(batch, _id(segment), fresh, opened)

    def _close_batches(self, batches: dict[HeldBatch, Segment]) -> None:
        last, whole = list(batches)[-1], joined(batches.values())
        closed = self._followed(whole, last.batch.name, last.batch.added, last.fresh, None)
        self._commit(Edit(self._base, gone=batches, new=(closed, whole)), EMPTY)

    def _commit(self, edit: Edit, gained: Segment) -> None:
        contents, written = self._contents, edit.trimmed | dict([edit.new] if edit.new else [])
        if len(contents.held) - len(edit.gone) + len(written) > MOST_BATCHES:
            reason = f"the store is at its limit of {MOST_BATCHES:,} batches"
            raise StoreError(f"{reason}; remove some, or let them expire with --keep")
        entries: dict[str, Any] = dict.fromkeys(map(key_of, edit.gone))
        entries |= {key_of(held): held.entry() for held in written}
        entries |= {MEMO + name: value for name, value in edit.memos.items()}
        entries[NEXT_SERIAL] = self._next_serial + bool(edit.new)
        self._layout.hold_reserve()
        try:
            for held, segment in written.items():
                save_segment(segment, self._layout.batch_file(held))
            new = [ServedSegment((held,), contents.load(held)) for held in list(written)[-1:]]
            self._record(entries | self._save_erased(edit.base))
        except StoreError:
            # A commit can fail after it took effect, and then the files have to stay.
            for held in written:
                if not self._catalogue.holds(key_of(held), held.entry()):
                    discard(self._layout.batch_file(held))
            raise
        self._next_serial = entries[NEXT_SERIAL]
        self._note(edit.memos)
        self._adopt(edit.base)
        serials = {held.serial for held in edit.trimmed}
        for held, segment in edit.gone.items():
            contents.supersede(held, segment)
            if held.serial not in serials:
                contents.unregister(held)
            self._discard(held)
        for held in written:
            contents.register(held)
        if edit.gone:
            resent = edit.new and edit.new[0].batch.id
            erased = {held.serial for held in edit.gone if held.batch.id != resent}
            contents.serve_what_is_held(edit.erasure, erased)
        contents.served += new if edit.new else []
        self._publish(Change(gained, edit.lost))

    def _save_erased(self, base: Base) -> dict[str, Any]:
        if base.erased.digest == self._base.erased.digest:
            return {}
        if not base.erased.node_count:
            return {ERASED: None}
        save_segment(base.erased, self._layout.erased_file(_id(base.erased)))
        return {ERASED: _id(base.erased)}

    def _adopt(self, base: Base) -> None:
        old, self._base = self._base, base
        if old.erased.digest != base.erased.digest:
            discard(self._layout.erased_file(_id(old.erased)))
        if old.served.digest != base.served.digest:
            self._notes.forget(_id(old.served))

    def _drop_batches(self, batches: Sequence[HeldBatch]) -> None:
        for start in range(0, len(batches), _REMOVALS_A_COMMIT):
            some = batches[start : start + _REMOVALS_A_COMMIT]
            change = dict.fromkeys(map(key_of, some))
            try:
                self._record(change)
            except StoreError:
                self._layout.release_reserve()
                self._record(change)
            for held in some:
                self._contents.unregister(held)
                self._discard(held)

    def _discard(self, held: HeldBatch) -> None:
        discard(self._layout.batch_file(held))
        self._notes.forget(held.content)

    def _publish(self, change: Change | None = None) -> None:
        contents, changes = self._contents, self.shard.changes
        base = [self._base.served] if self._base.served.node_count else []
        contents.served.sort(key=lambda served: served.batches[0].serial)
        segments = (*base, *(served.segment for served in contents.served))
        history = (*map(Increment.of, base), *contents.increments.values())
        self.batches = tuple(held.batch for held in contents.held.values())
        changes = with_change(changes, change) if change else changes
        self.shard = Shard(segments, history, self._notes, changes)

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
        self._base, self.base_stamp = recover_base(
            self._layout, self._catalogue, entries, self._warn, has_sources, salvage
        )
        for key, fields in entries.items():
            if key.startswith(BATCH):
                self._recover_batch(HeldBatch.from_entry(fields), salvage)
        self._contents.recover()
        self._publish(Change(None, None))
        files = [*map(self._layout.batch_file, self._contents.held.values())]
        files += [self._layout.erased_file(entries[ERASED])] if ERASED in entries else []
        files += [self._layout.base_file(entries[BASE][0])] if self._base.read else []
        self._layout.sweep({path.name for path in files})
        self._notes.keep_only({increment.id for increment in self.shard.increments})

    def _recover_batch(self, held: HeldBatch, salvage: bool) -> None:
        self._contents.register(held)
        try:
            check_segment(self._layout.batch_file(held), held.content)
        except DamageError as error:
            if not salvage:
                raise
            self._drop_batches([held])
            self._warn(f"{error}; dropped the batch {held.batch.id} ({held.batch.name})")


def _id(segment: Segment) -> str:
    return increment_id(segment.digest)
