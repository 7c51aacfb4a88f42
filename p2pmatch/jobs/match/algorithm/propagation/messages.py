"""What one propagator sends another after a step."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import Bytes, Ints, Keys, spans


class Method(Struct, array_like=True, frozen=True):
    """How the propagators work."""

    push: bool = False
    active: float = 1.0
    top_values: float = 1.0
    quantise: float | None = None


@dataclass(frozen=True)
class Runs:
    """Values of one channel, each for `2**order` neighbouring positions in a list of nodes."""

    starts: Ints
    orders: Ints
    levels: Bytes

    @classmethod
    def single(cls, levels: Bytes, chosen: Ints) -> "Runs":
        return cls(chosen, np.zeros(len(chosen), np.int64), levels[chosen])

    def where(self, chosen: Ints) -> "Runs":
        return Runs(self.starts[chosen], self.orders[chosen], self.levels[chosen])

    def spread(self, length: int) -> tuple[Ints, Ints]:
        """Each position covered in a list of this length, as (its run, the position)."""
        stops = self.starts + (1 << self.orders)
        if stops.max(initial=0) > length or (stops - self.starts).sum() > length:
            raise ValueError("a message is about more nodes than were asked for")
        return spans(self.starts, stops)


@dataclass(frozen=True)
class BeliefMessage:
    """Those between two shards arrive in order, since the next waits for an acknowledgement."""

    step: int
    wants: list[Keys]
    """Sorted short keys to append to the sender's lists: of the nodes that it wants to hear of.

    Pulling, there is a list for each query node, of its active candidates. Pushing, there is one,
    of all the nodes that the shard mentions.
    """
    offers: list[Runs]
    """By channel, what the sender itself knows of the nodes that it pulls; positions in `wants`."""
    values: list[Runs]
    """By channel, what has moved since the last message; positions in the receiver's lists."""
