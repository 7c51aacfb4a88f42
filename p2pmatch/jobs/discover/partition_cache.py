"""A peer's partitions, and the notes that it keeps on them from one job to the next."""

from dataclasses import dataclass, field, replace
from math import ceil
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec import msgpack

from p2pmatch.arrays import Keys
from p2pmatch.graph.shard import Increment, Shard
from p2pmatch.jobs.core.group import RESET, GroupMember
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.discover.algorithm import direction
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.partitions import Partition, assign_homes
from p2pmatch.jobs.discover.algorithm.ranking import PackedSummary, PartitionSummary
from p2pmatch.jobs.discover.messages import Inventory
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.network.endpoint import RefusedError, T
from p2pmatch.network.messages import Message, to_plain

_FORMAT = 1
ITEM_BYTES = 1000
"""What mining takes for each node or edge of a partition, with as much again for its border."""
_SURVEY_BYTES = 64
"""What sketching and partitioning take for each node or edge of a whole batch."""
_Key: TypeAlias = tuple[int, bool, int]
"""A partition's *slot* on this peer, whether direction is kept, and the rounds before this one."""


class Claim(Message, frozen=True):
    """The nodes that a partition took for its instances of one motif."""

    packed_keys: bytes
    packed_places: bytes
    """For each of the sorted keys, its instance times the motif's nodes, plus its own node."""

    @classmethod
    def of(cls, table: Keys) -> "Claim":
        keys = table.T.ravel()
        order = keys.argsort()
        return cls(pack_array(keys[order], np.uint64), pack_array(order, np.uint32))

    @property
    def keys(self) -> Keys:
        return unpack_array(self.packed_keys, np.uint64)


class _StoredClaims(NamedTuple):
    digest: bytes
    tables: list[list[tuple[Motif, Claim]]]


class _Traits(NamedTuple):
    size: int
    follows_ids: bool
    """Not read, but part of the stored format."""
    sketch: bytes


@dataclass(eq=False)
class _SplitIncrement:
    increment: Increment
    parts: int
    partitions: list[Partition] = field(default_factory=list)


