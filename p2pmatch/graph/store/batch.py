"""What is known of a batch without reading it."""

from dataclasses import astuple, dataclass, field
from datetime import UTC, datetime
from typing import Any

from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import increment_id


@dataclass(frozen=True, slots=True)
class Batch:
    """Rows and edges that a peer took at one time, and keeps or drops together."""

    id: str
    """Of a batch that was sent, it follows from the content, and so is the same on every peer."""
    serial: int
    """Counts the batches that this peer has ever taken, from 0."""
    name: str
    added: float
    """Seconds since 1970, by the peer's clock."""
    rows: int
    edges: int
    """These two count what has not been replaced or deleted since."""

    @classmethod
    def of(cls, segment: Segment, serial: int, name: str, added: float) -> "Batch":
        counts = segment.row_count, segment.edge_count
        return cls(increment_id(segment.digest), serial, name, added, *counts)

    @property
    def size(self) -> int:
        return self.rows + self.edges

    def to_json(self) -> dict[str, Any]:
        added = datetime.fromtimestamp(self.added, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        counts = {"rows": self.rows, "edges": self.edges}
        return {"id": self.id, "name": self.name, "added": added, **counts}


@dataclass(frozen=True, slots=True, eq=False)
class HeldBatch:
    """A batch with what only its store needs to know."""

    batch: Batch
    content: str
    """The increment id of its file, which changes when rows are erased."""
    fresh: float
    """When it was last sent, on the clock that ages are measured by."""
    opened: float | None = None
    """For followed lines that later ones may yet be joined to: when the first of them came."""
    cache: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_entry(cls, fields: list[Any]) -> "HeldBatch":
        """An entry of format 1 has only the fields of the batch."""
        batch = Batch(*fields[:6])
        return cls(batch, *fields[6:]) if fields[6:] else cls(batch, batch.id, batch.added)

    def entry(self) -> list[Any]:
        return [*astuple(self.batch), self.content, self.fresh, self.opened]

    @property
    def serial(self) -> int:
        return self.batch.serial

    @property
    def size(self) -> int:
        return self.batch.size
