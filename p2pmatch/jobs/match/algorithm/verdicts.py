"""Judges a query's conditions again on listed matches, from the cells that their shards sent."""

from collections.abc import Mapping, Sequence

import numpy as np

from p2pmatch.arrays import Floats, Keys
from p2pmatch.jobs.match.algorithm.details import marks_of
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.results import ConditionCost
from p2pmatch.query.clauses import conditions_to_text, variable_to_text
from p2pmatch.query.evaluation import Table, price_of
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import Query
from p2pmatch.query.values import Values

Cells = Mapping[str, str]
DECIMALS = 12
"""Enough to keep every real difference, and to drop the noise of adding floats."""


def edge_costs(query: Query, link: int, edges: Sequence[Cells]) -> Floats:
    """What the conditions that read only this link add to each edge."""
    costs = np.zeros(len(edges))
    for condition in (each for each in query.conditions if each.only_link == link):
        table: Table = {
            v: Values.of([edge.get(v.attribute, "") for edge in edges])
            if v.attribute
            else costs * 0
            for v in condition.variables
        }
        costs = costs + price_of(condition, table, len(edges))
    return costs


def chosen_values(
    pattern: Pattern,
    variable: Variable,
    rows: Sequence[tuple[str, Cells]],
    keys: Keys,
    ids: Sequence[str],
) -> list[str]:
    """For each match, the value that it chose of a node's, or else the best."""
    name = str(variable.attribute)
    if variable.is_id:
        return list(ids)
    held = [(node, cells[name]) for node, cells in rows if name in cells]
    values = Values.of([cell for _, cell in held])
    marks = marks_of(name, values)
    alone = (each for each in pattern.query.conditions if each.only_attribute == variable)
    costs = sum((price_of(each, {variable: values}, len(held)) for each in alone), marks * 0.0)
    best = dict(held[place] for place in np.lexsort((marks, costs))[::-1].tolist())
    if variable not in pattern.choices:
        return [best.get(node, "") for node in ids]
    marked = {(node, mark): cell for (node, cell), mark in zip(held, marks.tolist(), strict=True)}
    choices = zip(ids, keys[:, pattern.column(variable)].tolist(), strict=True)
    return [marked.get(choice, best.get(choice[0], "")) for choice in choices]


def judge_conditions(
    query: Query, cells: Mapping[Variable, Sequence[str]], parts: Mapping[Variable, Keys], rows: int
) -> list[tuple[ConditionCost, ...]]:
    """For each match, what each condition read and cost. `parts` tell nodes and edges apart."""
    table: Table = {**parts, **{variable: Values.of(each) for variable, each in cells.items()}}
    judged = []
    for condition in query.conditions:
        text = conditions_to_text((condition,), query)
        read = {variable_to_text(v, query): cells[v] for v in condition.variables if v.attribute}
        judged.append(
            [
                ConditionCost(
                    text,
                    {name: column[row] or None for name, column in read.items()},
                    round(cost, DECIMALS) or cost,
                )
                for row, cost in enumerate(price_of(condition, table, rows).tolist())
            ]
        )
    return list(zip(*judged, strict=True))
