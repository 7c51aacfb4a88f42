"""The steps of a centrality job, and what its members swap. Keys travel as raw arrays."""

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.centrality.algorithm.home_graph import HomedEdges
from p2pmatch.jobs.centrality.algorithm.pace import MemberLoad
from p2pmatch.jobs.core import packing
from p2pmatch.jobs.core.group import Step
from p2pmatch.jobs.core.messages import JobKind
from p2pmatch.network.messages import Message, Operation

# Whole numbers below this are exact in a float, and so are their running sums.
_EXACT_INTEGERS = 2.0**53


class LayOut(Message, frozen=True):
    undirected: bool
    reverse: bool
    given: bytes | None
    """The keys of the sources that the user named."""
    samples: int | None
    seed: int


class LaidOut(Message, frozen=True):
    load: MemberLoad
    starts: int
    """How many sources of an exact run live here."""
    sampled: bytes
    known: bytes
    """The given keys that live here, with an edge or not."""


class WalkFrom(Message, frozen=True):
    sources: bytes
    batch: int
    walkers: list[int]
    k: int | None


class Leaders(Message, frozen=True):
    """A member's `k` best nodes over all rounds so far."""

    depth: int
    ids: list[str]
    totals: bytes
    """A row of sums and a row of sums of squares."""


class Pull(Message, frozen=True):
    turn: int
    member: int
    offset: int


CENTRALITY = JobKind[None, None]("centrality")
LAY_OUT = Step[LayOut, LaidOut]("lay out", 0)
ROUND = Step[WalkFrom, Leaders]("round", 1)
PULL = Operation[Pull, tuple[bytes, bool]]("pull", 2)
"""The reply is one page of a payload, and whether it is the last."""


class Degrees(Message, frozen=True):
    keys: bytes
    counts: bytes


class PackedEdges(Message, frozen=True):
    keys: bytes
    homes: bytes
    pairs: bytes

    @classmethod
    def of(cls, edges: HomedEdges) -> "PackedEdges":
        """The edges must be in order."""
        pairs = edges.source.astype(np.int64) * len(edges.keys) + edges.target
        keys = packing.pack_array(edges.keys, np.uint64)
        return cls(keys, packing.pack_counts(edges.homes), packing.pack_ascending(pairs))

    def unpack(self) -> HomedEdges:
        keys, homes = packing.unpack_array(self.keys, np.uint64), packing.unpack_counts(self.homes)
        source, target = np.divmod(packing.unpack_ascending(self.pairs), len(keys))
        return HomedEdges(keys, homes, source.astype(np.int32), target.astype(np.int32))


class CellValues(Message, frozen=True):
    """A number above 0 for each of some cells. These are nearly all the traffic, so bits count."""

    cells: bytes
    counts: bytes
    floats: bytes

    @classmethod
    def of(cls, cells: Ints, values: Floats, *, whole: bool) -> "CellValues":
        packed = packing.pack_ascending(cells)
        if whole and values.max() * len(values) < _EXACT_INTEGERS:
            return cls(packed, packing.pack_counts(values.astype(np.int64) - 1), b"")
        return cls(packed, b"", packing.pack_array(values, np.float64))

    def unpack(self) -> tuple[Ints, Floats]:
        cells = packing.unpack_ascending(self.cells)
        if self.counts:
            return cells, (packing.unpack_counts(self.counts) + 1).astype(np.float64)
        return cells, packing.unpack_array(self.floats, np.float64)
