"""Which shards a searcher need ask about a node.

Its own index covers its own nodes. When another shard names a node, it also says who else mentions
that one. What shards have gained since their index was made comes with the plan. A node of which
none of these speaks may be anywhere, so missing knowledge costs questions and nothing else.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import Bytes, Keys
from p2pmatch.jobs.borders.algorithm.index import BorderIndex
from p2pmatch.jobs.borders.algorithm.mentions import (
    ANY_ROLE,
    EVERYONE,
    NO_SHARERS,
    Mentions,
    Sharers,
)

UNCOVERED_BITS = 32
"""Of the hashes in which a plan names uncovered nodes."""


class BorderPlan(Struct, array_like=True, frozen=True):
    """How far the index that most shards have is still true."""

    index: int
    shifts: list[int | None]
    """Each shard's slot in the index less its number in the job, which is mostly 0; or None."""
    uncovered: list[bytes | None]
    """Each shard's nodes that the index leaves out, packed; None where they are too many."""

    def slot(self, shard: int) -> int | None:
        shift = self.shifts[shard]
        return None if shift is None else shard + shift

    def token(self, shard: int) -> int:
        """Names the part of the index that a shard must have, to be believed; or 0."""
        slot = self.slot(shard)
        return 0 if slot is None else token_of(self.index, slot)


def token_of(index: int, slot: int) -> int:
    return (index + slot) % 2**32 if index else 0


class Borders:
    """Never says that a shard lacks a node, or a role of it, unless that is certain."""

    def __init__(
        self,
        plan: BorderPlan,
        uncovered: Sequence[Mentions | None],
        own: int,
        mentions: Mentions,
        index: BorderIndex,
    ) -> None:
        self.plan, self.own, self._mentions = plan, own, mentions
        self._index = index if plan.token(own) == token_of(index.id, index.slot) else BorderIndex()
        slots = {slot: n for n in range(len(uncovered)) if (slot := plan.slot(n)) is not None}
        # Slots past these belong to shards that have no part in this job.
        self._numbers = np.full(1 << 15, -1, np.int16)
        self._numbers[list(slots)] = list(slots.values())
        self._unknown = [shard for shard, new in enumerate(uncovered) if new is None]
        self._uncovered = Sharers.union(
            [Sharers.of(s, new) for s, new in enumerate(uncovered) if new]
        )
        self._learned = NO_SHARERS

    def learn(self, told: Sequence[tuple[int, Keys, Sharers]]) -> None:
        """From each of some shards: nodes that it mentions, and who else does by its index."""
        tables = [self._learned]
        for shard, keys, sharers in told:
            tables.append(Sharers.of(shard, Mentions(keys, np.full(len(keys), ANY_ROLE, np.uint8))))
            tables.append(sharers.renumbered(self._numbers))
        self._learned = Sharers.union(tables)

    def roles(self, keys: Keys) -> Bytes:
        """A row for each shard, with every role that it may give each of these nodes."""
        roles = np.zeros((len(self.plan.shifts), len(keys)), np.uint8)
        known = self._index.covered.roles_of(keys) > 0
        known[self._learned.entries(keys)[0]] = True
        places = np.arange(len(keys), dtype=np.uint64)
        for table in (
            self._index.sharers.about(keys, names=places).renumbered(self._numbers),
            self._learned.about(keys, names=places),
            self._uncovered.about(keys, UNCOVERED_BITS, names=places),
        ):
            known[table.keys[table.shards == EVERYONE]] = False
            np.bitwise_or.at(roles, (table.shards, table.keys), table.roles)
        roles[:, ~known] = roles[self._unknown] = ANY_ROLE
        roles[self.own] = self._mentions.roles_of(keys)
        return roles
