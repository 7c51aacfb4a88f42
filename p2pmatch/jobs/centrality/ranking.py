"""The leading nodes of every home, merged into one ranking."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.centrality.algorithm.sampling import estimate
from p2pmatch.jobs.centrality.codec import bundle, unbundle
from p2pmatch.jobs.centrality.model import Broker
from p2pmatch.jobs.core.packing import pack_array, unpack_array


def pack_leaders(ids: Sequence[str], totals: Floats) -> bytes:
    """`totals` has a row of sums and a row of sums of squares."""
    return bundle([pack_array(totals, np.float64), *map(str.encode, ids)])


def _unpack_leaders(parcels: Iterable[bytes]) -> tuple[list[str], Floats]:
    ids: list[str] = []
    totals = []
    for figures, *names in map(unbundle, parcels):
        ids += map(bytes.decode, names)
        totals.append(unpack_array(figures, np.float64).reshape(2, -1))
    return ids, np.hstack(totals)


@dataclass(frozen=True)
class Standings:
    leaders: Mapping[int, bytes] = field(default_factory=dict)
    """Each seat's latest reply. A node has one home, so no node is in two."""
    used: int = 0
    total: int | None = None
    nodes: int = 0
    """With an edge: those that a path can touch."""
    scale: float = 1.0

    def after(self, sources: int, leaders: Mapping[int, bytes]) -> "Standings":
        return replace(self, leaders={**self.leaders, **leaders}, used=self.used + sources)

    def top(self, k: int | None) -> tuple[Broker, ...]:
        if not self.leaders or self.total is None:
            return ()
        ids, (sums, squares) = _unpack_leaders(self.leaders.values())
        # Ties fall in order of key, as they did at each home.
        best = np.lexsort((keys_of(ids), -sums))[:k]
        found = estimate(sums[best], squares[best], self.used, self.total, self.nodes)
        figures = np.array([found.value, found.standard_error, found.low, found.high]) * self.scale
        return tuple(map(Broker, [ids[i] for i in best], *figures.tolist()))
