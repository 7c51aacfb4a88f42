"""The steps of a discovery job, and the questions that its members ask each other."""

from typing import NamedTuple, TypeAlias

from p2pmatch.jobs.core.group import Step
from p2pmatch.jobs.core.messages import JobKind
from p2pmatch.jobs.discover.algorithm.motif import EdgeType, Motif
from p2pmatch.jobs.discover.algorithm.ranking import MotifCount, PackedSummary
from p2pmatch.jobs.discover.facts import PackedFacts
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.network.messages import Message, Operation


class Inventory(Message, frozen=True):
    partitions: list[tuple[bytes, int]]
    """The name and size of each of a member's partitions, by slot."""
    sketch: bytes


class DiscoverOpening(Message, frozen=True):
    follows_ids: bool
    unmined: float
    """The share of the shard that has no stored summary."""


class PartitionPlace(NamedTuple):
    member: int
    slot: int
    size: int


class RoundPlan(NamedTuple):
    """What one round mines. A partition's *position* is its index in `places`."""

    directed: bool
    layers: list[Motif]
    places: list[PartitionPlace]
    digest: bytes
    recalled: int
    """So many partitions, the first, have a stored summary."""


class Mine(Message, frozen=True):
    """Mine a partition, or go on with it. Reply when done, or after `wait` with the best so far."""

    position: int
    wait: float


class Mined(Message, frozen=True):
    done: bool
    relabels: bool
    summary: PackedSummary | None


class MotifsAt(Message, frozen=True):
    position: int
    motifs: list[Motif]


class KindsOf(Message, frozen=True, tag=0):
    mentions: int


class EdgesFrom(Message, frozen=True, tag=1):
    types: list[EdgeType] | None
    most: int


class Repeats(Message, frozen=True, tag=2):
    """Its keys are prints of edges, and `Tell.sources` has one end of each."""


class TakenBy(Message, frozen=True, tag=3):
    motifs: list[Motif]


class RolesIn(Message, frozen=True, tag=4):
    layer: int


KeyQuestion: TypeAlias = KindsOf | EdgesFrom | Repeats | TakenBy | RolesIn
"""`PartitionServer` says what answers each."""


class Tell(Message, frozen=True):
    question: KeyQuestion
    before: int
    wanted: bytes
    sources: bytes | None


DISCOVER = JobKind[DiscoveryOptions, DiscoverOpening]("discover")
SURVEY = Step[None, Inventory]("survey", 0)
RECALL = Step[bool, list[PackedSummary | None]]("recall", 1)
PLAN = Step[RoundPlan, None]("plan", 2)
MINE = Step[Mine, Mined]("mine", 3)
BORDER = Step[MotifsAt, None]("border", 4)
COUNT = Step[MotifsAt, list[MotifCount]]("count", 5)
TELL = Operation[Tell, PackedFacts]("tell", 6)
