"""What a watcher and the peers say to each other."""

from p2pmatch.jobs.core.messages import Metered, ViewId
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.messages import QueryDocument
from p2pmatch.network.messages import Message, Operation

LEASE = 3600.0
"""Seconds without a round after which a peer forgets a watch."""


class StandingQuery(Message, frozen=True):
    pattern: QueryDocument
    goal: Goal
    endings: bool
    """Matches that cease are wanted too."""
    patience: float


class Viewed(Message, frozen=True):
    changed: bool | None
    """None if the peer has no view from the round before."""
    nodes: int
    """The binary logarithm of its size, which says how short a key may be."""
    roster: int | None
    """None if it doubts that it knows the whole network."""
    warnings: tuple[str, ...]


class Changed(Message, frozen=True):
    found: bytes
    """As `pack_matches` has it; empty for none."""
    holders: list[int]
    """Which of the others may have a row or an edge of those."""
    doubted: bytes
    """Keys. Every match through these nodes is among those found."""


VIEW = Operation[tuple[ViewId, StandingQuery | None], Viewed | None]("view")
"""Begin a round. The reply is None if the peer needs the query."""
SEARCH = Operation[tuple[ViewId, list[tuple[str, int]]], Metered[Changed | None]]("changes")
"""Search from the change, with these other peers and their sizes. None asks for a whole search."""
MENTIONS = Operation[tuple[ViewId, bytes], bytes]("mentions")
"""Searcher to holder: a bit for each short key, set if the view has such a node."""
ASK = Operation[tuple[ViewId, list[bytes]], list[bytes]]("ask view")
EXPLAIN = Operation[tuple[ViewId, bytes], Evidence]("explain view")
"""These two are as in a `match` job."""
END = Operation[int, None]("end watch")
