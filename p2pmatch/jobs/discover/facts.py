"""Questions about keys, the facts that answer them, and both as bytes.

A question carries only the first bits of each key, about a byte. A reply adds check bits for the
keys that fit, by which the asker drops those that it did not mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, locate, spans
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.discover.algorithm.partitions import Edges, Vocabulary

_SPARE_BITS = 6
"""One key in 64 that the other peer does not hold draws a needless reply."""
_CHECK_BITS = 24
PackedFacts: TypeAlias = tuple[bytes, list[str], bool]
"""The rows as bits, the labels that they use, and `Facts.cut`."""


@dataclass(frozen=True, eq=False)
class Wanted:
    """Sorted keys, without their last `shift` bits."""

    heads: Keys
    shift: int = 0

    @classmethod
    def shortened(cls, keys: Keys, held: int) -> "Wanted":
        """For a peer that holds about this many keys."""
        shift = max(64 - held.bit_length() - _SPARE_BITS, _CHECK_BITS)
        return cls(distinct(keys >> np.uint64(shift)), shift)

    def among(self, keys: Keys) -> Ints:
        """The positions of the sorted `keys` that may be meant."""
        low = self.heads << np.uint64(self.shift)
        high = low | np.uint64((1 << self.shift) - 1)
        return spans(keys.searchsorted(low), keys.searchsorted(high, "right"))[1]

    def pack(self) -> bytes:
        writer = BitWriter()
        writer.number(self.shift)
        writer.ascending(self.heads)
        return writer.finish()

    @classmethod
    def unpack(cls, packed: bytes) -> "Wanted":
        reader = BitReader(packed)
        shift = min(reader.number(), 63)
        return cls(reader.ascending(), shift)


@dataclass(frozen=True, eq=False)
class Facts:
    """Rows about keys. Each question says which of the columns it fills, and with what."""

    keys: Keys
    numbers: Ints
    kinds: Ints
    far: Keys
    far_kinds: Ints
    cut: bool = False
    """Whether rows were left out, to stay within the room allowed."""

    @classmethod
    def of(
        cls, keys: Keys, numbers: Ints | Bools | int = 0, kinds: Ints | int = 0, far: Keys | int = 0
    ) -> "Facts":
        count = len(keys)
        filled = np.full(count, numbers, np.int64), np.full(count, kinds, np.int32)
        return cls(keys, *filled, np.full(count, far, np.uint64), np.zeros(count, np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Facts"]) -> "Facts":
        if len(parts) < 2:
            return parts[0] if parts else cls.of(np.empty(0, np.uint64))
        columns: Any = map(np.concatenate, zip(*(part._columns for part in parts), strict=True))
        return replace(cls(*columns), cut=any(part.cut for part in parts))

    def __len__(self) -> int:
        return len(self.keys)

    def where(self, rows: Ints | Bools) -> "Facts":
        return replace(Facts(*(column[rows] for column in self._columns)), cut=self.cut)

    def at_most(self, count: int) -> "Facts":
        if len(self) <= count:
            return self
        rows = np.random.default_rng(0).permutation(len(self))[:count]
        return replace(self.where(rows), cut=True)

    def edges(self) -> Edges:
        """The rows as edges, where the number is 1 for one that runs from `far` to the key."""
        ends = self.keys, self.far
        source, target = np.where(self.numbers > 0, ends[::-1], ends)
        return Edges(source, target, self.kinds)

    def pack(self, wanted: Wanted, vocabulary: Vocabulary) -> PackedFacts:
        rows, writer = self.where(self.keys.argsort(kind="stable")), BitWriter()
        keys, far = distinct(rows.keys), distinct(rows.far)
        kinds = distinct(np.append(rows.kinds, rows.far_kinds))
        writer.ascending(wanted.heads.searchsorted(keys >> np.uint64(wanted.shift)))
        writer.fixed(keys, _CHECK_BITS)
        writer.ascending(keys.searchsorted(rows.keys))
        writer.ascending(far)
        writer.sized(rows.numbers)
        for table, column in ((kinds, rows.kinds), (far, rows.far), (kinds, rows.far_kinds)):
            writer.sized(table.searchsorted(column))
        return writer.finish(), vocabulary.spell(kinds), self.cut

    @classmethod
    def unpack(
        cls, packed: PackedFacts, asked: Keys, wanted: Wanted, vocabulary: Vocabulary
    ) -> "Facts":
        """The facts about the keys `asked`, which `wanted` was shortened from."""
        bits, labels, cut = packed
        reader, check = BitReader(bits), np.uint64(_CHECK_BITS)
        heads = wanted.heads[reader.ascending()]
        told = heads << check | reader.fixed(len(heads), _CHECK_BITS)
        meant = (asked >> np.uint64(wanted.shift)) << check | asked % (np.uint64(1) << check)
        order = meant.argsort()
        places = locate(meant[order], told)[reader.ascending()]
        far, kinds = reader.ascending(), vocabulary.encode(labels)
        numbers = reader.sized(len(places))
        columns: Any = [table[reader.sized(len(places))] for table in (kinds, far, kinds)]
        return replace(cls(asked[order[places]], numbers, *columns), cut=cut).where(places >= 0)

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.keys, self.numbers, self.kinds, self.far, self.far_kinds
