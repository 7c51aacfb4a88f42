"""A change of a store's data, worked out in memory before anything is written."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from p2pmatch.graph.erasing import Erasure, only, without
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import EMPTY, increment_id, joined
from p2pmatch.graph.store.base import Base
from p2pmatch.graph.store.batch import HeldBatch
from p2pmatch.graph.store.contents import Contents


@dataclass
class Edit:
    """What one commit does."""

    base: Base
    erasure: Erasure | None = None
    gone: dict[HeldBatch, Segment] = field(default_factory=dict)
    """Batches whose files go, with what they held."""
    trimmed: dict[HeldBatch, Segment] = field(default_factory=dict)
    """What is left of some of those."""
    new: tuple[HeldBatch, Segment] | None = None
    lost: Segment = EMPTY
    memos: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def erasing(cls, erasure: Erasure, base: Base, contents: Contents) -> "Edit":
        places = erasure.places_in(base.served)
        edit = cls(base.less(places), erasure, dict(contents.touched_by(erasure)))
        lost = [only(base.served, places)] if places.size else []
        for held, segment in edit.gone.items():
            places = erasure.places_in(segment)
            lost.append(only(segment, places))
            if (rest := without(segment, places)).node_count:
                batch = replace(held.batch, rows=rest.row_count, edges=rest.edge_count)
                edit.trimmed[
                    replace(held, batch=batch, content=increment_id(rest.digest), cache={})
                ] = rest
        edit.lost = joined(lost)
        return edit
