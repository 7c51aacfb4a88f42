"""Many strings in two flat arrays, so that they cost no Python objects and can be mapped."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import pairwise

import numpy as np

from p2pmatch.arrays import Bytes, Ints, Keys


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
        return [blob[start:stop].decode() for start, stop in pairwise(self.offsets.tolist())]


def keys_of(ids: Sequence[str]) -> Keys:
    """The 64-bit key by which every peer knows each id."""
    digests = bytearray()
    for text in ids:
        digests += blake2b(text.encode(), digest_size=8).digest()
    return np.frombuffer(digests, "<u8")
