"""Where things are in a state folder, and under which keys in its catalogue."""

from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path

from p2pmatch.graph.store.batch import Batch
from p2pmatch.graph.store.disk import UNFINISHED, StoreError, discard, make_folder, write_whole
from p2pmatch.graph.store.segment_file import SUFFIX

BASE, NEXT_SERIAL, BATCH, MEMO = "base", "next serial", "batch/", "memo/"
_RESERVE = 256 << 10
"""Bytes held back so that the catalogue can still record a removal when the disk is full."""


def key_of(batch: Batch) -> str:
    return f"{BATCH}{batch.serial:012}"


class StateLayout:
    def __init__(self, folder: Path) -> None:
        self.catalogue = folder / "catalogue.sqlite"
        self.base, self.batches, self.merged, self.notes = (
            folder / name for name in ("base", "batches", "merged", "notes")
        )
        self._reserve = self.batches / "reserve"
        for part in (self.base, self.batches, self.merged, self.notes):
            make_folder(part)

    def base_file(self, base_id: str) -> Path:
        return self.base / f"{base_id}{SUFFIX}"

    def batch_file(self, batch: Batch) -> Path:
        return self.batches / f"{batch.serial}-{batch.id}{SUFFIX}"

    def segment_files(self) -> Iterator[Path]:
        for part in (self.base, self.batches, self.merged):
            yield from part.glob(f"*{SUFFIX}")

    def sweep(self, wanted: Container[str]) -> None:
        """Delete what a crash left: unfinished files, and segments whose names are not wanted."""
        for part in (self.base, self.batches, self.merged):
            for path in part.iterdir():
                orphan = path.suffix == SUFFIX and part != self.merged and path.name not in wanted
                if orphan or path.suffix == UNFINISHED:
                    discard(path)

    def hold_reserve(self) -> None:
        if not self._reserve.exists():
            with suppress(StoreError):
                write_whole(self._reserve, [bytes(_RESERVE)])

    def release_reserve(self) -> None:
        discard(self._reserve)
