"""What is kept of each partition of a graph, and the global ranking that follows from it.

Partitions stand in one order, and each answers for the nodes, edges and instances that those before
it do not hold. So lengths add up, and Eq. 2 for increments and Eq. 5 for partitions are one sum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import NamedTuple, TypeAlias

from p2pmatch.jobs.discover.algorithm import chance
from p2pmatch.jobs.discover.algorithm.length import Measure, motif_length
from p2pmatch.jobs.discover.algorithm.motif import Motif

_ALIKE = 1.5
MOST_DIVED = 6
"""Motifs that are proposed, and counted, for their excess over chance."""


class MotifCount(NamedTuple):
    instances: int
    saving: int | float
    """DL(G_j) − DL(G_j|S). A whole number stays one, as that takes fewer bytes."""
    complete: bool = True
    scale: float = 1.0
    """Of a proposal from a sample: the partition's size over the sample's."""
    expected: float | None = None
    """The instances in the partition rewired; of a proposal, a guess. Older notes lack it."""


class _Row(NamedTuple):
    motif: Motif
    instances: int
    saving: int | float
    complete: bool
    scale: float
    expected: float | None = None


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
        tables = [[_Row(motif, *t[motif]) for motif in t] for t in (self.proposed, self.counted)]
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
    expected: int | None = None

    @property
    def excess(self) -> float:
        if self.expected is None:
            return 0.0
        return chance.excess(self.instances, self.expected, len(self.motif.outer_links))

    def repeats(self, other: "RankedMotif") -> bool:
        """Whether it is little but a piece of the other's instances, or those with a bit more."""
        if self.motif.size > other.motif.size:
            return self.motif.size <= _ALIKE * other.motif.size and other.motif.lies_within(
                self.motif
            )
        return self.instances <= _ALIKE * other.instances and self.motif.lies_within(other.motif)


def to_list(ranked: Sequence[RankedMotif], most: int) -> list[RankedMotif]:
    """The best by value, and then those that chance explains least; repeats only fill the list."""
    rest = sorted(ranked[1:], key=lambda e: -chance.interest(1 - 1 / e.value, e.excess))
    chosen, repeats = list(ranked[:1]), list[RankedMotif]()
    for entry in rest:
        if len(chosen) < most:
            (repeats if any(map(entry.repeats, chosen)) else chosen).append(entry)
    listed = [*chosen, *repeats][:most]
    return [entry for entry in ranked if entry in listed]


@dataclass(frozen=True)
class MotifRanking:
    measure: Measure
    summaries: Sequence[PartitionSummary]

    def shortlist(self, most: int) -> list[Motif]:
        """The best by Eq. 3, and `MOST_DIVED` more by their excess over chance.

        A partition that has not counted a motif goes by its proposal.
        """
        savings, excesses = (dict.fromkeys(self._motifs(), 0.0) for _ in range(2))
        for summary in self.summaries:
            for motif, count in (summary.proposed | summary.counted).items():
                savings[motif] += count.saving * count.scale
                if count.expected is not None:
                    share = chance.excess(count.instances, count.expected)
                    excesses[motif] += chance.interest(count.saving * count.scale, share)
        best = sorted(savings, key=lambda s: (self._motif_length(s) - savings[s], s))
        dived = (motif for motif in best[most:] if excesses[motif] > 0)
        return best[:most] + sorted(dived, key=lambda s: -excesses[s])[:MOST_DIVED]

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
        lucky = [count.expected for count in counts if count.expected is not None]
        expected = round(sum(lucky)) if finished and len(lucky) == len(counts) else None
        instances = sum(count.instances for count in counts)
        return RankedMotif(motif, instances, value, complete, expected)

    def _motifs(self) -> set[Motif]:
        return {motif for s in self.summaries for motif in (*s.proposed, *s.counted)}

    def _motif_length(self, motif: Motif) -> float:
        return motif_length(self.measure, motif, max(s.labels for s in self.summaries))
