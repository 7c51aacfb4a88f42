"""Serves a link with `max_hops` from the edges heard so far, without storing the pairs it joins.

Pairs grow with the square of the nodes. Floors and beliefs need only a min-plus product, which runs
hop by hop over the edges. The join asks for the pairs of a few starts at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats, Ints, blocks, distinct, group_starts, locate, spans
from p2pmatch.jobs.match.algorithm.minplus import NO_ARCS, Arcs, cheapest_of_each, pair_codes

_DENSE_UP_TO = 8
"""Slots for each path tried, up to which a table of all pairs is quicker than sorting."""
_TRACED_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class _Front:
    """Paths by their start, as a position among those asked for, and their last node."""

    origins: Ints
    nodes: Ints
    costs: Floats

    def where(self, chosen: Ints) -> "_Front":
        return _Front(self.origins[chosen], self.nodes[chosen], self.costs[chosen])


@dataclass(frozen=True)
class PathEdges:
    """Edges among `size` numbered nodes, the last of which stands for any node without one."""

    arcs: Arcs
    size: int
    hops: int

    @cached_property
    def _lists(self) -> dict[int, tuple[Ints, Ints, Floats]]:
        return {}

    def cheapest(self, side: int, ends: Floats) -> Floats:
        """For each node at `side`, its cheapest path plus what `ends` gives for the other end."""
        best = np.full(self.size, np.inf)
        for _ in range(self.hops):
            before = best
            best = self.arcs.product(side, np.minimum(ends, best + 1), best.copy())
            if np.array_equal(before, best):
                break
        return best

    def effort(self, side: int) -> Ints:
        """For each node, at least as many edges as `spread` tries from it."""
        near, far = self.arcs.ends[side], self.arcs.ends[1 - side]
        walks, total = np.ones(self.size), np.zeros(self.size)
        for _ in range(self.hops):
            walks = np.minimum(np.bincount(near, walks[far], self.size), len(near))
            total += walks
        return total.astype(np.int64)

    def spread(self, side: int, starts: Ints, bound: float) -> tuple[Ints, Ints, Floats]:
        """The cheapest path under `bound` for each start (by position) and each node it reaches."""
        layers = list(self._layers(side, starts, bound))
        pairs, costs = cheapest_of_each(
            np.concatenate([pair_codes(layer.origins, layer.nodes) for layer in layers]),
            np.concatenate([layer.costs for layer in layers]),
        )
        return pairs >> 32, pairs & 0xFFFFFFFF, costs

    def bridges(self, sources: Ints, targets: Ints) -> Ints:
        """The nodes within each pair's cheapest path, from the source on; -1 for none."""
        efforts = [self.effort(side) for side in (0, 1)]
        side = int(efforts[1][distinct(targets)].sum() < efforts[0][distinct(sources)].sum())
        near, far = (targets, sources) if side else (sources, targets)
        via = np.full((len(near), self.hops - 1), -1)
        starts, origins = np.unique(near, return_inverse=True)
        order, firsts = origins.argsort(), group_starts(origins, len(starts))
        for block in blocks(efforts[side][starts], _TRACED_AT_ONCE):
            rows = order[firsts[block.start] : firsts[block.stop]]
            layers = list(self._layers(side, starts[block], np.inf))
            via[rows] = self._trace(side, layers, origins[rows] - block.start, far[rows])
        return via[:, ::-1] if side else via

    def _trace(self, side: int, layers: Sequence[_Front], origins: Ints, nodes: Ints) -> Ints:
        via = np.full((len(nodes), self.hops - 1), -1)
        for hop in range(len(layers) - 1, 0, -1):
            # The last layer that holds a pair has its cheapest path, which came by the one before.
            layer, before = layers[hop], layers[hop - 1]
            pairs = pair_codes(layer.origins, layer.nodes)
            found = locate(pairs, pair_codes(origins, nodes))
            if not len(rows := np.flatnonzero(found >= 0)):
                continue
            wanted = np.zeros(self.size, np.bool_)
            wanted[nodes[rows]] = True
            paths, tried = self._extend(side, replace(before, costs=before.costs + 1))
            best = np.flatnonzero(wanted[tried.nodes])
            places = locate(pairs, pair_codes(tried.origins[best], tried.nodes[best]))
            cheapest = (places >= 0) & (layer.costs[places] == tried.costs[best])
            previous = np.empty(len(pairs), np.intp)
            previous[places[cheapest]] = before.nodes[paths[best[cheapest]]]
            via[rows, hop - 1] = nodes[rows] = previous[found[rows]]
        return via

    def _layers(self, side: int, starts: Ints, bound: float) -> Iterator[_Front]:
        """For each hop, in order of pair, the paths that are cheaper than any shorter one."""
        front = _Front(np.arange(len(starts)), starts, np.zeros(len(starts)))
        known: tuple[Ints, Floats] = np.empty(0, np.int64), np.empty(0)
        for hop in range(self.hops):
            tried = self._extend(side, front)[1]
            pairs: Ints = tried.origins * self.size + tried.nodes
            costs = tried.costs
            if len(starts) * self.size <= _DENSE_UP_TO * len(pairs):
                table = np.full(len(starts) * self.size, bound)
                np.minimum.at(table, pairs, costs)
                table[known[0][known[1] <= table[known[0]]]] = bound
                pairs = np.flatnonzero(table < bound)
                costs = table[pairs]
            else:
                pairs, costs = cheapest_of_each(pairs, costs)
                better = costs < np.append(known[1], bound)[locate(known[0], pairs)]
                pairs, costs = pairs[better], costs[better]
            front = _Front(*np.divmod(pairs, self.size), costs)
            yield front
            front = replace(front, costs=costs + 1).where(np.flatnonzero(costs + 1 < bound))
            if hop + 1 == self.hops or not len(front.costs):
                return
            known = cheapest_of_each(np.append(known[0], pairs), np.append(known[1], costs))

    def _extend(self, side: int, front: _Front) -> tuple[Ints, _Front]:
        if side not in self._lists:
            near, far = self.arcs.ends[side], self.arcs.ends[1 - side]
            order = near.argsort(kind="stable")
            self._lists[side] = group_starts(near, self.size), far[order], self.arcs.costs[order]
        starts, far, costs = self._lists[side]
        paths, edges = spans(starts[front.nodes], starts[front.nodes + 1])
        return paths, _Front(front.origins[paths], far[edges], front.costs[paths] + costs[edges])


