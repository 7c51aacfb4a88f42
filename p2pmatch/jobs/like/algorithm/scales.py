"""Standardising by quantiles: the 2.5th and 97.5th percentiles become −2 and 2.

Amounts and waits span orders of magnitude, so the map is linear in their logarithm. More exactly
it is linear in asinh, which also serves zero and negative values.
"""

from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints

REACH = 16
"""Standardised values are clipped to within this of 0."""
_TAIL = 0.025
_LEAST_UNIT = 0.5
"""Where nearly all values agree, a standard unit is still this many factors of e."""


class QuantileScale(NamedTuple):
    knee: float
    """Sizes well below this are not told from 0."""
    centre: float
    unit: float

    @classmethod
    def of(cls, values: Floats, counts: Ints, least_unit: float = _LEAST_UNIT) -> "QuantileScale":
        sized = values != 0
        knee = _tails(np.abs(values[sized]), counts[sized])[0] / 4 if sized.any() else 1.0
        low, high = np.arcsinh(np.divide(_tails(values, counts), knee)) if len(values) else (0, 0)
        return cls(knee, float(low + high) / 2, max(float(high - low) / 4, least_unit))

    def __call__(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            standard = (np.arcsinh(values / self.knee) - self.centre) / self.unit
        return np.clip(standard, -REACH, REACH)


def _tails(values: Floats, counts: Ints) -> list[float]:
    order = values.argsort()
    below = counts[order].cumsum()
    places = below.searchsorted(np.multiply((_TAIL, 1 - _TAIL), below[-1]))
    return [float(value) for value in values[order[places]]]
