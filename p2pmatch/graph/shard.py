"""What one peer holds at one moment."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.increments import Increment, Notes
from p2pmatch.graph.segment import Segment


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
