"""Who judges each of a query's conditions: the holder of the data if it can, else the join.

A holder can judge what reads one edge, or one value of a node. That becomes a further term, which
seeds and floors then use like any other, and no value travels. For the rest the search is a
relaxation: it ignores them, as it may since none costs less than 0, and gathers the values that
they compare for the join.
"""

from collections import defaultdict
from dataclasses import replace

from p2pmatch.query.evaluation import price_of
from p2pmatch.query.expressions import Condition, Expression, Operation, Variable
from p2pmatch.query.model import Meets, Query, Term
from p2pmatch.query.values import Values


class Conditions:
    """Each condition's cost is in exactly one place: a term, or `joined`."""

    def __init__(self, query: Query) -> None:
        self.link_terms: list[tuple[Term, ...]] = [()] * len(query.links)
        self.node_terms: list[tuple[Term, ...]] = [()] * len(query.nodes)
        joined: list[Condition] = []
        by_attribute: defaultdict[Variable, list[Condition]] = defaultdict(list)
        for condition in query.conditions:
            if (link := condition.only_link) is not None:
                self.link_terms[link] += (_as_term("", [condition]),)
            elif variable := condition.only_attribute:
                by_attribute[variable].append(condition)
            else:
                joined.append(condition)
        shared = {variable for condition in joined for variable in condition.variables}
        for variable, conditions in by_attribute.items():
            node = query.nodes[variable.position]
            held = _for_holders(variable, conditions, alone=variable not in shared)
            if variable.is_id and any(term.name == "id" for term in node.terms):
                held = []
            if held:
                self.node_terms[variable.position] += (_as_term(str(variable.attribute), held),)
            # One value must meet them all. A hard term costs nothing, so it can be judged twice.
            if len(held) < len(conditions) or (variable in shared and not variable.is_id):
                joined += conditions
        self.joined = tuple(joined)
        self.variables = tuple(dict.fromkeys(v for each in joined for v in each.variables))
        """What the join reads."""


def _for_holders(
    variable: Variable, conditions: list[Condition], *, alone: bool
) -> list[Condition]:
    """Those that one shard can judge. It cannot know that no other has a value."""
    if alone and len(conditions) == 1 and conditions[0].is_soft:
        return conditions
    hard = [condition for condition in conditions if condition.required]
    missing = {variable: Values.missing(1)}
    return hard if variable.is_id or any(price_of(each, missing, 1)[0] for each in hard) else []


def _as_term(name: str, conditions: list[Condition]) -> Term:
    """Without the part's position, so that parts with like conditions have equal terms."""
    tests = (_unplaced(each.test) for each in conditions)
    unweighted = tuple(
        Condition(test, 1.0, required=False) for test in tests if isinstance(test, Operation)
    )
    first = conditions[0]
    return Term(name, Meets(unweighted), 0.0 if first.required else first.weight, first.required)


def _unplaced(expression: Expression) -> Expression:
    if isinstance(expression, Operation):
        return Operation(expression.operator, tuple(map(_unplaced, expression.operands)))
    return replace(expression, position=0) if isinstance(expression, Variable) else expression
