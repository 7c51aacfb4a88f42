"""The hidden Markov model that is learned from the example.

States are the example's phases, cut at its change points by optimal partitioning. A state emits a
transaction's features independently, each from a Gaussian kernel density. Densities are taken
relative to their peak and have a floor, so that one odd feature costs a bounded amount.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.shape import ExampleShape
from p2pmatch.jobs.like.algorithm.viterbi import Chain

# Each feature's bandwidth and weight. Seven restate the amount, so they share a weight of about 1.
_KERNELS = {
    "dev_pop": (0.75, 0.3),
    "credit_dev": (0.75, 0.05),
    "debit_dev": (0.75, 0.05),
    "dev_pop_window": (0.5, 0.15),
    "dev_own_credits": (0.5, 0.1),
    "dev_own_debits": (0.5, 0.1),
    "rel_amt": (0.5, 0.1),
    "t_since_previous": (0.75, 0.25),
    "passed_on": (0.25, 0.3),
    "sender_paid": (0.25, 1.0),
    "receiver_spent": (0.25, 1.0),
}
_PLACE_BANDWIDTH = 0.35
_FLOOR = 0.01
_POOLED = 0.02
"""The share of a state's density that comes from the whole example, as phases may overlap."""
_GRID = 256
_WAIT_UNIT = 1.5
"""The least standard unit of a wait, in factors of e: a few waits understate how they vary."""
MOST_PHASES = 8
_MOST_CUTS = 256
"""Places at which a long example may be cut. The work grows with their square."""
_LONG_PAUSE = 1.5
"""A wait counts towards a cut once it exceeds the median by this, in standard units."""


@dataclass(frozen=True, eq=False)
class _Density:
    grid: Floats
    costs: Floats
    """One row a state."""

    @classmethod
    def of(cls, name: str, values: Floats, bounds: Ints) -> "_Density":
        bandwidth, weight = _KERNELS[name]
        known = values[~np.isnan(values)]
        low, high = (known.min(), known.max()) if len(known) else (0, 0)
        grid = np.linspace(low - 4 * bandwidth, high + 4 * bandwidth, _GRID)
        kernels = np.nan_to_num(np.exp(-0.5 * ((grid - values[:, None]) / bandwidth) ** 2))
        return cls(grid, weight * _state_costs(kernels, bounds))

    def __call__(self, values: Floats) -> Floats:
        """A feature that is undefined costs nothing."""
        return np.nan_to_num([np.interp(values, self.grid, costs) for costs in self.costs])


@dataclass(frozen=True, eq=False)
class PhaseModel:
    example: Events
    bounds: Ints
    """Where each of the example's phases begins, and where the last ends."""
    chain: Chain
    precedence: Floats
    """For each link, when links of its kind are used on average."""
    waits: QuantileScale
    _link_costs: Floats
    _densities: Mapping[str, _Density]

    @classmethod
    def learn(cls, events: Events) -> "PhaseModel":
        """From the transactions of one group, in any order."""
        kinds = events.shape.kinds
        events = events.in_order(kinds.astype(np.float64))
        since = np.bincount(kinds[events.link], events.time - events.time[0])
        precedence = (since / np.bincount(kinds[events.link]))[kinds]
        example = events.in_order(precedence)
        gaps = example.gaps()[1:]
        waits = QuantileScale.of(gaps, np.ones(len(gaps), np.intp), _WAIT_UNIT)
        places = _places(example.shape)
        bounds = change_points([places[example.link], example.size[:, None]], waits(gaps))
        distances = ((places - places[:, None]) ** 2).sum(axis=2)
        link_costs = _state_costs(
            np.exp(-0.5 * distances / _PLACE_BANDWIDTH**2)[example.link], bounds
        )
        features = example.own_features() | example.step_features(waits) | example.window_features()
        densities = {name: _Density.of(name, values, bounds) for name, values in features.items()}
        chain = Chain.counted(np.diff(bounds))
        return cls(example, bounds, chain, precedence, waits, link_costs, densities)

    @property
    def duration(self) -> float:
        return float(self.example.time[-1] - self.example.time[0])

    def own_costs(self, events: Events) -> Floats:
        """For each state (row), what each event costs by its link and its Table 2 features."""
        return self._link_costs[:, events.link] + self._costs(events.own_features())

    def step_costs(self, events: Events) -> Floats:
        return self._costs(events.step_features(self.waits))

    def emissions(self, events: Events) -> Floats:
        """By every feature, taking each group's events as one window."""
        window_costs = self._costs(events.window_features())
        return self.own_costs(events) + self.step_costs(events) + window_costs

    def _costs(self, features: Mapping[str, Floats]) -> Floats:
        costs: Floats = np.sum([self._densities[n](values) for n, values in features.items()], 0)
        return costs


def _places(shape: ExampleShape) -> Floats:
    """Each link's place in the shape: how many pay, and are paid by, each of its ends."""
    degrees = np.log1p(np.column_stack([shape.pays.sum(axis=0), shape.pays.sum(axis=1)]))
    places: Floats = degrees[shape.links].reshape(-1, 4)
    return places


def _state_costs(kernels: Floats, bounds: Ints) -> Floats:
    """From one row for each of the example's events, one row of costs for each state."""
    densities = np.array([kernels[start:stop].mean(axis=0) for start, stop in pairwise(bounds)])
    densities = (1 - _POOLED) * densities + _POOLED * kernels.mean(axis=0)
    peaks = densities.max(axis=1, keepdims=True)
    relative = np.divide(densities, peaks, out=np.ones_like(densities), where=peaks > 0)
    costs: Floats = -np.log(_FLOOR + (1 - _FLOOR) * relative)
    return costs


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
