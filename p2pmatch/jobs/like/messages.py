"""What the originator and the peers say to each other in a `like` job."""

from p2pmatch.jobs.core.messages import JobKind, JobSpec, Metered, ReplicaSet
from p2pmatch.jobs.like.algorithm.histograms import TimeGrid
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.transactions import Columns, Reading
from p2pmatch.jobs.match.messages import MatchOpening, QueryDocument
from p2pmatch.network.messages import Message, Operation

LOST = "shard-lost"
"""The code of a refusal whose reason is the hex check of a shard that the peer cannot reach."""


class LikeOpening(Message, frozen=True):
    digest: bytes
    known: list[int]
    """Which of the example's ids the shard has."""
    columns: list[str]
    times: Reading
    amounts: Reading
    has_features: bool
    """From an earlier query, though perhaps of other columns or times."""


class FeatureSpec(Message, frozen=True):
    """What features are built from. It goes with every request, so a restart needs no set-up."""

    digest: bytes
    """Of all the shards together."""
    columns: Columns
    period: tuple[float, float]
    grid: TimeGrid
    shards: list[ReplicaSet]
    """In order of digest, so that every query numbers the shards alike."""

    @property
    def name(self) -> tuple[bytes, Columns, tuple[float, float]]:
        """Equal for specs that give equal features."""
        return self.digest, self.columns, self.period

    def number_of(self, digest: bytes) -> int | None:
        return next((n for n, s in enumerate(self.shards) if digest.startswith(s.check)), None)


class TransactionsOf(Message, frozen=True):
    spec: FeatureSpec
    keys: bytes
    ends: bytes
    """A sender and a receiver a row, as positions in `keys`."""
    periods: bytes
    """One for each row."""
    where: QueryDocument | None


class PartnersOf(Message, frozen=True):
    keys: bytes
    paid: bool
    """Whom they paid, or else who paid them."""
    low: float | None
    high: float | None


LIKE = JobKind[tuple[list[str], str, str], LikeOpening]("like")
"""Opens with the example's ids, and the columns of times and of amounts."""
PAGE = Operation[tuple[FeatureSpec, int, int, int], Metered[bytes]]("page", 0)
"""Peer to peer: of one step's payload for one shard, the page at an offset. The last is short."""
SCALES = Operation[FeatureSpec, Metered[list[QuantileScale]]]("scales", 1)
FEATURES = Operation[tuple[FeatureSpec, bytes, int], Metered[tuple[bytes, bytes]]]("features", 2)
"""Which of these keys have their home on the shard, and the first so many features of each."""
NEAREST = Operation[
    tuple[FeatureSpec, list[float], int], Metered[tuple[list[str], list[float], bytes]]
]("nearest", 3)
"""The ids, distances and features of so many accounts nearest to a standardised point."""
TRANSACTIONS = Operation[TransactionsOf, Metered[tuple[bytes, bytes]]]("transactions", 4)
"""Each transaction's row of `ends`; and all their times, then all their amounts."""

ROLES = JobKind[tuple[QueryDocument, JobSpec, FeatureSpec, int], MatchOpening]("roles")
"""A match of a query, within a `like` job, on the windows of some features at one level."""
RESOLVE = Operation[bytes, tuple[list[int], list[str], list[int]]]("resolve", 32)
"""Which of these nodes have their row on the shard, and the id and window of each."""
PARTNERS = Operation[PartnersOf, tuple[bytes, bytes, bytes]]("partners", 33)
"""`Offers`, priced by how far their amount lies outside the range: only costs travel."""
