"""What a searcher asks the holder of a shard, and what comes back.

Every reply lists what is within budget, and puts a floor under the rest. Replies therefore combine
by minimum, in any order and any number of times.
"""

from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import Bools, Bytes, Floats, Ints, Keys, distinct
from p2pmatch.jobs.borders.algorithm.mentions import Sharers
from p2pmatch.jobs.match.algorithm.details import Details


@dataclass(frozen=True)
class Question:
    """For each data node, the rows or edges of one topic that cost less than its budget."""

    topic: int
    keys: Keys
    """Sorted. Only their first `Request.key_bits` bits count."""
    budgets: Bytes
    by_term: bool = False
    """Rows come with a cost for each term, because another row may have to fill their gaps."""
    windows: Floats | None = None
    """By key, compared attribute and kind, the least and greatest value wanted; see `windows`."""


@dataclass(frozen=True)
class Answer:
    unlisted: Bytes
    """For each key asked, the min-plus product over all that is not listed, as a level."""
    asked: Ints
    """For each item listed, the position in the question that it answers; ascending."""
    near: Keys
    """The whole key of the item's node, which a short key may share with another."""
    far: Keys
    """For edges, the node at the other end; empty for rows and probes."""
    costs: Floats
    details: Details | None = None
    """For the topics that `Pattern.carried` names."""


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


SKIP, LIST, FOLLOW = range(3)
"""What a `Lookahead` does with a link: nothing, list its edges, or also go on from their ends."""


@dataclass(frozen=True)
class Lookahead:
    """How a holder should carry questions on through its own shard."""

    allowances: Bytes
    """For each part, the level that it may cost without using up any of a budget."""
    ends: Bytes
    """For each of `Pattern.ends`."""
    ragged: Bools
    """For each query node, whether its questions are `by_term`."""


@dataclass
class Request:
    share: Share
    fan_out: int = 0
    """The most edges to list for one key; 0 for any number."""
    key_bits: int = 64
    questions: list[Question] = field(default_factory=list)
    seeds: list[SeedQuestion] = field(default_factory=list)
    border_token: int = 0
    """If the holder has this part of a border index, it says who shares the nodes that it names."""
    lookahead: Lookahead | None = None


@dataclass(frozen=True)
class Reply:
    answers: list[Answer]
    seeds: list[Seeds]
    further: list[tuple[Question, Answer]] = field(default_factory=list)
    """What the holder asked itself, in order. Each is about nodes that an earlier answer names."""
    sharers: Sharers | None = None

    def named(self) -> Keys:
        """Every far end and seed, in order of key."""
        answers = (*self.answers, *(answer for _, answer in self.further))
        keys = (*(answer.far for answer in answers), *(page.keys for page in self.seeds))
        return distinct(np.concatenate([np.empty(0, np.uint64), *keys]))
