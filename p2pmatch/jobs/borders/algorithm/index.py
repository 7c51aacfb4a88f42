"""What one peer knows of its borders."""

from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import Keys, run_heads
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders.algorithm.mentions import (
    EVERYONE,
    NO_MENTIONS,
    NO_SHARERS,
    Mentions,
    Sharers,
    mentions_in,
)


class IndexedShard(Struct, array_like=True, frozen=True):
    """A shard as it was when an index was made: the start of its digest, and its peers."""

    check: bytes
    peers: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class BorderIndex:
    """One peer's part of an index that several shards made together.

    If this shard's `covered` has a node, and so has that of another shard with an index of the same
    `id`, then `sharers` lists that shard with those roles. It stays true whatever the shards gain
    or lose afterwards, since what they gain is `uncovered`.
    """

    id: int = 0
    """0 for the empty index, which covers nothing."""
    slot: int = 0
    """This shard's position in `shards`. `sharers` names the others in the same way."""
    shards: tuple[IndexedShard, ...] = ()
    covered: Mentions = NO_MENTIONS
    sharers: Sharers = NO_SHARERS
    _uncovered: WeakKeyDictionary[Segment, Mentions] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def shared(self) -> int:
        """How many of the covered nodes another shard mentions."""
        return int(run_heads(self.sharers.keys).sum())

    def uncovered(self, shard: Shard) -> Mentions:
        """The nodes that are new to the shard, or have a new role in it."""
        for segment in shard.segments:
            if segment not in self._uncovered:
                mentions = mentions_in(segment)
                self._uncovered[segment] = mentions.beyond(self.covered) if self.id else mentions
        return Mentions.union([self._uncovered[segment] for segment in shard.segments])

    def sharers_of(self, keys: Keys) -> Sharers:
        """For some sorted keys that the shard mentions."""
        new = keys[self.covered.roles_of(keys) == 0]
        anyone = Sharers.of(EVERYONE, Mentions(new, np.zeros(len(new), np.uint8)))
        return Sharers.union([self.sharers.about(keys), anyone])
