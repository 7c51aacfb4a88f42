"""What is kept of each partition of a graph, and the global ranking that follows from it.

Partitions stand in one order, and each answers for the nodes, edges and instances that those before
it do not hold. So lengths add up, and Eq. 2 for increments and Eq. 5 for partitions are one sum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import NamedTuple, TypeAlias

from p2pmatch.jobs.discover.algorithm.length import Measure, motif_length
from p2pmatch.jobs.discover.algorithm.motif import Motif


class MotifCount(NamedTuple):
    instances: int
    saving: int | float
    """DL(G_j) − DL(G_j|S). A whole number stays one, as that takes fewer bytes."""
    complete: bool = True
    scale: float = 1.0
    """Of a proposal from a sample: the partition's size over the sample's."""


_Row: TypeAlias = tuple[Motif, int, int | float, bool, float]
_Head: TypeAlias = tuple[int, int, bytes, float, int]
PackedSummary: TypeAlias = tuple[_Head, list[list[_Row]], dict[str, str], bool]
"""A summary as it travels, and as state folders hold it."""


@dataclass
class PartitionSummary:
    position: int
    horizon: int
    digest: bytes
    """Of the first `horizon` partitions: all there were, and any may label its nodes."""
    length: float
    labels: int
    proposed: dict[Motif, MotifCount] = field(default_factory=dict)
    """The local best, as the search counted them."""
    counted: dict[Motif, MotifCount] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    bounded: bool = False
    """Whether the search had to sample, or ran out of work allowed."""

    def pack(self) -> PackedSummary:
        tables = [[(motif, *t[motif]) for motif in t] for t in (self.proposed, self.counted)]
        head = self.position, self.horizon, self.digest, self.length, self.labels
        return head, tables, self.spellings, self.bounded

    @classmethod
    def unpack(cls, packed: PackedSummary) -> "PartitionSummary":
        head, tables, spellings, bounded = packed
        proposed, counted = ({row[0]: MotifCount(*row[1:]) for row in rows} for rows in tables)
        return cls(*head, proposed, counted, spellings, bounded)


def digest_of(names: Iterable[bytes]) -> bytes:
    return blake2b(b"".join(names), digest_size=12).digest()


def still_valid(stored: dict[bytes, PartitionSummary]) -> list[bytes]:
    """The names of the partitions whose summaries still hold, in their order."""
    names = sorted(stored, key=lambda name: (stored[name].position, name))
    valid = 0
    while valid < len(names):
        horizon = stored[names[valid]].horizon
        digest = digest_of(names[:horizon])
        run = [(stored[name].position, stored[name].digest) for name in names[valid:horizon]]
        if horizon <= valid or run != [(position, digest) for position in range(valid, horizon)]:
            break
        valid = horizon
    return names[:valid]


@dataclass(frozen=True)
class RankedMotif:
    motif: Motif
    instances: int
    value: float
    complete: bool
    """Whether every partition has counted, and found that no further instance fits."""


@dataclass(frozen=True)
class MotifRanking:
    measure: Measure
    summaries: Sequence[PartitionSummary]

    def shortlist(self, most: int) -> list[Motif]:
        """The best by Eq. 3, going by a partition's proposal where it has not counted."""
        savings = dict.fromkeys(self._motifs(), 0.0)
        for summary in self.summaries:
            for motif, count in (summary.proposed | summary.counted).items():
                savings[motif] += count.saving * count.scale
        return sorted(savings, key=lambda s: (self._motif_length(s) - savings[s], s))[:most]

    def ranked(self, *, finished: bool) -> list[RankedMotif]:
        """The motifs that compress, the best first. Until `finished`, by what is sure so far."""
        motifs = [
            motif
            for motif in self._motifs()
            if not finished or all(motif in summary.counted for summary in self.summaries)
        ]
        entries = (self._entry(motif, finished) for motif in motifs)
        useful = [entry for entry in entries if entry.value > 1 and entry.instances > 1]
        return sorted(useful, key=lambda entry: (-entry.value, entry.motif))

    def _entry(self, motif: Motif, finished: bool) -> RankedMotif:
        counts = [s.counted[motif] for s in self.summaries if motif in s.counted]
        if not finished:
            # Proposals of different partitions may overlap, so only one of them is sure.
            proposals = [[s.proposed[motif]] for s in self.summaries if motif in s.proposed]
            counts = max([counts, *proposals], key=lambda some: sum(t.saving for t in some))
        length = sum(summary.length for summary in self.summaries)
        # A proposal may come from a border that no partition has answered for yet.
        saved = min(sum(count.saving for count in counts), length)
        # Eq. 3, the inverse of Eq. 2 and of Eq. 5. A partition without the motif saves nothing.
        value = length / (self._motif_length(motif) + length - saved)
        complete = finished and all(count.complete for count in counts)
        return RankedMotif(motif, sum(count.instances for count in counts), value, complete)

    def _motifs(self) -> set[Motif]:
        return {motif for s in self.summaries for motif in (*s.proposed, *s.counted)}

    def _motif_length(self, motif: Motif) -> float:
        return motif_length(self.measure, motif, max(s.labels for s in self.summaries))
