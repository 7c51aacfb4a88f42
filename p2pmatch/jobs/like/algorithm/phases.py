"""Cutting the example into phases at its change points, by optimal partitioning."""

import math

import numpy as np

from p2pmatch.arrays import Floats, Ints

MOST_PHASES = 8
_MOST_CUTS = 256
"""Places at which a long example may be cut. The work grows with their square."""
_LONG_PAUSE = 1.5
"""A wait counts towards a cut once it exceeds the median by this, in standard units."""


def change_points(traits: list[Floats], waits: Floats) -> Ints:
    """Where each phase begins, and where the last ends.

    A cut pays when it parts transactions that differ in one of the `traits` (one row each), or
    falls in a long pause. `waits` is the standardised time before each but the first.
    """
    count = len(waits) + 1
    values = np.hstack([_evened(trait) for trait in traits])
    cuts = np.unique(np.linspace(0, count, min(count, _MOST_CUTS) + 1).round().astype(np.intp))
    sums = np.vstack([np.zeros(values.shape[1]), values.cumsum(axis=0)])[cuts]
    # Up to a constant, a phase's squared error is minus its squared sum over its length.
    lengths = np.maximum(cuts - cuts[:, None], 1)
    errors = -((sums - sums[:, None]) ** 2).sum(axis=2) / lengths
    pauses = np.maximum(waits - np.median(waits) - _LONG_PAUSE, 0) if count > 1 else waits
    errors -= np.concatenate([[0], 2 * pauses, [0]])[cuts]
    penalty = 0.75 * math.log(count) + 0.02 * count
    while len(chosen := _partition(errors + penalty)) > MOST_PHASES + 1:
        penalty *= 1.5
    return cuts[chosen]


def _evened(trait: Floats) -> Floats:
    """Scaled so that a clean split in two gains ln 2 a transaction, as it would for two kinds."""
    centred = trait - trait.mean(axis=0)
    variance = float((centred**2).sum(axis=1).mean())
    evened: Floats = centred * math.sqrt(math.log(2) / (variance + 0.25))
    return evened


def _partition(costs: Floats) -> list[int]:
    """The cheapest chain from the first cut to the last, where `costs[i, j]` joins i to j."""
    best, before = np.zeros(len(costs)), np.zeros(len(costs), np.intp)
    for end in range(1, len(costs)):
        totals = best[:end] + costs[:end, end]
        before[end] = totals.argmin()
        best[end] = totals[before[end]]
    chain = [len(costs) - 1]
    while chain[-1]:
        chain.append(int(before[chain[-1]]))
    return chain[::-1]
