"""Which nodes a shard mentions, and in which roles."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from p2pmatch.arrays import Bools, Bytes, Ints, Keys, locate, run_heads, shortened, spans
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard

ROW, SOURCE, TARGET = 1, 2, 4
"""A shard has a row of the node, an edge from it, an edge to it. Roles combine as bits."""
ANY_ROLE = ROW | SOURCE | TARGET
ROLE_BITS = 3
EVERYONE = -1
"""In place of a shard, for a node that any shard may mention."""


@dataclass(frozen=True)
class Mentions:
    keys: Keys
    """Sorted and distinct. A short hash is a key whose last bits are 0."""
    roles: Bytes

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def union(cls, parts: Sequence["Mentions"]) -> "Mentions":
        if len(parts) == 1:
            return parts[0]
        keys = np.concatenate([NO_MENTIONS.keys, *(part.keys for part in parts)])
        roles = np.concatenate([NO_MENTIONS.roles, *(part.roles for part in parts)])
        order = keys.argsort(kind="stable")
        return _merged(keys[order], roles[order])

    def where(self, chosen: Ints | Bools | slice) -> "Mentions":
        return Mentions(self.keys[chosen], self.roles[chosen])

    def roles_of(self, keys: Keys) -> Bytes:
        """0 for a key that is not mentioned."""
        found = locate(self.keys, keys)
        roles = np.zeros(len(keys), np.uint8)
        roles[found >= 0] = self.roles[found[found >= 0]]
        return roles

    def beyond(self, other: "Mentions") -> "Mentions":
        """Those with a role that they do not have in `other`."""
        return self.where(self.roles & ~other.roles_of(self.keys) != 0)

    def hashed(self, bits: int) -> "Mentions":
        return _merged(shortened(self.keys, bits), self.roles)


NO_MENTIONS = Mentions(np.empty(0, np.uint64), np.empty(0, np.uint8))
_of_segments: WeakKeyDictionary[Segment, Mentions] = WeakKeyDictionary()
_of_shards: WeakKeyDictionary[Shard, Mentions] = WeakKeyDictionary()


def mentions_in(segment: Segment) -> Mentions:
    if segment not in _of_segments:
        starts = {ROW: segment.row_starts, SOURCE: segment.out_starts, TARGET: segment.in_starts}
        roles = np.zeros(segment.node_count, np.uint8)
        for role, each in starts.items():
            roles[each[1:] > each[:-1]] |= role
        _of_segments[segment] = Mentions(segment.keys, roles)
    return _of_segments[segment]


def mentions_of(shard: Shard) -> Mentions:
    if shard not in _of_shards:
        _of_shards[shard] = Mentions.union(list(map(mentions_in, shard.segments)))
    return _of_shards[shard]


def _merged(keys: Keys, roles: Bytes) -> Mentions:
    firsts = np.flatnonzero(run_heads(keys))
    return Mentions(keys[firsts], np.bitwise_or.reduceat(roles, firsts))


@dataclass(frozen=True)
class Sharers:
    """Who mentions some nodes: an entry for each node and shard, in order of key."""

    keys: Keys
    shards: Ints
    roles: Bytes

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def of(cls, shard: int, mentions: Mentions) -> "Sharers":
        return cls(mentions.keys, np.full(len(mentions), shard, np.int16), mentions.roles)

    @classmethod
    def union(cls, parts: Sequence["Sharers"]) -> "Sharers":
        columns = zip(*((p.keys, p.shards, p.roles) for p in (NO_SHARERS, *parts)), strict=True)
        joined = cls(*map(np.concatenate, columns))
        return joined.where(joined.keys.argsort(kind="stable"))

    def where(self, chosen: Ints | Bools) -> "Sharers":
        return Sharers(self.keys[chosen], self.shards[chosen], self.roles[chosen])

    def entries(self, keys: Keys) -> tuple[Ints, Ints]:
        """For each entry about one of these keys: the key's position, and the entry's."""
        return spans(self.keys.searchsorted(keys), self.keys.searchsorted(keys, "right"))

    def about(self, keys: Keys, bits: int = 64, names: Keys | None = None) -> "Sharers":
        """The entries of these keys, in their order, where this table has hashes of so many bits.

        With `names`, each key's name takes its place.
        """
        owners, entries = self.entries(shortened(keys, bits))
        named = (keys if names is None else names)[owners]
        return Sharers(named, self.shards[entries], self.roles[entries])

    def renumbered(self, numbers: Ints) -> "Sharers":
        """Shard n becomes `numbers[n]`, or is left out where that is negative."""
        known = self.shards != EVERYONE
        shards = np.full(len(self), EVERYONE, np.int16)
        shards[known] = numbers[self.shards[known]]
        return Sharers(self.keys, shards, self.roles).where(~known | (shards >= 0))


NO_SHARERS = Sharers(NO_MENTIONS.keys, np.empty(0, np.int16), NO_MENTIONS.roles)
