"""The shortlisted candidates with their exact costs, small enough for dense matrices."""

from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys
from p2pmatch.jobs.match.algorithm.beliefs import Beliefs, lowest
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.ranking import Found

MOST_CANDIDATES = 400
"""For one query node. A link's matrix takes the square of it."""
_SWEEPS = 4
_UNBOUNDED = 1e100


@dataclass(frozen=True)
class Factor:
    """What a link costs for each pair of candidates; infinite where the pair is ruled out."""

    source: int
    target: int
    costs: Floats
    absent: bool = False

    def facing(self, node: int) -> tuple[int, Floats]:
        """The other end, and the costs with a row for each candidate of that end."""
        return (self.source, self.costs) if node == self.target else (self.target, self.costs.T)


class Tableau:
    def __init__(
        self, keys: list[Keys], costs: list[Floats], factors: list[Factor], ceiling: float
    ) -> None:
        """Every match costs less than `ceiling`."""
        self.keys, self.costs, self.factors = keys, costs, factors
        present = [factor for factor in factors if not factor.absent]
        self._arcs = [_finite(factor.costs) for factor in present]
        pairs = [(factor.source, factor.target) for factor in present]
        self.slbp, self.beliefs = _believe(pairs, costs, self._arcs, ceiling)

    @classmethod
    def of(cls, graph: CandidateGraph) -> "Tableau | None":
        """None if no match can be made of the graph's candidates."""
        pattern = graph.pattern
        costs = [graph.node_costs(node).usable.copy() for node in range(pattern.size)]
        links = []
        for link, arcs in zip(pattern.links, graph.arcs, strict=True):
            if link.source != link.target:
                links.append((link, arcs))
                continue
            loops = arcs.product(0, None, np.full(len(costs[link.source]), np.inf))
            costs[link.source] += np.where(loops < np.inf, np.inf, 0) if link.absent else loops
        pairs = [(link.source, link.target) for link, _ in links if not link.absent]
        served = [arcs for link, arcs in links if not link.absent]
        _drop_dead_ends(pairs, costs, served)
        beliefs = _believe(pairs, costs, served, pattern.ceiling)[1]
        kept = [np.flatnonzero(each < np.inf) for each in costs]
        kept = [k[lowest(b[k], MOST_CANDIDATES)] for k, b in zip(kept, beliefs, strict=True)]
        if not all(map(len, kept)):
            return None
        factors = []
        for link, arcs in links:
            matrix = _matrix(arcs, [(kept[n], len(costs[n])) for n in (link.source, link.target)])
            matrix = np.where(matrix < np.inf, np.inf, 0.0) if link.absent else matrix
            factors.append(Factor(link.source, link.target, matrix, link.absent))
        keys = [each.keys[k] for each, k in zip(graph.candidates, kept, strict=True)]
        return cls(keys, [c[k] for c, k in zip(costs, kept, strict=True)], factors, pattern.ceiling)

    def sweep(self, beliefs: Beliefs, costs: list[Floats]) -> None:
        beliefs.sweep(costs, self._arcs)

    def factors_at(self, node: int) -> list[Factor]:
        return [factor for factor in self.factors if node in (factor.source, factor.target)]

    def order(self) -> list[int]:
        """The query nodes, each with as many links as can be to those before it."""
        ties = np.zeros((len(self.keys), len(self.keys)))
        for factor in self.factors:
            ties[
                [factor.source, factor.target], [factor.target, factor.source]
            ] += not factor.absent
        order = [int(ties.sum(axis=0).argmax())]
        while len(order) < len(ties):
            back = ties[order].sum(axis=0)
            back[order] = -1
            order.append(int(back.argmax()))
        return order

    def price(self, mappings: Ints) -> Found:
        """The real matches among rows of candidate numbers, at their costs (Eq. 2)."""
        keys = np.column_stack([k[column] for k, column in zip(self.keys, mappings.T, strict=True)])
        costs = np.sum(
            [c[column] for c, column in zip(self.costs, mappings.T, strict=True)], axis=0
        )
        for factor in self.factors:
            costs += factor.costs[mappings[:, factor.source], mappings[:, factor.target]]
        ordered = np.sort(keys)
        real = (costs < np.inf) & (ordered[:, 1:] != ordered[:, :-1]).all(axis=1)
        return Found(keys[real], costs[real])


def _finite(matrix: Floats) -> Arcs:
    sources, targets = np.nonzero(matrix < np.inf)
    return Arcs((sources, targets), matrix[sources, targets])


def _matrix(arcs: Arcs, sides: list[tuple[Ints, int]]) -> Floats:
    """For each side: the candidates that are kept, and how many there were."""
    places = []
    for (kept, count), ends in zip(sides, arcs.ends, strict=True):
        renumbered = np.full(count, len(kept))
        renumbered[kept] = np.arange(len(kept))
        places.append(renumbered[ends])
    matrix = np.full([len(kept) + 1 for kept, _ in sides], np.inf)
    np.minimum.at(matrix, (places[0], places[1]), arcs.costs)
    return matrix[:-1, :-1]


def _believe(
    pairs: list[tuple[int, int]], costs: list[Floats], arcs: list[Arcs], ceiling: float
) -> tuple[Beliefs, list[Floats]]:
    """SLBP, and its beliefs on the scale of one match's cost.

    Cycles count each cost many times, so that only the best match would ever be drawn. SLBP on a
    lone match whose every part costs 1 shows how many.
    """
    lone = [np.ones(1)] * len(costs), [_finite(np.ones((1, 1)))] * len(pairs)
    counted = _swept(pairs, *lone, _UNBOUNDED).current
    echoes = [float(each[0]) / (len(costs) + len(pairs)) for each in counted]
    beliefs = _swept(pairs, costs, arcs, 4 * ceiling * max(*echoes, 1))
    return beliefs, [each / echo for each, echo in zip(beliefs.current, echoes, strict=True)]


def _swept(
    pairs: list[tuple[int, int]], costs: list[Floats], arcs: list[Arcs], highest: float
) -> Beliefs:
    beliefs = Beliefs(len(costs), pairs, (0.0, highest))
    for _ in range(_SWEEPS):
        beliefs.sweep(costs, arcs)
    return beliefs


def _drop_dead_ends(pairs: list[tuple[int, int]], costs: list[Floats], arcs: list[Arcs]) -> None:
    """Make a candidate's cost infinite if some link leads from it to no usable one."""
    dropped = True
    while dropped:
        dropped = False
        for pair, each in zip(pairs, arcs, strict=True):
            for side, node in enumerate(pair):
                beyond = each.product(
                    side, costs[pair[1 - side]], np.full(len(costs[node]), np.inf)
                )
                dead = (beyond == np.inf) & (costs[node] < np.inf)
                costs[node][dead] = np.inf
                dropped |= bool(dead.any())
