"""Two ways to shorten a pushed message (D-SPACE 3.3.2)."""

import numpy as np

from p2pmatch.arrays import Bytes, Floats, Ints
from p2pmatch.jobs.match.algorithm.propagation.channels import SILENT


def keep_top(levels: Bytes, count: int) -> Bytes:
    """Silence all but the `count` best values. Of equal ones the first stay."""
    spoken = np.flatnonzero(levels != SILENT)
    kept = levels.copy()
    kept[spoken[levels[spoken].argsort(kind="stable")[count:]]] = SILENT
    return kept


def quantise(costs: Floats, heat: float, nats: float) -> tuple[Ints, Ints, Floats]:
    """Clusters that each travel as one value: their starts, the log2 of their sizes, their costs.

    The hierarchy halves the positions again and again. From the bottom up, two whole clusters merge
    if giving all their nodes the mean probability adds no more than their share of `nats` to the
    entropy. So the message as a whole gains at most `nats`, and its peaks stay sharp.
    """
    count = len(costs)
    least = costs.min(initial=np.inf)
    if least == np.inf:
        return np.arange(count), np.zeros(count, np.int64), costs
    weights = np.exp((least - costs) / heat)
    total = weights.sum()
    masses = weights / total
    entropies, whole = _entropy(masses, 1), np.ones(count, np.bool_)
    starts, orders, values = [], [], []
    for order in range(count.bit_length()):
        paired, size = len(masses) // 2 * 2, 2 << order
        joint = masses[:paired:2] + masses[1:paired:2]
        entropies = entropies[:paired:2] + entropies[1:paired:2]
        merged = whole[:paired:2] & whole[1:paired:2]
        merged &= _entropy(joint, size) - entropies <= nats * size / count + 1e-12 * joint
        whole[:paired] &= ~merged.repeat(2)
        final = np.flatnonzero(whole)
        starts.append(final << order)
        orders.append(np.full(len(final), order))
        with np.errstate(divide="ignore"):
            means = least - heat * np.log(masses[final] * total / (1 << order))
        values.append(means if order else costs[final])
        masses, whole = joint, merged
    firsts = np.concatenate(starts)
    rising = firsts.argsort()
    return firsts[rising], np.concatenate(orders)[rising], np.concatenate(values)[rising]


def _entropy(masses: Floats, size: int) -> Floats:
    """Of clusters whose mass is spread evenly over `size` nodes."""
    entropies: Floats = -masses * np.log(np.maximum(masses / size, 1e-300))
    return entropies
