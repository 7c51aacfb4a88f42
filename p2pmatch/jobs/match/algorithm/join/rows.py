"""Counts matches in which each choice of edges is a match of its own, without listing the choices.

Parallel edges multiply a count. In Cypher, where nodes need not differ, so does a whole tree-like
part that nothing reads: it becomes a weight on the node that it hangs from.
"""

from collections.abc import Generator

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.errors import InputError
from p2pmatch.jobs.match.algorithm.groups import Lines, returned_columns
from p2pmatch.jobs.match.algorithm.join.assembly import Assembly
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.options import clashes
from p2pmatch.jobs.match.algorithm.join.steps import plan_join
from p2pmatch.jobs.match.algorithm.symmetry import Symmetry
from p2pmatch.query.expressions import Variable

_MOST_COUNTED = 2.0**53


def count_rows(
    graph: JoinGraph, symmetry: Symmetry, bound: float
) -> Generator[tuple[int, list[Lines]], None, None]:
    """Again and again, how many partial matches were tried, and more lines. Uses the graph up."""
    weights = _weigh_trees(graph) if graph.pattern.query.is_cypher else {}
    assembly = Assembly(
        graph, plan_join(graph, symmetry.repeats, symmetry.order, bound, thorough=True)
    )
    columns, total = returned_columns(graph.pattern), 0.0
    for work, complete in assembly.run(lambda: bound):
        lines = []
        for partial, ways, choices in assembly.choosing.count(complete, bound) if complete else ():
            counts = choices * symmetry.size
            for node, each in weights.items():
                counts *= each[partial.numbers[assembly.position[node]][ways.owners]]
            if (total := total + counts.sum()) >= _MOST_COUNTED:
                raise InputError("there are over 2^53 choices of edges to count; add terms")
            keys = assembly.choosing.keys(partial, ways, columns)
            costs = partial.bounds[ways.owners] + ways.costs
            lines.append(Lines(keys, counts.astype(np.int64), costs))
        yield work, lines


def _weigh_trees(graph: JoinGraph) -> dict[int, Floats]:
    pattern, weights = graph.pattern, dict[int, Floats]()
    assert pattern.query.returns
    conditions = *pattern.joined, *clashes(pattern, graph.options)
    variables = (
        *(v for each in conditions for v in each.variables),
        *pattern.query.returns.variables,
    )
    read = {Variable(variable.part, variable.position) for variable in variables}
    loops = {
        link.source for link in pattern.links if link.source == link.target and not link.absent
    }

    def stands_apart(node: int) -> bool:
        sides, costs = graph.served[node], graph.costs[node]
        return (
            len(sides) == 1
            and not (graph.unserved[node] or node in loops)
            and read.isdisjoint([Variable("node", node), Variable("link", sides[0].link)])
            and not (costs[costs < np.inf].any() or graph.arcs[sides[0].link].costs.any())
            and not graph.options[Variable("link", sides[0].link)].extra.any()
        )

    while (leaf := next(filter(stands_apart, graph.keys), None)) is not None:
        (upward,) = graph.served.pop(leaf)
        near, far = graph.options.pop(Variable("link", upward.link)).ends(upward.side)
        below = np.where(graph.costs.pop(leaf) < np.inf, weights.pop(leaf, 1.0), 0.0)
        parent = upward.far
        sums = np.bincount(far, below[near], len(graph.keys[parent])).astype(np.float64)
        weights[parent] = sums * weights[parent] if parent in weights else sums
        graph.costs[parent] = np.where(sums > 0, graph.costs[parent], np.inf)
        graph.served[parent] = [side for side in graph.served[parent] if side.far != leaf]
        del graph.keys[leaf]
    return weights
