"""What a peer keeps once the features are built."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, locate
from p2pmatch.jobs.like.algorithm.histograms import Histograms, TimeGrid
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.transactions import Transactions

UNDEFINED = -3.0
"""Stands for a feature such as the mean credit of an account that has none: below nearly all."""


def standardise(features: Floats, scales: Sequence[QuantileScale]) -> Floats:
    columns = [scale(column) for scale, column in zip(scales, features.T, strict=False)]
    return np.nan_to_num(np.column_stack(columns), nan=UNDEFINED)


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """Each transaction is in one peer's table, and each account is a resident of one peer."""

    transactions: Transactions
    grid: TimeGrid
    scales: Sequence[QuantileScale]
    """Of each feature, and last of amounts."""
    residents: Keys
    features: Floats
    """One row a resident, not standardised."""
    times: Histograms
    """As in an `AccountSummary` of the residents."""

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
