"""A peer's pieces, and the notes that it keeps on them from one job to the next."""

from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import msgpack
import numpy as np

from p2pmatch.arrays import Ints, Keys
from p2pmatch.graph.increments import Increment
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.group import RESET
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.discover.algorithm import direction
from p2pmatch.jobs.discover.algorithm.partitions import Piece, partition
from p2pmatch.jobs.discover.algorithm.ranking import Summary
from p2pmatch.jobs.discover.algorithm.shape import Shape
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.network.endpoint import RefusedError

_FORMAT = 1
ITEM_BYTES = 1000
"""What mining takes for each node or edge of a piece, with as much again for its border."""
_SURVEY_BYTES = 64
"""What sketching and partitioning take for each node or edge of a whole batch."""


@dataclass(frozen=True, eq=False)
class Claim:
    """The nodes that a piece took for its instances of one shape."""

    keys: Keys
    places: Ints
    """For each of the sorted keys, its instance times the shape's nodes, plus its own node."""

    @classmethod
    def of(cls, table: Keys) -> "Claim":
        keys = table.T.ravel()
        order = keys.argsort()
        return cls(keys[order], order.astype(np.uint32))

    def pack(self) -> Any:
        return [pack_array(self.keys, np.uint64), pack_array(self.places, np.uint32)]

    @classmethod
    def unpack(cls, packed: Any) -> "Claim":
        return cls(unpack_array(packed[0], np.uint64), unpack_array(packed[1], np.uint32))


@dataclass(eq=False)
class _Batch:
    increment: Increment
    parts: int
    pieces: list[Piece] = field(default_factory=list)


class PartitionCache:
    """Pieces are known by their *slot* here. A *context* is the direction and the round."""

    def __init__(self, shard: Shard, options: DiscoveryOptions, memory: int, peer: str) -> None:
        self._shard, self._options, self._memory, self._peer = shard, options, memory, peer
        self._slots: list[tuple[_Batch, int]] = []
        self._summaries: dict[tuple[int, bool, int], Summary] = {}
        self._claims: dict[tuple[int, bool, int], dict[Shape, Claim]] = {}

    def survey(self) -> Any:
        """The name and size of each piece, and what is known of direction."""
        increments = self._shard.increments
        traits = [self._traits(increment) for increment in increments]
        total = sum(size for size, _, _ in traits)
        self._slots, pieces = [], []
        for increment, (size, _, _) in zip(increments, traits, strict=True):
            asked = ceil(self._options.partitions * size / max(total, 1))
            batch = _Batch(increment, max(asked, ceil(size * ITEM_BYTES / self._memory)))
            for part in range(batch.parts):
                self._slots.append((batch, part))
                name = bytes.fromhex(increment.id) + bytes([part, batch.parts - 1])
                pieces.append([name, size // batch.parts])
        wanted = traits if self._options.direction == "auto" else []
        sketch = direction.merged(unpack_array(prints, np.uint64) for _, _, prints in wanted)
        return [pieces, all(ordered for _, ordered, _ in traits), pack_array(sketch, np.uint64)]

    def piece(self, slot: int) -> Piece:
        batch, part = self._slots[slot]
        if not batch.pieces:
            segment = batch.increment.load()
            homes = partition(segment, batch.parts) if batch.parts > 1 else None
            batch.pieces = [Piece(segment, homes, number) for number in range(batch.parts)]
        return batch.pieces[part]

    def recall(self, directed: bool) -> list[Any]:
        """For each slot its stored summary, packed, or None."""
        recalled: list[Any] = []
        while len(recalled) < len(self._slots):
            batch, _ = self._slots[len(recalled)]
            recalled += self._read(batch, "summaries", directed) or [None] * batch.parts
        for slot, packed in enumerate(recalled):
            if packed:
                self._summaries[slot, directed, 0] = Summary.unpack(packed)
        return recalled

    def summary(self, slot: int, directed: bool, depth: int) -> Summary:
        return self._summaries[slot, directed, depth]

    def begin(self, slot: int, directed: bool, depth: int, summary: Summary) -> None:
        """Keep the summary of a piece that has just been mined, and has counted nothing yet."""
        self._summaries[slot, directed, depth] = summary
        self._claims[slot, directed, depth] = {}

    def claims(self, slot: int, directed: bool, depth: int) -> dict[Shape, Claim]:
        """One for each shape that the piece has counted."""
        if (slot, directed, depth) not in self._claims:
            self._load_claims(slot, directed)
        return self._claims[slot, directed, depth]

    def save(self, slot: int, directed: bool, *, with_claims: bool) -> None:
        """Store the first round's work on a batch, once its last piece is done."""
        batch, part = self._slots[slot]
        slots = range(slot - part, slot + 1)
        if part + 1 < batch.parts:
            return
        summaries = [self._summaries[each, directed, 0] for each in slots]
        if with_claims:
            tables = [self.claims(each, directed, 0).items() for each in slots]
            packed = [[[shape.pack(), claim.pack()] for shape, claim in t] for t in tables]
            self._write(batch, "claims", directed, [summaries[0].seal, packed])
        self._write(batch, "summaries", directed, [summary.pack() for summary in summaries])

    def _load_claims(self, slot: int, directed: bool) -> None:
        batch, part = self._slots[slot]
        stored: Any = self._read(batch, "claims", directed) or (None, [()] * batch.parts)
        seal, tables = stored
        for each, table in enumerate(tables, slot - part):
            summary = self._summaries[each, directed, 0]
            claims = {Shape.unpack(s): Claim.unpack(c) for s, c in table if seal == summary.seal}
            if summary.counted.keys() - claims.keys():
                raise RefusedError(f"{self._peer} has lost some of its stored counts", RESET)
            self._claims.setdefault((each, directed, 0), claims)

    def _traits(self, increment: Increment) -> Any:
        topic = f"discover {_FORMAT} traits {self._options.edge_attribute}"
        if note := self._shard.notes.get(increment.id, topic):
            traits = msgpack.unpackb(note)
            self._require(traits[0])
            return traits
        segment = increment.load()
        size = segment.node_count + segment.edge_count
        self._require(size)
        sketch = direction.sketch(segment, self._options.edge_attribute)
        traits = [size, direction.follows_ids(segment), pack_array(sketch, np.uint64)]
        self._shard.notes.put(increment.id, topic, msgpack.packb(traits))
        return traits

    def _require(self, size: int) -> None:
        if size * _SURVEY_BYTES > self._memory:
            raise RefusedError(
                f"{self._peer} needs {size * _SURVEY_BYTES / 1e6:.1f} MB to partition its graph, "
                f"but allows a job {self._memory / 1e6:.1f} MB; raise its --max-query-memory"
            )

    def _read(self, batch: _Batch, subject: str, directed: bool) -> Any:
        note = self._shard.notes.get(batch.increment.id, self._topic(batch, subject, directed))
        return note and msgpack.unpackb(note)

    def _write(self, batch: _Batch, subject: str, directed: bool, content: Any) -> None:
        topic = self._topic(batch, subject, directed)
        self._shard.notes.put(batch.increment.id, topic, msgpack.packb(content))

    def _topic(self, batch: _Batch, subject: str, directed: bool) -> str:
        """Names every option on which a summary depends."""
        options = self._options
        settings = replace(
            options,
            k=options.proposals,
            rounds=1,
            partitions=batch.parts,
            direction="keep" if directed else "ignore",
            fresh=False,
        )
        return f"discover {_FORMAT} {subject} {settings}"
