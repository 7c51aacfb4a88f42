"""What a match may choose once its nodes are placed: a detailed link's edges, a node's values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, locate, run_heads
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.details import marks_of
from p2pmatch.jobs.match.algorithm.minplus import Arcs, by_group_and_cost, pair_codes
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.query.evaluation import price_of
from p2pmatch.query.expressions import Condition, Operation, Variable
from p2pmatch.query.values import Values


@dataclass(frozen=True)
class Options:
    """Those of one of `Pattern.choices`, each once, in order of owner."""

    owners: Ints
    """The `pair_codes` of a link's source and target, or a node's candidate."""
    keys: Keys
    """The edge's identity, or the value's mark."""
    extra: Floats
    """What an edge costs above the cheapest of its pair."""
    cells: Mapping[Variable, Values]

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def starts(self) -> Ints:
        """Where each *group*, the options of one owner, begins, and where the last ends."""
        return np.append(np.flatnonzero(run_heads(self.owners)), len(self))

    @property
    def several(self) -> bool:
        """Whether any owner has more than one."""
        return len(self.starts) <= len(self)

    def ends(self, side: int) -> tuple[Ints, Ints]:
        """Each edge's candidate at one side of its link, and at the other."""
        source, target = self.owners >> 32, self.owners & 0xFFFFFFFF
        return (target, source) if side else (source, target)

    def groups(self, owners: Ints) -> Ints:
        # The extensions of one partial match come together, and share its earlier choices' owners.
        heads = run_heads(owners)
        if 2 * np.count_nonzero(heads) > len(owners):
            return locate(self._distinct, owners)
        firsts = np.flatnonzero(heads)
        return locate(self._distinct, owners[firsts]).repeat(np.diff(firsts, append=len(owners)))

    @cached_property
    def _distinct(self) -> Ints:
        return self.owners[self.starts[:-1]]


def choice_of(variable: Variable) -> Variable:
    """The choice that gives a variable its value. A node itself is not among the choices."""
    return Variable("link", variable.position) if variable.part == "link" else variable


def edge_options(graph: CandidateGraph, link: int, usable: Arcs) -> Options:
    """The edges of the pairs that have a `usable` arc."""
    (listed, identities), arcs = graph.items(link), graph.arcs[link]
    owners = pair_codes(*arcs.ends)
    order = owners.argsort()
    if len(usable) < len(arcs):
        order = order[locate(np.sort(pair_codes(*usable.ends)), owners[order]) >= 0]
    # Only the edges of one pair can be the same, and most pairs have one.
    heads = run_heads(owners[order])
    tied = np.flatnonzero(~(heads & np.roll(heads, -1)))
    some = order[tied]
    order[tied] = some[by_group_and_cost(heads.cumsum()[tied], identities[some])]
    if not (heads := run_heads(owners[order], identities[order])).all():
        costs, runs = arcs.costs[order], heads.cumsum() - 1
        cheapest = np.flatnonzero(costs == np.minimum.reduceat(costs, np.flatnonzero(heads))[runs])
        order = order[cheapest[run_heads(runs[cheapest])]]
    costs, heads = arcs.costs[order], run_heads(owners[order])
    extra = costs - np.minimum.reduceat(costs, np.flatnonzero(heads))[heads.cumsum() - 1]
    assert listed.details
    names = (Variable("link", link, name) for name in graph.pattern.compared[link])
    cells = dict(zip(names, listed.details[order].cells, strict=True))
    return Options(owners[order], identities[order], extra, cells)


def value_options(graph: CandidateGraph, probe: int, variable: Variable, costs: Floats) -> Options:
    """The values of the candidates with finite `costs`, but for those that fail on their own."""
    listed = graph.items(probe)[0]
    assert listed.details
    lacking = np.flatnonzero(np.bincount(listed.numbers, minlength=len(costs)) == 0)
    owners = np.append(listed.numbers, lacking)
    values = Values.concatenate([listed.details.cells[0], Values.missing(len(lacking))])
    kept = np.flatnonzero(costs[owners] < np.inf)
    for condition in graph.pattern.joined:
        if condition.variables == (variable,):
            kept = kept[price_of(condition, {variable: values[kept]}, len(kept)) < np.inf]
    marks = marks_of(str(variable.attribute), values[kept])
    order = np.lexsort((marks, owners[kept]))
    order = order[run_heads(owners[kept[order]], marks[order])]
    cells = {variable: values[kept[order]]}
    return Options(owners[kept[order]], marks[order], np.zeros(len(order)), cells)


def clashes(pattern: Pattern, options: Mapping[Variable, Options]) -> list[Condition]:
    """That two links have different edges, for those that must and might not."""
    links = [choice for choice in options if choice.part == "link" and pattern.every_edge]
    found = []
    for pair in combinations(links, 2):
        one, other = (pattern.links[choice.position] for choice in pair)
        parallel = {one.source, one.target} == {other.source, other.target}
        exposed = one.clause == other.clause if pattern.query.is_cypher else parallel
        if exposed and (locate(*(np.sort(options[choice].keys) for choice in pair)) >= 0).any():
            found.append(Condition(Operation("<>", pair)))
    return found
