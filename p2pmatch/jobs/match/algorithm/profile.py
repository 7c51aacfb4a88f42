"""How many seeds a cut-off would take, for one part of a pattern."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from p2pmatch.arrays import Floats

RANKS = np.append(0, 2 ** np.arange(40))
_MANY_RANKS, _ROUND = 10, 2.0**-8


class Profile(Struct, array_like=True, frozen=True):
    least: float
    """No seed costs less. This alone must be true; the rest only guides the search."""
    coarse: bytes
    """The cost of the seed at each of `RANKS`, rounded down to the top byte of a float16."""

    @classmethod
    def of(cls, costs: Floats) -> "Profile":
        costs = costs[costs < np.inf]
        # A float16 rounds to the nearest, so all but the two bits that are kept must go first.
        cut = np.minimum(costs, 50_000.0).view(np.uint64) >> np.uint64(50) << np.uint64(50)
        halves = cut.view(np.float64).astype(np.float16).view(np.uint16)
        least = float(costs[0]) if len(costs) else np.inf
        if len(costs) >= _MANY_RANKS and costs[1] > least:
            # Only ties need it exact, and a round number deflates to a third.
            least = least // _ROUND * _ROUND
        # A whole 0 takes one byte on the wire, and most parts have a seed that costs nothing.
        return cls(least or 0, (halves >> 8).astype("u1").tobytes())

    def costs(self) -> Floats:
        """The cost at each of `RANKS`, infinite past the last seed."""
        halves = np.frombuffer(self.coarse, np.uint8).astype(np.uint16) << 8
        costs = np.full(len(RANKS), np.inf)
        costs[: len(halves)] = halves.view(np.float16)
        costs[0] = self.least
        return costs.clip(min=self.least)

    @classmethod
    def union(cls, profiles: Sequence["Profile"]) -> "Profile":
        if len(profiles) == 1:
            return profiles[0]
        costs = np.concatenate([profile.costs() for profile in profiles])
        order = costs.argsort(kind="stable")
        taken = np.tile(np.diff(RANKS, prepend=-1), len(profiles))[order].cumsum()
        return cls.of(costs[order[taken.searchsorted(RANKS, "right")]])
