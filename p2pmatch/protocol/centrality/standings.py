"""The leading nodes of every home, merged into one ranking."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from p2pmatch.graph.strings import Strings
from p2pmatch.mining.betweenness.sampling import estimate
from p2pmatch.protocol.centrality.model import Broker
from p2pmatch.protocol.centrality.parcels import unpack


@dataclass(frozen=True)
class Standings:
    leaders: Mapping[int, bytes] = field(default_factory=dict)
    """Each seat's latest reply. A node has one home, so no node is in two."""
    used: int = 0
    total: int | None = None
    nodes: int = 0
    """With an edge: those that a path can touch."""
    scale: float = 1.0

    def top(self, k: int | None) -> tuple[Broker, ...]:
        if not self.leaders or self.total is None:
            return ()
        columns = zip(*map(unpack, self.leaders.values()), strict=True)
        keys, sums, squares, utf8, lengths = map(np.concatenate, columns)
        ids = Strings(utf8.astype(np.uint8), np.append(0, lengths.cumsum(dtype=np.int64)))
        best = np.lexsort((keys, -sums))[:k]
        found = estimate(sums[best], squares[best], self.used, self.total, self.nodes)
        figures = np.array([found.value, found.standard_error, found.low, found.high]) * self.scale
        return tuple(map(Broker, ids.take(best), *figures.tolist()))
