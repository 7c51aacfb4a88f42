"""What a peer keeps once the features are built."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, locate
from p2pmatch.jobs.like.algorithm.scales import Scale
from p2pmatch.jobs.like.algorithm.tallies import (
    FEATURES,
    SIZE_BITS,
    Clock,
    Summary,
    Tally,
    bin_sizes,
    size_bins,
)
from p2pmatch.jobs.like.algorithm.transactions import Ledger

UNDEFINED = -3.0
"""Stands for a feature such as the mean credit of an account that has none: below nearly all."""
_AMOUNTS = len(FEATURES)


def census(features: Floats, summary: Summary) -> Tally:
    """A histogram of each feature, and last one of the amounts. Those of all peers merge."""
    accounts, columns = np.nonzero(~np.isnan(features))
    debits = summary.amounts.rows % 2 == 1
    amounts = _AMOUNTS << SIZE_BITS | summary.amounts.bins[debits]
    return Tally.merged(
        [
            Tally.of(columns, size_bins(features[accounts, columns]), SIZE_BITS),
            Tally(amounts, summary.amounts.counts[debits], SIZE_BITS),
        ]
    )


def scales_of(merged: Tally) -> list[Scale]:
    """From the whole network's `census`."""
    rows = [merged.rows == row for row in range(_AMOUNTS + 1)]
    return [Scale.of(bin_sizes(merged.bins[row]), merged.counts[row]) for row in rows]


def standardise(features: Floats, scales: Sequence[Scale]) -> Floats:
    columns = [scale(column) for scale, column in zip(scales, features.T, strict=False)]
    return np.nan_to_num(np.column_stack(columns), nan=UNDEFINED)


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each transaction is in one peer's ledger, and each account is a resident of one peer."""

    ledger: Ledger
    clock: Clock
    scales: Sequence[Scale]
    """Of each feature, and last of amounts."""
    residents: Keys
    features: Floats
    """One row a resident, not standardised."""
    times: Tally
    """As in a `Summary` of the residents."""

    @cached_property
    def standard(self) -> Floats:
        return standardise(self.features, self.scales)

    def find(self, keys: Keys) -> tuple[Ints, Floats]:
        """Which of these accounts live here, and their features."""
        places = locate(self.residents, keys)
        return np.flatnonzero(places >= 0), self.features[places[places >= 0]]

    def nearest(self, point: Floats, count: int) -> tuple[Ints, Floats]:
        """The residents nearest to a standardised point, and their distances. Ties go by key."""
        count = min(count, len(self.residents))
        if not count:
            return np.empty(0, np.intp), np.empty(0)
        (reach,), _ = self._tree.query(point, [count])
        near = np.array(self._tree.query_ball_point(point, reach + 1e-9), np.intp)
        distances = np.sqrt(((self.standard[near] - point) ** 2).sum(axis=1))
        order = np.lexsort((near, distances))[:count]
        return near[order], distances[order]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.standard, balanced_tree=False)
