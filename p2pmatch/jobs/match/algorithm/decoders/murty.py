"""The K best assignments by belief alone (Eq. 13, with each data node used once; Murty, 1968)."""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.optimize import linear_sum_assignment

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.jobs.match.algorithm.decoders.tableau import Tableau

_Part = tuple[int, tuple[int, ...]]
"""A part of the solutions: how many rows keep a known one's columns, and what the next avoids."""


def best_assignments(tableau: Tableau) -> Iterator[Ints]:
    """Mappings in order of the sum of their beliefs, one in a batch."""
    keys = distinct(np.concatenate(tableau.keys))
    weights = np.full((len(tableau.keys), len(keys)), np.inf)
    numbers = np.zeros(weights.shape, np.intp)
    for node, own in enumerate(tableau.keys):
        weights[node, keys.searchsorted(own)] = tableau.beliefs[node]
        numbers[node, keys.searchsorted(own)] = np.arange(len(own))
    for columns in ranked_assignments(weights):
        yield numbers[np.arange(len(columns)), columns][None]


def ranked_assignments(weights: Floats) -> Iterator[Ints]:
    """Every way to give each row its own column at a finite total, cheapest first."""
    rows, serial = np.arange(len(weights)), count()
    heap: list[tuple[float, int, Ints, _Part]] = []

    def consider(known: Ints, part: _Part) -> None:
        if (columns := _solve(weights, known, part)) is not None:
            heapq.heappush(heap, (weights[rows, columns].sum(), next(serial), columns, part))

    consider(rows, (0, ()))
    while heap:
        _, _, columns, (fixed, avoided) = heapq.heappop(heap)
        yield columns
        for row in range(fixed, len(rows)):
            consider(columns, (row, (*(avoided if row == fixed else ()), int(columns[row]))))


def _solve(weights: Floats, known: Ints, part: _Part) -> Ints | None:
    fixed, avoided = part
    rest = weights[fixed:].copy()
    rest[:, known[:fixed]] = np.inf
    rest[0, list(avoided)] = np.inf
    try:
        placed, columns = linear_sum_assignment(rest)
    except ValueError:  # SciPy's word for a matrix with no finite assignment.
        return None
    return np.append(known[:fixed], columns) if len(placed) == len(rest) else None
