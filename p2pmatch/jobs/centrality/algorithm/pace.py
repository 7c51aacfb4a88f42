"""How many sources to take at a time, and what the rest of a run will send."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

# The first round is small, so that the forecast comes before the traffic that it foretells.
_TRIAL = 32
# Narrower products waste the processor, and wider ones leave its cache.
_BATCH = 32
_BATCH_CELLS = 1 << 22
# From this many levels on, the cost of a level matters more than the cache.
_DEEP = 48
# Edges times sources in a round: a fraction of a second, so that progress moves.
_ROUND_WORK = 1 << 26
# Cells that cross a border in a round: some megabytes, for the same reason.
_ROUND_CELLS = 1 << 22
# Fewer sources in a round would mostly pay for round trips.
_NARROWEST = 8
# What a message costs beside its frontier: encryption, headers and the request itself.
_MESSAGE_BYTES = 60


class MemberLoad(NamedTuple):
    """One member's part of the graph, and its means."""

    own: int
    size: int
    edges: int
    shown: int
    """Copies of its nodes at other members."""
    room: int
    """Sources that fit into its memory at once."""
    cores: int


@dataclass(frozen=True)
class Pace:
    batch: int
    """Sources in one product, a power of two. All members must cut a round alike."""
    width: int
    """Sources in this round."""
    widest: int

    @classmethod
    def first(cls, loads: Sequence[MemberLoad]) -> "Pace":
        batch, widest = _limits(loads, _BATCH)
        shared = any(load.shown for load in loads)
        width = _TRIAL if shared else batch * max(load.cores for load in loads)
        return cls(batch, min(width, widest), widest)

    def after(self, loads: Sequence[MemberLoad], depth: int) -> "Pace":
        """The next round, once the graph is known to have this many levels."""
        batch, widest = _limits(loads, _BATCH_CELLS if depth >= _DEEP else _BATCH)
        return replace(self, batch=batch, widest=widest)._widened()

    def rounds(self, sources: int) -> int:
        """How many rounds these sources take, beginning with this one."""
        if sources <= self.width or self.width == self.widest:
            return -(-sources // self.width)
        return 1 + self._widened().rounds(sources - self.width)

    def _widened(self) -> "Pace":
        return replace(self, width=min(4 * self.width, self.widest))


def _limits(loads: Sequence[MemberLoad], batch: int) -> tuple[int, int]:
    """The largest batch up to the given one, and the widest round of such batches."""
    size = max(load.size for load in loads)
    cores = max(load.cores for load in loads)
    allowed = min(load.room for load in loads)
    if shown := sum(load.shown for load in loads):
        allowed = min(allowed, max(_ROUND_CELLS // shown, _NARROWEST))
    batch = max(min(batch, _BATCH_CELLS // size, allowed // cores), 1)
    batch = 1 << batch.bit_length() - 1
    work = max(load.edges + load.size for load in loads)
    wanted = max(_ROUND_WORK // work // (batch * cores), 1) * batch * cores
    return batch, min(wanted, allowed // batch * batch)


def forecast(sent: int, messages: int, sources: tuple[int, int], rounds: tuple[int, int]) -> int:
    """The bytes still to send, given those so far. `sources` and `rounds` are (done, left).

    Frontiers grow with the sources, and the messages around them with the rounds.
    """
    framing = min(_MESSAGE_BYTES * messages, sent)
    return round((sent - framing) * sources[1] / sources[0] + framing * rounds[1] / rounds[0])
