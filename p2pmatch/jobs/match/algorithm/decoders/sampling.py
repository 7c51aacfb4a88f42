"""Three ways to draw mappings from beliefs. Each yields batches of candidate numbers for ever.

A draw may be no match; `Tableau.price` drops those.
"""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np
from numpy.random import Generator

from p2pmatch.arrays import Floats, Ints
from p2pmatch.jobs.match.algorithm.decoders.tableau import Tableau

_BATCH = 256
_SWEEPS_A_CHOICE = 2


def marginal(tableau: Tableau, heats: Iterator[float], random: Generator) -> Iterator[Ints]:
    """Each query node by its own belief (Eq. 10), whatever the others drew."""
    for heat in heats:
        rows = (np.broadcast_to(each, (_BATCH, len(each))) for each in tableau.beliefs)
        yield np.column_stack([_draw(each, heat, random) for each in rows])


def conditional(tableau: Tableau, heats: Iterator[float], random: Generator) -> Iterator[Ints]:
    """One node after another, by the expected cost given those drawn (Eq. 17, with a minus sign).

    A link to a node yet to be drawn costs its mean over that node's belief.
    """
    order = tableau.order()
    for heat in heats:
        chances = [_chances(each, heat) for each in tableau.beliefs]
        mappings = np.zeros((_BATCH, len(order)), np.intp)
        for turn, node in enumerate(order):
            costs = tableau.costs[node] + _given(tableau, mappings, order[:turn], node)
            for factor in tableau.factors_at(node):
                other, matrix = factor.facing(node)
                if other not in order[:turn]:
                    # A pair with no edge counts as 1 more than the dearest edge.
                    worst = matrix[matrix < np.inf].max(initial=0) + 1
                    costs += chances[other] @ np.minimum(matrix, worst)
            mappings[:, node] = _draw(costs, heat, random)
        yield mappings


def reevaluation(tableau: Tableau, heats: Iterator[float], random: Generator) -> Iterator[Ints]:
    """One node after another, with SLBP run again on the choices so far before each."""
    order = tableau.order()
    for heat in heats:
        beliefs, costs = deepcopy(tableau.slbp), [each.copy() for each in tableau.costs]
        mapping = np.zeros((1, len(order)), np.intp)
        for turn, node in enumerate(order):
            allowed = _given(tableau, mapping, order[:turn], node) < np.inf
            # With one candidate left, no belief can change the choice.
            for _ in range(_SWEEPS_A_CHOICE if turn and allowed.sum() > 1 else 0):
                tableau.sweep(beliefs, costs)
            believed = beliefs.current[node] if turn else tableau.beliefs[node]
            chosen = _draw(np.where(allowed, believed, np.inf), heat, random)[0]
            mapping[0, node] = chosen
            for keys, others in zip(tableau.keys, costs, strict=True):
                others[keys == tableau.keys[node][chosen]] = np.inf
            costs[node][:] = np.inf
            costs[node][chosen] = 0.0
        yield mapping


def _given(tableau: Tableau, mappings: Ints, drawn: list[int], node: int) -> Floats:
    """For each mapping and candidate, its links to the nodes drawn. Infinite if it is taken."""
    costs = np.zeros((len(mappings), len(tableau.keys[node])))
    for factor in tableau.factors_at(node):
        other, matrix = factor.facing(node)
        if other in drawn:
            costs += matrix[mappings[:, other]]
    for other in drawn:
        costs[tableau.keys[other][mappings[:, other], None] == tableau.keys[node]] = np.inf
    return costs


def _chances(costs: Floats, heat: float) -> Floats:
    weights = np.exp((costs.min() - costs) / heat)
    chances: Floats = weights / weights.sum()
    return chances


def _draw(costs: Floats, heat: float, random: Generator) -> Ints:
    """A column for each row, in proportion to exp(-cost / heat): the Gumbel-max trick."""
    columns: Ints = (costs / heat - random.gumbel(size=costs.shape)).argmin(axis=1)
    return columns
