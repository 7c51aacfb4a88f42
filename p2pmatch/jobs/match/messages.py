"""What the originator and the peers say to each other in a `match` job."""

from typing import Any, TypeAlias
from zlib import crc32

from p2pmatch.jobs.core.messages import JobKind, Metered, ReplicaSet
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.holder import Survey
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.details_codec import PackedValues
from p2pmatch.network.messages import Message, Operation

NO_SEARCH = "no-search"
"""The refusal of a peer that does not search this share, or not yet."""
NO_INDEX = "no-index"
"""The refusal of a peer that lacks the border index to which a `Start` refers."""
QueryDocument: TypeAlias = dict[str, Any]
"""What `Pattern.to_json` gives: a query, which `parse_query` checks, and little else."""


class BorderState(Message, frozen=True):
    index: int
    slot: int
    stamp: int
    """The `stamp_of` the shard and peers that the index has in that slot."""
    shared: int
    """How many of its nodes other shards mention."""
    uncovered: bytes | None
    """As in `BorderPlan`."""


class MatchOpening(Message, frozen=True):
    survey: Survey
    unknown: list[int]
    """Which of the query's `words_of` the shard does not have."""
    border: BorderState | None


class Orders(Message, frozen=True):
    """Orders may overtake each other: shards are only ever lost, and stages only ever rise."""

    share: int
    lost: list[int]
    bound: float | None
    """The cost to beat. It holds only together with exactly this `lost`."""
    stage: int


class Start(Message, frozen=True):
    shares: int
    shards: list[ReplicaSet | None]
    """None for one that is as the border index has it."""
    own: int
    plan: Plan
    goal: Goal
    orders: Orders
    may_collapse: bool
    """The originator would rather go on with one searcher than have several fetch mirrors."""
    eager: bool
    """Somebody watches the list grow, so a find is worth a frame of its own."""


class SearchState(Message, frozen=True):
    """Where a searcher is."""

    lost: int = 0
    """How many lost shards it has taken out. A report from before the latest loss is void."""
    floor: float = 0.0
    rested: int = 0
    """The last stage that it has completed."""
    finished: bool = False
    count: str = "0"
    """In digits, for counts of symmetric mappings outgrow msgpack's 64 bits."""
    empty_link: int | None = None
    unreachable: tuple[int, ...] = ()
    """Shards that it has given up on, and waits for orders about."""
    silent: tuple[str, ...] = ()
    crowded: bool = False
    """A mirror is due, which only a sole searcher should fetch."""
    waiting: bool = False
    """All that is left to do depends on shards that are slow to answer."""


class Offer(Message, frozen=True):
    """A packed `Request`, and what the searcher would take a mirror for."""

    request: bytes
    below: int
    """The cost to beat, in `LEVELS_A_COST`; 0 for none."""
    ragged: bool
    patient: bool
    """Searches like this one usually end before a mirror would pay."""
    sole: bool
    room: int
    """The binary logarithm of the memory for each shard's mirror."""


class Report(Message, frozen=True):
    state: SearchState
    found: bytes | tuple[bytes] | None
    """New matches, as `reports` packs them; in a tuple, finished rows of RETURN."""
    number: int
    """A gap shows that a report was lost with its session, in a very long outage."""


def stamp_of(check: bytes, peers: tuple[str, ...]) -> int:
    return crc32(repr((check, peers)).encode())


MATCH = JobKind[QueryDocument, MatchOpening]("match")
DIVIDED_MATCH = JobKind[QueryDocument, MatchOpening]("divided-match")
UNPROVEN_MATCH = JobKind[QueryDocument, MatchOpening]("unproven-match")

ASK = Operation[bytes, bytes]("ask", 0)
"""Searcher to holder: a `Request` and its `Reply`, as `codec` packs them."""
OFFER = Operation[Offer, bytes | tuple[bytes] | None]("ask", 1)
"""As ASK, but the holder may reply as `MirrorPolicy.instead_of` says."""
START = Operation[Start, Metered[Report]]("start", 2)
"""Originator to searcher: take a share of the seeds, then as POLL."""
POLL = Operation[Orders, Metered[Report]]("poll", 3)
"""Originator to searcher: the reply waits until there is something to report."""
STEER = Operation[Orders, None]("steer", 4)
"""Originator to searcher: newer orders, while a poll waits."""
EXPLAIN = Operation[bytes, Evidence]("explain", 5)
"""Originator to holder: the rows and edges of these matches, given by their short keys."""
SUGGEST = Operation[list[int], list[list[str]]]("suggest", 6)
"""Originator to holder: for each of these unknown words, the known ones that are spelled alike."""
UNMET = Operation[None, list[int]]("unmet", 7)
"""Originator to holder: the required terms that nothing here meets."""
CELLS = Operation[tuple[int, bytes, bytes], tuple[bytes, PackedValues]]("cells", 9)
"""Originator or sole searcher to holder: the values of one of RETURN's variables, by `cells_of`."""
HALT = Operation[None, Metered[None]]("halt", 8)
"""Originator to searcher: the query is stopped, so leave the processor to EXPLAIN."""