@dataclass(frozen=True)
class Paths(Arcs):
    """In place of a link's arcs: all paths between its candidates, with no `ends` or `costs`."""

    edges: PathEdges
    places: tuple[Ints, Ints]
    """For the link's source and target, each candidate's number among the edges' nodes."""
    shift: float = 0.0

    @classmethod
    def over(cls, edges: PathEdges, places: tuple[Ints, Ints]) -> "Paths":
        return cls(NO_ARCS.ends, NO_ARCS.costs, edges, places)

    def __len__(self) -> int:
        return len(self.edges.arcs)

    def shifted(self, by: float) -> "Paths":
        return replace(self, shift=self.shift + by)

    def product(self, side: int, far_costs: Floats | None, otherwise: Floats) -> Floats:
        # Candidates that came after the paths were last renewed have none.
        near, far = self.places[side], self.places[1 - side]
        ends = np.full(self.edges.size, np.inf)
        ends[far] = 0.0 if far_costs is None else far_costs[: len(far)]
        known = otherwise[: len(near)]
        np.minimum(known, self.edges.cheapest(side, ends)[near] + self.shift, out=known)
        return otherwise

    def several(
        self, side: int, far_costs: Floats, otherwise: Floats, count: int
    ) -> tuple[Floats, Floats]:
        cheapest = self.product(side, far_costs, otherwise)
        return count * cheapest, cheapest
