"""What adding, listing and removing batches give."""

from dataclasses import dataclass
from typing import Any

from p2pmatch.graph.store.batch import Batch
from p2pmatch.jobs.core.job import Outcome


@dataclass(frozen=True)
class Receipt:
    """A peer's word that some rows and edges are on its disk."""

    outcome: Outcome
    batch: Batch | None
    """None if there was nothing to add."""
    new: bool
    """False if the peer held this batch already."""

    def to_json(self) -> dict[str, Any]:
        batch = self.batch.to_json() if self.batch else None
        return self.outcome.to_json() | {"batch": batch, "new": self.new}


@dataclass(frozen=True)
class BatchList:
    """The batches that a peer holds, oldest first, and those that it has just dropped."""

    outcome: Outcome
    batches: tuple[Batch, ...]
    removed: tuple[Batch, ...] = ()

    def to_json(self) -> dict[str, Any]:
        lists = {"batches": self.batches, "removed": self.removed}
        return self.outcome.to_json() | {
            key: [batch.to_json() for batch in batches] for key, batches in lists.items()
        }
