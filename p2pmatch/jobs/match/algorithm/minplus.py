"""The one kernel under beliefs, floors and assembly: a sparse min-plus product."""

from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, Keys, group_starts, run_heads


@dataclass(frozen=True)
class Arcs:
    """The edges known to serve one query link, between the candidates of its two nodes."""

    ends: tuple[Ints, Ints]
    """Candidate numbers at the link's source and at its target."""
    costs: Floats

    def __len__(self) -> int:
        return len(self.costs)

    def where(self, chosen: Ints | Bools) -> "Arcs":
        return Arcs((self.ends[0][chosen], self.ends[1][chosen]), self.costs[chosen])

    def shifted(self, by: float) -> "Arcs":
        return Arcs(self.ends, self.costs + by)

    def product(self, side: int, far_costs: Floats | None, otherwise: Floats) -> Floats:
        """For each candidate at `side`, its cheapest arc plus that arc's far end.

        This is D-SPACE Eq. 6 (side 1) and Eq. 7 (side 0), in costs. `otherwise` is the value
        without any arc, and is overwritten.
        """
        if len(self.costs):
            totals = self.costs
            if far_costs is not None:
                totals = totals + far_costs[self.ends[1 - side]]
            np.minimum.at(otherwise, self.ends[side], totals)
        return otherwise

    def several(
        self, side: int, far_costs: Floats, otherwise: Floats, count: int
    ) -> tuple[Floats, Floats]:
        """As `product`, for the `count` cheapest different far ends: their sum, and the dearest."""
        totals = self.costs + far_costs[self.ends[1 - side]]
        kept = np.flatnonzero(totals < otherwise[self.ends[side]])
        pairs = pair_codes(self.ends[side][kept], self.ends[1 - side][kept])
        pairs, totals = cheapest_of_each(pairs, totals[kept])
        near = pairs >> 32
        starts = group_starts(near, len(otherwise))
        lacking = np.maximum(count - np.diff(starts), 0)
        full = np.flatnonzero(lacking[near] == 0)
        totals[full] = totals[full[by_group_and_cost(near[full], totals[full])]]
        totals[np.arange(len(near)) - starts[near] >= count] = 0.0
        dearest = otherwise.copy()
        dearest[lacking == 0] = totals[starts[:-1][lacking == 0] + count - 1]
        return np.bincount(near, totals, len(otherwise)) + lacking * dearest, dearest


def pair_codes(near: Ints, far: Ints) -> Ints:
    """One number for each pair, in the order of `near` and then of `far`."""
    return near.astype(np.int64, copy=False) << 32 | far


def cheapest_of_each(codes: Ints, costs: Floats) -> tuple[Ints, Floats]:
    """The distinct codes in order, each with its least cost."""
    if len(codes) > 1024 and costs.min() == costs.max():
        codes = np.sort(codes)
        codes = codes[run_heads(codes)]
        return codes, costs[: len(codes)].copy()
    order = codes.argsort()
    codes, costs = codes[order], costs[order]
    firsts = np.flatnonzero(run_heads(codes))
    if len(firsts) == len(codes):
        return codes, costs
    return codes[firsts], np.minimum.reduceat(costs, firsts)


def by_group_and_cost(groups: Ints, costs: Floats | Keys) -> Ints:
    """The order of `np.lexsort((costs, groups))` but for ties, several times sooner."""
    order = costs.argsort()
    places: Ints = np.sort(pair_codes(groups[order], np.arange(len(order)))) & 0xFFFFFFFF
    return order[places]


NO_ARCS = Arcs((np.empty(0, np.intp), np.empty(0, np.intp)), np.empty(0))
