"""What a searcher asks the holder of a shard, and what comes back.

Every reply lists what is within budget, and puts a floor under the rest. Replies therefore combine
by minimum, in any order and any number of times.
"""

from dataclasses import dataclass, field

from msgspec import Struct

from p2pmatch.arrays import Bytes, Floats, Ints, Keys


@dataclass(frozen=True)
class Question:
    """For each data node, the rows or edges of one topic that cost less than its budget."""

    topic: int
    keys: Keys
    """Sorted. Only their first `Request.key_bits` bits count."""
    budgets: Bytes
    by_term: bool = False
    """Rows come with a cost for each term, because another row may have to fill their gaps."""


@dataclass(frozen=True)
class Answer:
    unlisted: Bytes
    """For each key asked, the min-plus product over all that is not listed, as a level."""
    asked: Ints
    """For each item listed, the position in the question that it answers; ascending."""
    near: Keys
    """The whole key of the item's node, which a short key may share with another."""
    far: Keys
    """For edges, the node at the other end; empty for rows."""
    costs: Floats


@dataclass(frozen=True)
class SeedQuestion:
    """The next of the holder's cheapest nodes for a part."""

    part: int
    lead: int
    """0 to rank rows by all their terms, or 1 + the one term to rank them by."""
    start: int
    below: float
    limit: int


@dataclass(frozen=True)
class Seeds:
    keys: Keys
    floors: Floats
    following: float
    """A floor under all of the share's seeds that come after these."""


class Share(Struct, array_like=True, frozen=True):
    """The seeds of one searcher: the nodes whose key leaves this remainder."""

    index: int = 0
    of: int = 1


@dataclass
class Request:
    share: Share
    fan_out: int = 0
    """The most edges to list for one key; 0 for any number."""
    key_bits: int = 64
    questions: list[Question] = field(default_factory=list)
    seeds: list[SeedQuestion] = field(default_factory=list)


@dataclass(frozen=True)
class Reply:
    answers: list[Answer]
    seeds: list[Seeds]
