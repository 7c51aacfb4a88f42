"""Questions about keys, the facts that answer them, and both as bytes.

A question carries only the first bits of each key, about a byte. A reply adds check bits for the
keys that fit, by which the asker drops those that it did not mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, locate, spans
from p2pmatch.mining.subdue.pieces import Vocabulary
from p2pmatch.protocol.packing import BitReader, BitWriter

_SPARE_BITS = 6
"""One key in 64 that the other peer does not hold draws a needless reply."""
_CHECK_BITS = 24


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
    """Rows about keys. Each kind of question says what a row's number, kind and far key are."""

    keys: Keys
    numbers: Ints
    kinds: Ints
    far: Keys
    cut: bool = False
    """Whether rows were left out, to stay within the room allowed."""

    @classmethod
    def of(
        cls,
        keys: Keys,
        numbers: Ints | Bools | int = 0,
        kinds: Ints | int = 0,
        far: Keys | int = 0,
        cut: bool = False,
    ) -> "Facts":
        count = len(keys)
        filled = np.full(count, numbers, np.int64), np.full(count, kinds, np.int32)
        return cls(keys, *filled, np.full(count, far, np.uint64), cut)

    @classmethod
    def joined(cls, parts: Sequence["Facts"]) -> "Facts":
        if len(parts) < 2:
            return parts[0] if parts else cls.of(np.empty(0, np.uint64))
        fields = ((part.keys, part.numbers, part.kinds, part.far) for part in parts)
        keys, numbers, kinds, far = map(np.concatenate, zip(*fields, strict=True))
        return cls(keys, numbers, kinds, far, any(part.cut for part in parts))

    def where(self, rows: Ints | Bools) -> "Facts":
        return Facts(
            self.keys[rows], self.numbers[rows], self.kinds[rows], self.far[rows], self.cut
        )

    def pack(self, wanted: Wanted, vocabulary: Vocabulary) -> Any:
        rows, writer = self.where(self.keys.argsort(kind="stable")), BitWriter()
        keys, kinds, far = distinct(rows.keys), distinct(rows.kinds), distinct(rows.far)
        writer.ascending(wanted.heads.searchsorted(keys >> np.uint64(wanted.shift)))
        writer.fixed(keys, _CHECK_BITS)
        writer.ascending(keys.searchsorted(rows.keys))
        writer.sized(rows.numbers)
        writer.sized(kinds.searchsorted(rows.kinds))
        writer.ascending(far)
        writer.sized(far.searchsorted(rows.far))
        return [writer.finish(), vocabulary.spell(kinds), self.cut]

    @classmethod
    def unpack(cls, packed: Any, asked: Keys, wanted: Wanted, vocabulary: Vocabulary) -> "Facts":
        """The facts about the keys `asked`, which `wanted` was shortened from."""
        bits, labels, cut = packed
        reader, check = BitReader(bits), np.uint64(_CHECK_BITS)
        heads = wanted.heads[reader.ascending()]
        told = heads << check | reader.fixed(len(heads), _CHECK_BITS)
        meant = (asked >> np.uint64(wanted.shift)) << check | asked % (np.uint64(1) << check)
        order = meant.argsort()
        places = locate(meant[order], told)[reader.ascending()]
        numbers, kinds = reader.sized(len(places)), reader.sized(len(places))
        far = reader.ascending()[reader.sized(len(places))]
        facts = cls(asked[order[places]], numbers, vocabulary.encode(labels)[kinds], far, cut)
        return facts.where(places >= 0)
