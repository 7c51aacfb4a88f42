"""The leading nodes of every home, merged into one ranking."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.centrality.algorithm.sampling import estimate
from p2pmatch.jobs.centrality.messages import Leaders
from p2pmatch.jobs.centrality.model import Broker
from p2pmatch.jobs.core.packing import unpack_array


@dataclass(frozen=True)
class BrokerRanking:
    leaders: Mapping[int, Leaders] = field(default_factory=dict)
    """Each member's latest reply. A node has one home, so no node is in two."""
    used: int = 0
    total: int | None = None
    nodes: int = 0
    """With an edge: those that a path can touch."""
    scale: float = 1.0

    def after(self, sources: int, leaders: Mapping[int, Leaders]) -> "BrokerRanking":
        return replace(self, leaders={**self.leaders, **leaders}, used=self.used + sources)

    def top(self, k: int | None) -> tuple[Broker, ...]:
        if not self.leaders or self.total is None:
            return ()
        homes = self.leaders.values()
        ids = [name for home in homes for name in home.ids]
        sums, squares = np.hstack([unpack_array(h.totals, float).reshape(2, -1) for h in homes])
        # Ties fall in order of key, as they did at each home.
        best = np.lexsort((keys_of(ids), -sums))[:k]
        found = estimate(sums[best], squares[best], self.used, self.total, self.nodes)
        return tuple(map(Broker, [ids[i] for i in best], *(np.array(found) * self.scale).tolist()))
