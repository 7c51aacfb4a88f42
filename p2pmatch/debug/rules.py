"""What a query demands beyond its terms and links, as rules that can be left out one by one.

"Why not?" finds the rule to blame by searching again with only some of them.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from p2pmatch.jobs.match.algorithm.results import ConditionCost, Match
from p2pmatch.jobs.match.algorithm.why_not import Obstacle
from p2pmatch.query.clauses import conditions_to_text, variable_to_text
from p2pmatch.query.expressions import Condition, Output, Returns, Variable
from p2pmatch.query.model import Forbidden, Query
from p2pmatch.query.writing import forbidden_to_text

_NO_COLUMNS = Returns(("n",), (Output(None, "count"),))


@dataclass(frozen=True)
class EdgesDiffer:
    """`--distinct edges`, or Cypher's rule for the links of one MATCH."""


@dataclass(frozen=True)
class NoEdge:
    node: int
    edge: Forbidden


Rule: TypeAlias = EdgesDiffer | NoEdge | Condition


def rules_of(query: Query, *, distinct_edges: bool) -> list[Rule]:
    rules: list[Rule] = [EdgesDiffer()] if distinct_edges or query.is_cypher else []
    rules += (NoEdge(n, edge) for n, node in enumerate(query.nodes) for edge in node.forbidden)
    return [*rules, *query.conditions]


def with_only(query: Query, rules: Collection[Rule]) -> Query:
    """The query under these of its rules. Cypher stays Cypher, but returns nothing of a match."""
    conditions = tuple(each for each in query.conditions if each in rules)
    read = {v.position for each in conditions for v in each.variables if v.part == "link"}
    apart = query.is_cypher and EdgesDiffer() not in rules
    nodes = (
        replace(node, forbidden=tuple(e for e in node.forbidden if NoEdge(n, e) in rules))
        for n, node in enumerate(query.nodes)
    )
    links = (
        replace(link, name=link.name if n in read else None, clause=n if apart else link.clause)
        for n, link in enumerate(query.links)
    )
    returns = query.returns and _NO_COLUMNS
    return Query(tuple(nodes), tuple(links), query.max_missing, conditions, returns)


def terms_and_links(query: Query) -> Query:
    """Without any rule, and not Cypher."""
    bare = with_only(query, ())
    return replace(bare, links=tuple(replace(x, clause=0) for x in bare.links), returns=None)


def unmet(query: Query, condition: Condition, match: Match) -> ConditionCost:
    """The condition beside the values of a match that does not meet it."""

    def cell(variable: Variable) -> str | None:
        if variable.part == "link":
            edges = match.links[variable.position].edges
            return edges[0].attributes.get(str(variable.attribute)) if edges else None
        node = match.details[query.nodes[variable.position].name]
        return node.id if variable.is_id else node.attributes.get(str(variable.attribute))

    found = {variable_to_text(v, query): cell(v) for v in condition.variables if v.attribute}
    return ConditionCost(conditions_to_text((condition,), query), found, math.inf)


def obstacle_of(
    query: Query, rule: Rule, beside: Sequence[Rule], best: Match, free: Sequence[str]
) -> Obstacle:
    """`rule` cannot hold `beside` those others. `best` is the cheapest match that ignores it."""
    among = f", whichever {' and '.join(free)} may be" if free else ""
    if beside:
        among += f", together with {' and '.join(_words(query, each) for each in beside)}"
    if isinstance(rule, EdgesDiffer):
        who = "within one MATCH they must differ" if query.is_cypher else "--distinct edges is set"
        return Obstacle("shared-edge", f"two links would have to share an edge{among}, and {who}")
    if isinstance(rule, NoEdge):
        name = query.nodes[rule.node].name
        has = "" if name in free or beside else f": {best.nodes[name]} has such an edge"
        return Obstacle("absent-link", f"{_words(query, rule)} cannot hold{among}{has}", (name,))
    cost = unmet(query, rule, best)
    links = [v.position for v in rule.variables if v.part == "link"]
    nodes = [v.position for v in rule.variables if v.part == "node"]
    nodes += (end for n in links for end in (query.links[n].source, query.links[n].target))
    names = tuple(query.nodes[node].name for node in dict.fromkeys(nodes))
    text = f"{'no choice of edges meets' if links else 'nothing meets'} {cost.text}{among}"
    if cost.found:
        chosen = ", ".join(f"{name}={best.nodes[name] or ''}" for name in free)
        text += f"; {f'with {chosen}' if free else 'in the best choice otherwise'}, {cost.values()}"
    return Obstacle("condition", text, names, links[0] if links else None)


def _words(query: Query, rule: Rule) -> str:
    if isinstance(rule, EdgesDiffer):
        return "a different edge for each link"
    if isinstance(rule, NoEdge):
        return forbidden_to_text(query.nodes[rule.node].name, rule.edge)
    return conditions_to_text((rule,), query)
