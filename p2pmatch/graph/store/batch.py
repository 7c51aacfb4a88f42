"""What is known of a batch without reading it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import increment_id


@dataclass(frozen=True, slots=True)
class Batch:
    """Rows and edges that a peer took at one time, and keeps or drops together."""

    id: str
    """Follows from the content alone, so it is the same on every peer."""
    serial: int
    """Counts the batches that this peer has ever taken, from 0."""
    name: str
    added: float
    """Seconds since 1970, by the peer's clock."""
    rows: int
    edges: int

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
