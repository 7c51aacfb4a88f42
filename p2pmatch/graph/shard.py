"""What one peer holds at one moment.

Its increments are the portions in which the data came, for jobs that work on each portion once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.segment import Segment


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
        if len(self.segments) == 1:
            return self.segments[0]
        builder = SegmentBuilder()
        for segment in self.segments:
            builder.add_segment(segment)
        return builder.build()
