"""Where things are in a state folder, and under which keys in its catalogue.

A store that lost its catalogue gets a new one from the segment files that are intact.
"""

from collections.abc import Callable, Container, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import increment_id
from p2pmatch.graph.store import disk
from p2pmatch.graph.store.batch import Batch, HeldBatch
from p2pmatch.graph.store.catalogue import Catalogue
from p2pmatch.graph.store.segment_file import SUFFIX, load_segment

BASE, NEXT_SERIAL, BATCH, MEMO, RUN = "base", "next serial", "batch/", "memo/", "run/"
ERASED = "erased"
_RESERVE = 256 << 10
"""Bytes held back so that the catalogue can still record a removal when the disk is full."""


def key_of(batch: HeldBatch) -> str:
    return f"{BATCH}{batch.serial:012}"


class StateLayout:
    def __init__(self, folder: Path) -> None:
        self.catalogue = folder / "catalogue.sqlite"
        self.base, self.batches, self.merged, self.notes = (
            folder / name for name in ("base", "batches", "merged", "notes")
        )
        self._reserve = self.batches / "reserve"
        for part in (self.base, self.batches, self.merged, self.notes):
            disk.make_folder(part)

    def base_file(self, base_id: str) -> Path:
        return self.base / f"{base_id}{SUFFIX}"

    def erased_file(self, erased_id: str) -> Path:
        return self.base / f"{ERASED}-{erased_id}{SUFFIX}"

    def batch_file(self, held: HeldBatch) -> Path:
        return self.batches / f"{held.serial}-{held.content}{SUFFIX}"

    def segment_files(self) -> Iterator[Path]:
        for part in (self.base, self.batches, self.merged):
            yield from part.glob(f"*{SUFFIX}")

    def sweep(self, wanted: Container[str]) -> None:
        """Delete what a crash left: unfinished files, and segments whose names are not wanted."""
        for part in (self.base, self.batches, self.merged):
            for path in part.iterdir():
                orphan = path.suffix == SUFFIX and part != self.merged and path.name not in wanted
                if orphan or path.suffix == disk.UNFINISHED:
                    disk.discard(path)

    def hold_reserve(self) -> None:
        if not self._reserve.exists():
            with suppress(disk.StoreError):
                disk.write_whole(self._reserve, [bytes(_RESERVE)])

    def release_reserve(self) -> None:
        disk.discard(self._reserve)


def rebuild_catalogue(layout: StateLayout, warn: Callable[[str], None]) -> None:
    """The batches' names are lost, and their files' dates stand for when they were added."""
    # Made aside, so that a crash cannot leave a sound catalogue that disowns every batch.
    draft = layout.batches / f"catalogue{disk.UNFINISHED}"
    for path in (draft, *layout.merged.glob(f"*{SUFFIX}")):
        disk.discard(path)
    with closing(Catalogue(draft)) as catalogue:
        catalogue.load(may_create=True)
        catalogue.change(_entries(layout, warn))
    draft.replace(layout.catalogue)


def _entries(layout: StateLayout, warn: Callable[[str], None]) -> dict[str, Any]:
    entries: dict[str, Any] = {NEXT_SERIAL: 0}
    for path, segment in _intact(layout.base, warn):
        if path == layout.base_file(increment_id(segment.digest)):
            entries[BASE] = [path.stem, "unknown"]
        elif path == layout.erased_file(increment_id(segment.digest)):
            entries[ERASED] = increment_id(segment.digest)
    batches: dict[str, HeldBatch] = {}
    for path, segment in _intact(layout.batches, warn):
        serial = path.stem.partition("-")[0]
        batch = Batch.of(segment, int(serial) if serial.isdecimal() else 0, "", _date(path))
        if path == layout.batch_file(held := HeldBatch(batch, batch.id, batch.added)):
            batches[batch.id] = held
            entries[NEXT_SERIAL] = max(entries[NEXT_SERIAL], batch.serial + 1)
    return entries | {key_of(held): held.entry() for held in batches.values()}


def _intact(folder: Path, warn: Callable[[str], None]) -> Iterator[tuple[Path, Segment]]:
    """Oldest first."""
    for path in sorted(folder.glob(f"*{SUFFIX}"), key=_date):
        try:
            yield path, load_segment(path)
        except disk.DamageError as error:
            warn(f"{error}; dropped it")


def _date(path: Path) -> float:
    return path.stat().st_mtime
