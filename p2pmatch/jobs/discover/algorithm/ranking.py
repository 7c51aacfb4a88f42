"""What is kept of each piece of a graph, and the global ranking that follows from it.

A piece is a peer's shard, a partition or a batch. Pieces stand in one order, and each answers for
the nodes, edges and instances that those before it do not hold. So lengths add up, and Eq. 2 for
increments and Eq. 5 for partitions are one sum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, NamedTuple

from p2pmatch.jobs.discover.algorithm.length import Measure, shape_length
from p2pmatch.jobs.discover.algorithm.shape import Shape


class Tally(NamedTuple):
    instances: int
    saving: float
    """DL(G_j) − DL(G_j|S)."""
    complete: bool = True
    scale: float = 1.0
    """Of a proposal from a sample: the piece's size over the sample's."""


@dataclass
class Summary:
    position: int
    horizon: int
    seal: bytes
    """Of the first `horizon` pieces: all that there were, and any may have labelled its nodes."""
    length: float
    labels: int
    proposed: dict[Shape, Tally] = field(default_factory=dict)
    """The local best, as the search counted them."""
    counted: dict[Shape, Tally] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    bounded: bool = False
    """Whether the search had to sample, or ran out of work allowed."""

    def pack(self) -> Any:
        tallies = [
            [[shape.pack(), *tally] for shape, tally in table.items()]
            for table in (self.proposed, self.counted)
        ]
        head = self.position, self.horizon, self.seal, self.length, self.labels
        return [head, tallies, self.spellings, self.bounded]

    @classmethod
    def unpack(cls, packed: Any) -> "Summary":
        (position, horizon, seal, length, labels), tallies, spellings, bounded = packed
        proposed, counted = (
            {Shape.unpack(shape): Tally(*tally) for shape, *tally in table} for table in tallies
        )
        return cls(position, horizon, seal, length, labels, proposed, counted, spellings, bounded)


def seal_of(names: Iterable[bytes]) -> bytes:
    return blake2b(b"".join(names), digest_size=12).digest()


def still_valid(stored: dict[bytes, Summary]) -> list[bytes]:
    """The names of the pieces whose summaries still hold, in their order."""
    names = sorted(stored, key=lambda name: (stored[name].position, name))
    valid = 0
    while valid < len(names):
        horizon = stored[names[valid]].horizon
        seal = seal_of(names[:horizon])
        run = [(stored[name].position, stored[name].seal) for name in names[valid:horizon]]
        if horizon <= valid or run != [(position, seal) for position in range(valid, horizon)]:
            break
        valid = horizon
    return names[:valid]


def global_value(shape_length: float, lengths: Sequence[float], savings: Iterable[float]) -> float:
    """Eq. 3, the inverse of Eq. 2 and of Eq. 5. A piece without the shape saves nothing."""
    return sum(lengths) / (shape_length + sum(lengths) - sum(savings))


@dataclass(frozen=True)
class Standing:
    shape: Shape
    instances: int
    value: float
    complete: bool
    """Whether every piece has counted, and found that no further instance fits."""


@dataclass(frozen=True)
class Ledger:
    measure: Measure
    summaries: Sequence[Summary]

    def shortlist(self, most: int) -> list[Shape]:
        """The best by Eq. 3, going by a piece's proposal where it has not counted."""
        savings = dict.fromkeys(self._shapes(), 0.0)
        for summary in self.summaries:
            for shape, tally in (summary.proposed | summary.counted).items():
                savings[shape] += tally.saving * tally.scale
        return sorted(savings, key=lambda s: (self._shape_length(s) - savings[s], s))[:most]

    def standings(self, *, finished: bool) -> list[Standing]:
        """The shapes that compress, the best first. Until `finished`, by what is sure so far."""
        shapes = [
            shape
            for shape in self._shapes()
            if not finished or all(shape in summary.counted for summary in self.summaries)
        ]
        ranked = sorted((self._standing(shape, finished) for shape in shapes), key=_rank)
        return [standing for standing in ranked if standing.value > 1 and standing.instances > 1]

    def _standing(self, shape: Shape, finished: bool) -> Standing:
        tallies = [s.counted[shape] for s in self.summaries if shape in s.counted]
        if not finished:
            # Proposals of different pieces may overlap, so only one of them is sure.
            proposals = [[s.proposed[shape]] for s in self.summaries if shape in s.proposed]
            tallies = max([tallies, *proposals], key=lambda some: sum(t.saving for t in some))
        lengths = [summary.length for summary in self.summaries]
        # A proposal may come from a border that no piece has answered for yet.
        saved = min(sum(tally.saving for tally in tallies), sum(lengths))
        return Standing(
            shape,
            sum(tally.instances for tally in tallies),
            global_value(self._shape_length(shape), lengths, [saved]),
            finished and all(tally.complete for tally in tallies),
        )

    def _shapes(self) -> set[Shape]:
        return {shape for s in self.summaries for shape in (*s.proposed, *s.counted)}

    def _shape_length(self, shape: Shape) -> float:
        return shape_length(self.measure, shape, max(s.labels for s in self.summaries))


def _rank(standing: Standing) -> tuple[float, Shape]:
    return -standing.value, standing.shape
