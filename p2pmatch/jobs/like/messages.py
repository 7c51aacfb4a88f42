"""What the originator and the peers say to each other in a `like` job."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Ints
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.like.algorithm.tallies import Clock
from p2pmatch.jobs.like.algorithm.transactions import Columns

LOST = "shard-lost"
"""The code of a refusal whose reason is the hex check of a shard that the peer cannot reach."""


class Recipe(NamedTuple):
    """What features are built from. It goes with every request, so a restart needs no set-up."""

    digest: bytes
    """Of all the shards together."""
    columns: Columns
    period: tuple[float, float]
    clock: Clock
    shards: Any
    """A packed client, in order of digest, so that every query numbers the shards alike."""

    @classmethod
    def unpack(cls, packed: Any) -> "Recipe":
        digest, columns, (start, until), clock, shards = packed
        return cls(digest, Columns(*columns), (start, until), Clock(*clock), shards)

    def pack(self) -> Any:
        return [self.digest, list(self.columns), list(self.period), list(self.clock), self.shards]

    @property
    def name(self) -> tuple[bytes, Columns, tuple[float, float]]:
        """Equal for recipes that give equal features."""
        return self.digest, self.columns, self.period

    def seat_of(self, digest: bytes) -> int | None:
        seats = (seat for seat, (check, _) in enumerate(self.shards) if digest.startswith(check))
        return next(seats, None)


def pack_parcel(arrays: Sequence[NDArray[Any]]) -> bytes:
    """Arrays of whole numbers from 0, each either ascending or small."""
    writer = BitWriter()
    writer.number(len(arrays))
    for array in arrays:
        ascending = bool((array[1:] >= array[:-1]).all())
        writer.number(int(ascending))
        writer.ascending(array if ascending else array.cumsum())
    return writer.finish()


def unpack_parcel(packed: bytes) -> list[Ints]:
    """As signed numbers; view keys as unsigned again."""
    reader, arrays = BitReader(packed), []
    for _ in range(reader.number()):
        ascending, array = reader.number(), reader.ascending().view(np.int64)
        arrays.append(array if ascending else np.diff(array, prepend=0))
    return arrays
