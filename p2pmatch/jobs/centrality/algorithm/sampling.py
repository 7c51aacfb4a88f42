"""Which sources come first, and what a sample of them says about the rest."""

import math
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Keys

CONFIDENCE = 0.95
# Each halves an interval that starts as 0 to 1, so this many reach the precision of a float.
_BISECTIONS = 60


def shuffled(keys: Keys, seed: int) -> Keys:
    """The keys in a random order that is the same for any subset, and so for any split."""
    salt = _scramble(np.array([seed % (1 << 64)], np.uint64))
    # By their first bits, which a gathered graph has too.
    return keys[np.lexsort((keys, _scramble(keys >> np.uint64(32) ^ salt)))]


def _scramble(words: Keys) -> Keys:
    """SplitMix64's output function, which is one to one."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


class Estimates(NamedTuple):
    value: Floats
    standard_error: Floats
    low: Floats
    high: Floats


def estimate(sums: Floats, squares: Floats, used: int, sources: int, nodes: int) -> Estimates:
    """Betweenness from the dependencies on `used` of `sources`, drawn without replacement.

    One source gives a node between 0 and `nodes` − 2. So Chernoff's bound applies (Hoeffding 1963,
    Theorems 1 and 4), and with the risk divided among the nodes, all intervals hold at once with
    probability `CONFIDENCE`, on any graph. The standard error is far smaller, and promises nothing.
    """
    most = nodes - 2
    if used == sources or most <= 0:
        return Estimates(sums, np.zeros(len(sums)), sums, sums)
    mean = sums / used
    # One source shows no spread; its own size is the only scale there is.
    variance = np.maximum(squares - sums * mean, 0) / (used - 1) if used > 1 else squares
    divergence = math.log(2 * nodes / (1 - CONFIDENCE)) / used
    share = np.minimum(mean / most, 1)
    low, high = (_farthest(share, end, divergence) * most * sources for end in (0, 1))
    return Estimates(
        value=mean * sources,
        standard_error=np.sqrt(variance * sources * (sources - used) / used),
        low=np.maximum(low, sums),
        high=np.minimum(high, sums + (sources - used) * most),
    )


def _farthest(share: Floats, end: float, divergence: float) -> Floats:
    """The mean towards `end` at which the Kullback-Leibler divergence of `share` is as given."""
    from scipy.special import rel_entr

    inside, outside = share, np.full(len(share), float(end))
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        near = rel_entr(share, middle) + rel_entr(1 - share, 1 - middle) <= divergence
        inside, outside = np.where(near, middle, inside), np.where(near, outside, middle)
    return outside