class PartitionCache:
    """Gives claims only with the summary that they were counted for, or else resets the job."""

    def __init__(self, member: GroupMember, options: DiscoveryOptions) -> None:
        self._member, self._shard, self._options = member, member.worker.shard, options
        self._slots: list[tuple[_SplitIncrement, int]] = []
        self.summaries: dict[_Key, PartitionSummary] = {}
        self._claims: dict[_Key, dict[Motif, Claim]] = {}

    def inventory(self) -> Inventory:
        increments, memory = self._shard.increments, self._member.worker.host.limits.memory
        traits = [self._traits(increment) for increment in increments]
        total = sum(each.size for each in traits)
        self._slots, partitions = [], []
        for increment, (size, _, _) in zip(increments, traits, strict=True):
            asked = ceil(self._options.partitions * size / max(total, 1))
            batch = _SplitIncrement(increment, max(asked, ceil(size * ITEM_BYTES / memory)))
            for part in range(batch.parts):
                self._slots.append((batch, part))
                name = bytes.fromhex(increment.id) + bytes([part, batch.parts - 1])
                partitions.append((name, size // batch.parts))
        wanted = traits if self._options.direction == "auto" else []
        sketch = direction.merged(unpack_array(each.sketch, np.uint64) for each in wanted)
        return Inventory(partitions, pack_array(sketch, np.uint64))

    def partition(self, slot: int) -> Partition:
        batch, part = self._slots[slot]
        if not batch.partitions:
            segment = batch.increment.load()
            homes = assign_homes(segment, batch.parts) if batch.parts > 1 else None
            batch.partitions = [Partition(segment, homes, number) for number in range(batch.parts)]
        return batch.partitions[part]

    def recall(self, directed: bool) -> list[PackedSummary | None]:
        """For each slot its stored summary, if any."""
        recalled: list[PackedSummary | None] = []
        while len(recalled) < len(self._slots):
            batch, _ = self._slots[len(recalled)]
            topic = self._topic(batch, "summaries", directed)
            stored = self._read(batch.increment, topic, list[PackedSummary])
            recalled += stored or [None] * batch.parts
        for slot, packed in enumerate(recalled):
            if packed:
                self.summaries[slot, directed, 0] = PartitionSummary.unpack(packed)
        return recalled

    def begin(self, key: _Key, summary: PartitionSummary) -> None:
        """Keep the summary of a partition that has just been mined, and has counted nothing yet."""
        self.summaries[key], self._claims[key] = summary, {}

    def claims(self, key: _Key) -> dict[Motif, Claim]:
        """One for each motif that the partition has counted."""
        if key not in self._claims:
            self._load_claims(*key[:2])
        return self._claims[key]

    def save(self, key: _Key, *, with_claims: bool) -> None:
        """Store the first round's work on a batch, once its last partition is done."""
        slot, directed, depth = key
        batch, part = self._slots[slot]
        if depth or part + 1 < batch.parts:
            return
        keys = [(each, directed, 0) for each in range(slot - part, slot + 1)]
        if with_claims:
            tables = [list(self.claims(each).items()) for each in keys]
            stored = _StoredClaims(self.summaries[keys[0]].digest, tables)
            self._write(batch.increment, self._topic(batch, "claims", directed), stored)
        summaries = [self.summaries[each].pack() for each in keys]
        self._write(batch.increment, self._topic(batch, "summaries", directed), summaries)

    def _load_claims(self, slot: int, directed: bool) -> None:
        batch, part = self._slots[slot]
        stored = self._read(batch.increment, self._topic(batch, "claims", directed), _StoredClaims)
        digest, tables = stored or _StoredClaims(b"", [[]] * batch.parts)
        for each, table in enumerate(tables, slot - part):
            summary = self.summaries[each, directed, 0]
            claims = dict(table) if digest == summary.digest else {}
            if summary.counted.keys() - claims.keys():
                peer = self._member.endpoint.name
                raise RefusedError(f"{peer} has lost some of its stored counts", RESET)
            self._claims.setdefault((each, directed, 0), claims)

    def _traits(self, increment: Increment) -> _Traits:
        topic = _traits_topic(self._options)
        if traits := self._read(increment, topic, _Traits):
            self._member.require(traits.size * _SURVEY_BYTES, "to partition its graph")
            return traits
        segment = increment.load()
        size = segment.node_count + segment.edge_count
        self._member.require(size * _SURVEY_BYTES, "to partition its graph")
        sketch = direction.sketch(segment, self._options.edge_attribute)
        traits = _Traits(size, False, pack_array(sketch, np.uint64))
        self._write(increment, topic, traits)
        return traits

    def _read(self, increment: Increment, topic: str, kind: type[T]) -> T | None:
        note = self._shard.notes.get(increment.id, topic)
        return msgpack.decode(note, type=kind) if note else None

    def _write(self, increment: Increment, topic: str, content: object) -> None:
        self._shard.notes.put(increment.id, topic, msgpack.encode(to_plain(content)))

    def _topic(self, batch: _SplitIncrement, subject: str, directed: bool) -> str:
        return _topic(self._options, batch.parts, subject, directed)


def unmined_share(shard: Shard, options: DiscoveryOptions) -> float:
    """About how much of the shard has no stored summary."""
    total = sum(segment.node_count + segment.edge_count for segment in shard.segments)
    topics = [
        _topic(options, parts, "summaries", directed)
        for parts in {1, options.partitions}
        for directed in (True, False)
    ]
    mined = 0
    for increment in () if options.fresh else shard.increments:
        traits = shard.notes.get(increment.id, _traits_topic(options))
        if traits and any(shard.notes.get(increment.id, topic) for topic in topics):
            mined += msgpack.decode(traits, type=_Traits).size
    return max(1 - mined / max(total, 1), 0.0)


def _traits_topic(options: DiscoveryOptions) -> str:
    return f"discover {_FORMAT} traits {options.edge_attribute}"


def _topic(options: DiscoveryOptions, parts: int, subject: str, directed: bool) -> str:
    """Names every option on which a summary depends. Stored notes are found by this text."""
    settings = replace(
        options,
        k=options.proposals,
        rounds=1,
        partitions=parts,
        direction="keep" if directed else "ignore",
        fresh=False,
    )
    return f"discover {_FORMAT} {subject} {settings}"
