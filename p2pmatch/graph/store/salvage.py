"""A new catalogue for a store that lost its own, from the segment files that are intact."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import astuple
from pathlib import Path
from typing import Any

from p2pmatch.graph.increments import increment_id
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.store.batch import Batch
from p2pmatch.graph.store.catalogue import Catalogue
from p2pmatch.graph.store.disk import UNFINISHED, DamageError, discard
from p2pmatch.graph.store.layout import BASE, NEXT_SERIAL, StateLayout, key_of
from p2pmatch.graph.store.segment_file import SUFFIX, load_segment


def rebuild_catalogue(layout: StateLayout, warn: Callable[[str], None]) -> None:
    """The batches' names are lost, and their files' dates stand for when they were added."""
    # Made aside, so that a crash cannot leave a sound catalogue that disowns every batch.
    draft = layout.batches / f"catalogue{UNFINISHED}"
    for path in (draft, *layout.merged.glob(f"*{SUFFIX}")):
        discard(path)
    with closing(Catalogue(draft)) as catalogue:
        catalogue.load(may_create=True)
        catalogue.change(_entries(layout, warn))
    draft.replace(layout.catalogue)


def _entries(layout: StateLayout, warn: Callable[[str], None]) -> dict[str, Any]:
    entries: dict[str, Any] = {NEXT_SERIAL: 0}
    for path, segment in _intact(layout.base, warn):
        if path == layout.base_file(increment_id(segment.digest)):
            entries[BASE] = [path.stem, "unknown"]
    batches: dict[str, Batch] = {}
    for path, segment in _intact(layout.batches, warn):
        serial = path.stem.partition("-")[0]
        batch = Batch.of(segment, int(serial) if serial.isdecimal() else 0, "", _date(path))
        if path == layout.batch_file(batch):
            batches[batch.id] = batch
            entries[NEXT_SERIAL] = max(entries[NEXT_SERIAL], batch.serial + 1)
    return entries | {key_of(batch): astuple(batch) for batch in batches.values()}


def _intact(folder: Path, warn: Callable[[str], None]) -> Iterator[tuple[Path, Segment]]:
    """Oldest first."""
    for path in sorted(folder.glob(f"*{SUFFIX}"), key=_date):
        try:
            yield path, load_segment(path)
        except DamageError as error:
            warn(f"{error}; dropped it")


def _date(path: Path) -> float:
    return path.stat().st_mtime
