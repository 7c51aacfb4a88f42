"""The cells that RETURN shows. They are looked up after the search, for the keys that it found."""

import numpy as np

from p2pmatch.arrays import Floats, Keys, locate, run_heads, scramble
from p2pmatch.graph.column import Column
from p2pmatch.jobs.match.algorithm.details import marks_of
from p2pmatch.jobs.match.algorithm.evidence import SHORT_KEY_BITS, edges_with
from p2pmatch.jobs.match.algorithm.holder import Holder, key_ranges
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.query.costs import mismatches, price
from p2pmatch.query.evaluation import price_of
from p2pmatch.query.expressions import Variable
from p2pmatch.query.values import Values


def cells_of(holder: Holder, variable: Variable, nodes: Keys, edges: Keys) -> tuple[Keys, Values]:
    """Each value that a shard has for some nodes, or for some of their edges, in order of key.

    Both are given by short keys.
    """
    keys, cells, attribute = [], [], str(variable.attribute)
    for pricing in holder.pricings:
        segment = pricing.segment
        if variable.part == "link":
            found, identities = edges_with(pricing, variable.position, nodes, edges)
            keys.append(identities)
            cells.append(Values.of_column(segment.edge_columns.get(attribute), found))
        else:
            ranges = key_ranges(segment.keys, nodes << np.uint64(32), SHORT_KEY_BITS)
            _, found, values = pricing.values_at(attribute, *ranges)
            keys.append(segment.keys[found])
            cells.append(values)
    order = np.concatenate(keys).argsort()
    return np.concatenate(keys)[order], Values.concatenate(cells)[order]


def column_of(
    pattern: Pattern, variable: Variable, told: tuple[Keys, Values], keys: Keys, marks: Keys | None
) -> Values:
    """One value for each key: that with the mark which the match chose, or else the best."""
    owners, values = told
    if marks is not None:
        owners = scramble(owners) + marks_of(str(variable.attribute), values)
        keys = scramble(keys) + marks
    order = owners.argsort()
    one_each = marks is not None or variable.part == "link" or variable.is_id
    if not (one_each or run_heads(owners[order]).all()):
        ties = marks_of(str(variable.attribute), values)
        order = np.lexsort((ties, _costs(pattern, variable, values), owners))
    places = np.append(order, len(values))[locate(owners[order], keys)]
    return Values.concatenate([values, Values.missing(1)])[places]


def _costs(pattern: Pattern, variable: Variable, values: Values) -> Floats:
    """By all that the query says of this attribute alone."""
    cells, codes = values.distinct()
    costs, name = np.zeros(len(cells)), str(variable.attribute)
    for term in pattern.query.nodes[variable.position].terms:
        if term.attributes == (name,):
            found = mismatches(term, {name: Column.of(cells)}, len(cells))
            costs += price(term, found.table[found.codes])
    for condition in pattern.query.conditions:
        if condition.only_attribute == variable:
            costs += price_of(condition, {variable: Values.of(cells)}, len(cells))
    return costs[codes]
