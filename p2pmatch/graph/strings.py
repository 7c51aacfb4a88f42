"""Many strings in two flat arrays, so that they cost no Python objects and can be mapped."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from itertools import chain, pairwise
from typing import Final

import numpy as np

from p2pmatch.arrays import Bools, Bytes, Floats, Ints, Keys, distinct
from p2pmatch.graph.cells import fold, read_numbers, read_times, split_labels

_SIDES: Final = ("left", "right")


@dataclass(frozen=True, eq=False)
class Strings:
    utf8: Bytes
    offsets: Ints

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Strings":
        offsets = np.zeros(len(texts) + 1, np.int64)
        lengths = np.fromiter(map(len, map(str.encode, texts)), np.int64, len(texts))
        lengths.cumsum(out=offsets[1:])
        return cls(np.frombuffer("".join(texts).encode(), np.uint8), offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, position: int) -> str:
        return self.utf8[self.offsets[position] : self.offsets[position + 1]].tobytes().decode()

    def take(self, positions: Ints) -> list[str]:
        view = self.utf8.data
        bounds = self.offsets[positions].tolist(), self.offsets[positions + 1].tolist()
        return [str(view[start:stop], "utf-8") for start, stop in zip(*bounds, strict=True)]

    def tolist(self) -> list[str]:
        blob = self.utf8.tobytes()
        if len(self) and b"\0" not in blob:
            return np.insert(self.utf8, self.offsets[1:-1], 0).tobytes().decode().split("\0")
        return [blob[start:stop].decode() for start, stop in pairwise(self.offsets.tolist())]

    @cached_property
    def numbers(self) -> Floats:
        """Each string as a finite number, or NaN."""
        return read_numbers(self.tolist())

    @cached_property
    def times(self) -> Floats:
        """Each string as seconds since 1970 in UTC, or NaN."""
        return read_times(self.tolist())

    @cached_property
    def is_text(self) -> Bools:
        """Whether each string is neither empty, nor a number, nor a time."""
        text: Bools = np.isnan(self.numbers) & np.isnan(self.times) & (np.diff(self.offsets) > 0)
        return text

    @cached_property
    def kinds(self) -> tuple["Strings", Ints]:
        """Each string as a label: its parts and its whole, and where each string's first is."""
        texts = self.tolist()
        parts = list(map(split_labels, texts))
        parts = [p if len(p) == 1 else [*p, text] for p, text in zip(parts, texts, strict=True)]
        counts = np.fromiter(map(len, parts), np.int64, len(parts))
        return Strings.of(list(chain.from_iterable(parts))), counts.cumsum() - counts

    def folded_keys(self, positions: Ints) -> Keys:
        """Equal for strings that fold to the same. Each is worked out when first asked for."""
        if (keys := self._folded_keys.take(positions)).all():
            return keys
        new = distinct(positions[keys == 0])
        self._folded_keys[new] = keys_of([*map(fold, self.take(new))])
        return self._folded_keys.take(positions)

    @cached_property
    def _folded_keys(self) -> Keys:
        return np.zeros(len(self), np.uint64)

    def equal_to(self, text: str) -> list[int]:
        """The positions of the strings that fold to the same as `text`."""
        hashes, order = self._folded
        wanted = fold(text)
        start, stop = (hashes.searchsorted(hash(wanted), side) for side in _SIDES)
        return [at for at in order[start:stop].tolist() if fold(self[at]) == wanted]

    @cached_property
    def _folded(self) -> tuple[Ints, Ints]:
        hashes = np.fromiter(map(hash, map(fold, self.tolist())), np.int64, len(self))
        order = hashes.argsort()
        return hashes[order], order


def keys_of(ids: Sequence[str]) -> Keys:
    """The 64-bit key by which every peer knows each id."""
    digests = bytearray()
    for text in ids:
        digests += blake2b(text.encode(), digest_size=8).digest()
    return np.frombuffer(digests, "<u8")
