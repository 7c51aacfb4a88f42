"""The one kernel under beliefs, floors and assembly: a sparse min-plus product."""

from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints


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


NO_ARCS = Arcs((np.empty(0, np.intp), np.empty(0, np.intp)), np.empty(0))
