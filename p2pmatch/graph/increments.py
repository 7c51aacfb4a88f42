"""A shard's data in the portions in which it came, for jobs that work on each portion once."""

from collections.abc import Callable
from dataclasses import dataclass

from p2pmatch.graph.segment import Segment


def increment_id(digest: bytes) -> str:
    """The same rows and edges have the same id on every peer."""
    return digest[:8].hex()


@dataclass(frozen=True, eq=False)
class Increment:
    id: str
    load: Callable[[], Segment]
    """May read the disk, and raises `P2PMatchError` if the batch has since been removed."""

    @classmethod
    def of(cls, segment: Segment) -> "Increment":
        return cls(increment_id(segment.digest), lambda: segment)


class Notes:
    """What jobs have worked out about increments. Any note may be lost, so it is only a cache."""

    def __init__(self) -> None:
        self._notes: dict[tuple[str, str], bytes] = {}

    def get(self, increment: str, topic: str) -> bytes | None:
        return self._notes.get((increment, topic))

    def put(self, increment: str, topic: str, note: bytes) -> None:
        self._notes[increment, topic] = note
