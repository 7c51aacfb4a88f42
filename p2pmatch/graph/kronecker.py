"""Kronecker graphs, whose degrees follow a power law (Leskovec et al., 2005)."""

import re

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.errors import InputError

STAR = "4x1"
RMAT = "0.57,0.19;0.19,0.05"
"""The initiator of the Graph500 benchmark."""


def parse_initiator(text: str) -> Floats:
    """Rows of numbers such as `1,1;1,0`, or `NxM` for the complete bipartite graph B(N, M)."""
    if sides := re.fullmatch(r"([1-9]\d{0,2})x([1-9]\d{0,2})", text):
        left = np.arange(int(sides[1]) + int(sides[2])) < int(sides[1])
        return np.not_equal.outer(left, left).astype(np.float64)
    try:
        matrix = np.array([row.split(",") for row in text.split(";")], np.float64)
    except ValueError:
        matrix = np.empty((0, 0))
    square = 2 <= len(matrix) == matrix.shape[1]
    if not (square and ((matrix >= 0) & (matrix <= 1)).all() and matrix.any()):
        raise InputError(
            f"--initiator must be like {STAR}, or a square matrix of numbers from 0 to 1 "
            f"like '{RMAT}'"
        )
    return matrix


def explicit_edges(initiator: Floats, power: int) -> tuple[Ints, Ints]:
    """The sources and targets of the initiator's Kronecker power.

    For B(n, m), C(power, r) n^(power - r) m^r nodes have the degree n^r m^(power - r).
    """
    if not np.isin(initiator, (0, 1)).all():
        raise InputError("an explicit Kronecker graph needs an --initiator of zeros and ones")
    rows, columns = np.nonzero(initiator)
    source = target = np.zeros(1, np.int64)
    for _ in range(power):
        source = np.add.outer(source * len(initiator), rows).ravel()
        target = np.add.outer(target * len(initiator), columns).ravel()
    return source, target


def stochastic_edges(
    initiator: Floats, power: int, draws: int, random: np.random.Generator
) -> tuple[Ints, Ints]:
    """Edges drawn in proportion to the entries of the power. A pair drawn twice is kept once."""
    side, chances = len(initiator), initiator.ravel() / initiator.sum()
    source, target = np.zeros((2, draws), np.int64)
    for _ in range(power):
        row, column = np.divmod(random.choice(len(chances), draws, p=chances), side)
        source, target = source * side + row, target * side + column
    source, target = np.divmod(distinct(source * side**power + target), side**power)
    return source, target
