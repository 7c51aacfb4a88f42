"""What was read from the source files, less what has been replaced or deleted since.

The copy of the files is never rewritten. The rows and edges that were erased from it are kept as a
segment of their own, so they stay erased when the files are read again, unless they have changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from p2pmatch.graph.erasing import Places, copies_in, only, without
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import EMPTY, joined
from p2pmatch.graph.store.catalogue import Catalogue
from p2pmatch.graph.store.disk import DamageError
from p2pmatch.graph.store.layout import BASE, ERASED, StateLayout
from p2pmatch.graph.store.segment_file import load_segment


@dataclass(frozen=True, eq=False)
class Base:
    read: Segment | None = None
    erased: Segment = EMPTY
    served: Segment = EMPTY

    @classmethod
    def of(cls, read: Segment | None, erased: Segment) -> "Base":
        if read is None or not erased.node_count:
            return cls(read, erased, read or EMPTY)
        places = copies_in(read, erased)
        return cls(read, only(read, places), without(read, places))

    def less(self, places: Places) -> "Base":
        """`places` are in `served`."""
        if not places.size:
            return self
        erased = joined([self.erased, only(self.served, places)])
        return replace(self, erased=erased, served=without(self.served, places))


def recover_base(
    layout: StateLayout,
    catalogue: Catalogue,
    entries: dict[str, Any],
    warn: Callable[[str], None],
    has_sources: bool,
    salvage: bool,
) -> tuple[Base, str | None]:
    """The base that the catalogue's entries name, and the stamp of its sources."""
    erased = EMPTY
    try:
        if ERASED in entries:
            erased = load_segment(layout.erased_file(entries[ERASED]), entries[ERASED])
    except DamageError as error:
        if not salvage:
            raise
        catalogue.change({ERASED: None})
        del entries[ERASED]
        warn(f"{error}; what was replaced or deleted in the source files is back")
    try:
        if BASE in entries:
            base_id, stamp = entries[BASE]
            return Base.of(load_segment(layout.base_file(base_id), base_id), erased), stamp
    except DamageError as error:
        if not (has_sources or salvage):
            raise
        if salvage:
            catalogue.change({BASE: None})
        warn(f"{error}; dropped this copy of the source files")
    return Base(None, erased), None
