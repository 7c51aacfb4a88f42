"""Numbers millions of strings in a hash table of flat arrays.

A dict would keep three Python objects a string and wait on memory at each look-up. Here a batch is
looked up at once. A hash only finds a candidate, whose bytes are then compared.
"""

from array import array
from collections.abc import Iterator, Sequence
from random import Random

import numpy as np

from p2pmatch.arrays import Ints
from p2pmatch.graph.packed import Packed

_STEP = 1 << 14
_SLOTS_A_STRING = 3
_FREE = -1
_PERIOD = 1024
_FACTORS = np.frombuffer(Random(0).randbytes(8 * _PERIOD), np.int64)


class Numbering:
    """Equal strings get one number and different strings never do. Numbers run from 0, gapless."""

    def __init__(self) -> None:
        self._slots = np.full(1, _FREE, np.int32)
        self._hashes = array("q")
        self._utf8 = bytearray()
        self._offsets = array("q", [0])
        self._collided: dict[str, int] = {}
        """Strings whose hash an earlier one has. The table leads only to that one."""

    def __len__(self) -> int:
        return len(self._hashes)

    def encode(self, texts: Sequence[str]) -> Ints:
        """The number of each string. New strings get the next free numbers, in no set order."""
        batch = Packed.of(texts)
        if len(batch) <= _STEP:
            return self._encode(batch)
        return np.concatenate([self._encode(batch.take(step)) for step in steps(len(batch))])

    def held(self) -> Packed:
        """The strings by number. This is a view: drop it before encoding more."""
        return Packed(np.frombuffer(self._utf8, np.uint8), np.frombuffer(self._offsets, np.int64))

    def _encode(self, batch: Packed) -> Ints:
        hashes = _hash(batch)
        codes = self._find(hashes)
        new = np.flatnonzero(codes == _FREE)
        if len(new):
            fresh, firsts, inverse = np.unique(hashes[new], return_index=True, return_inverse=True)
            codes[new] = len(self) + inverse
            self._make_room(len(self) + len(fresh))
            self._place(fresh, codes[new[firsts]])
            self._store(batch.take(new[firsts]), fresh)
        for at in self._mismatches(batch, codes):
            if batch[at] not in self._collided:
                self._collided[batch[at]] = len(self)
                self._store(batch.take(np.array([at])), hashes[at : at + 1])
            codes[at] = self._collided[batch[at]]
        return codes

    def _find(self, hashes: Ints) -> Ints:
        known, mask = np.frombuffer(self._hashes, np.int64), len(self._slots) - 1
        codes: Ints = self._slots[hashes & mask]
        probing, distance = np.flatnonzero(codes != _FREE), 0
        while len(probing := probing[known[codes[probing]] != hashes[probing]]):
            distance += 1
            codes[probing] = self._slots[(hashes[probing] + distance) & mask]
            probing = probing[codes[probing] != _FREE]
        return codes

    def _place(self, hashes: Ints, codes: Ints) -> None:
        while len(codes):
            slots = hashes & (len(self._slots) - 1)
            free = self._slots[slots] == _FREE
            self._slots[slots[free]] = codes[free]
            lost = self._slots[slots] != codes
            codes, hashes = codes[lost], hashes[lost] + 1

    def _make_room(self, count: int) -> None:
        if count * _SLOTS_A_STRING > len(self._slots):
            self._slots = np.full(1 << (count * _SLOTS_A_STRING).bit_length(), _FREE, np.int32)
            hashes, collided = np.frombuffer(self._hashes, np.int64), [*self._collided.values()]
            for step in steps(len(self)):
                codes = step[~np.isin(step, collided)] if collided else step
                self._place(hashes[codes], codes)

    def _store(self, batch: Packed, hashes: Ints) -> None:
        self._offsets.frombytes((batch.offsets[1:] + len(self._utf8)).tobytes())
        self._hashes.frombytes(hashes.tobytes())
        self._utf8 += batch.utf8.tobytes()

    def _mismatches(self, batch: Packed, codes: Ints) -> list[int]:
        found = self.held().take(codes)
        if np.array_equal(found.offsets, batch.offsets) and np.array_equal(found.utf8, batch.utf8):
            return []
        return [at for at, text in enumerate(batch) if text != found[at]]


def steps(count: int) -> Iterator[Ints]:
    """The numbers below `count` in runs short enough to keep working arrays small."""
    return (np.arange(start, min(start + _STEP, count)) for start in range(0, count, _STEP))


def _hash(batch: Packed) -> Ints:
    """Each byte times a random factor for its place in the string, summed."""
    starts = batch.offsets[:-1]
    places = np.arange(len(batch.utf8))
    places -= starts.repeat(np.diff(batch.offsets))
    places &= _PERIOD - 1
    terms = _FACTORS.take(places)
    terms *= batch.utf8
    sums: Ints = np.add.reduceat(terms, starts)
    return sums ^ (sums >> 32)
