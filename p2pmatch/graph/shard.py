"""What one peer holds at one moment.

Its increments are the portions in which the data came, for jobs that work on each portion once.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.segment import Segment

EMPTY = SegmentBuilder().build()
MOST_CHANGED = 20_000
"""Rows and edges that a shard's latest changes may hold."""
_MOST_CHANGES = 256


def joined(segments: Iterable[Segment]) -> Segment:
    builder = SegmentBuilder()
    for segment in segments:
        builder.add_segment(segment)
    return builder.build()


def increment_id(digest: bytes) -> str:
    """The same rows and edges have the same id on every peer."""
    return digest[:8].hex()


@dataclass(frozen=True, eq=False)
class Increment:
    id: str
    load: Callable[[], Segment]
    """May read the disk, and raises `P2PMatchError` if the batch has since been removed."""
    added: float = 0.0
    """Seconds since 1970 for a batch, and 0 for what the source files gave."""

    @classmethod
    def of(cls, segment: Segment) -> "Increment":
        return cls(increment_id(segment.digest), lambda: segment)


@dataclass(frozen=True, eq=False)
class Change:
    """A shard first lost some rows and edges, and then gained some. None is too many to list."""

    gained: Segment | None
    lost: Segment | None
    """It may still have some of these, if it had them twice."""


def with_change(changes: tuple[Change, ...], change: Change) -> tuple[Change, ...]:
    """The latest changes, as far back as is cheap to keep."""

    def size(*parts: Segment | None) -> int:
        return sum(part.row_count + part.edge_count for part in parts if part)

    parts = (None if size(part) > MOST_CHANGED else part for part in (change.gained, change.lost))
    kept, room = [Change(*parts)], MOST_CHANGED
    for earlier in changes[:-_MOST_CHANGES:-1]:
        if (room := room - size(kept[-1].gained, kept[-1].lost)) < 0:
            break
        kept.append(earlier)
    return tuple(reversed(kept))


class Notes:
    """What jobs have worked out about increments. Any note may be lost, so it is only a cache."""

    def __init__(self) -> None:
        self._notes: dict[tuple[str, str], bytes] = {}

    def get(self, increment: str, topic: str) -> bytes | None:
        return self._notes.get((increment, topic))

    def put(self, increment: str, topic: str, note: bytes) -> None:
        self._notes[increment, topic] = note


@dataclass(frozen=True, eq=False)
class Shard:
    """The union of some segments. New data makes a new shard, so a query keeps its snapshot."""

    segments: tuple[Segment, ...] = ()
    history: tuple[Increment, ...] = ()
    """What the segments were merged from, if a store made them."""
    notes: Notes = field(default_factory=Notes)
    changes: tuple[Change, ...] = ()
    """The latest that led to it, oldest first, if a store made it."""

    def changes_since(self, earlier: "Shard") -> tuple[Change, ...] | None:
        """None if they are not known."""
        if earlier.digest == self.digest:
            return ()
        if earlier.changes and earlier.changes[-1] in self.changes:
            return self.changes[self.changes.index(earlier.changes[-1]) + 1 :]
        return None

    @cached_property
    def increments(self) -> tuple[Increment, ...]:
        """The same data as it arrived, oldest first: the source files, then each batch."""
        return self.history or tuple(map(Increment.of, self.segments))

    def as_of(self, moment: float) -> "Shard":
        """Without the batches that were added later. It reads the others again."""
        older = [increment for increment in self.history if increment.added <= moment]
        if len(older) == len(self.history):
            return self
        base = [increment.load() for increment in older if not increment.added]
        batches = Shard(tuple(increment.load() for increment in older if increment.added))
        return Shard((*base, batches.merged) if batches.segments else tuple(base))

    @cached_property
    def digest(self) -> bytes:
        """Equal for replicas."""
        digests = sorted(segment.digest for segment in self.segments)
        return blake2b(b"".join(digests), digest_size=12).digest()

    @cached_property
    def merged(self) -> Segment:
        """Everything as one segment, for jobs that read the whole shard anyway."""
        return self.segments[0] if len(self.segments) == 1 else joined(self.segments)
