"""A query from and to its JSON form. Every way of writing a pattern is validated here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from p2pmatch.query import checks, limits
from p2pmatch.query.checks import OnIdle, OnWarning, Place, QueryError, show, suggest
from p2pmatch.query.clauses import conditions_to_text, returns_to_text
from p2pmatch.query.expressions import Variable
from p2pmatch.query.model import Forbidden, Link, Node, Query, Term, is_plain
from p2pmatch.query.returns import parse_returns
from p2pmatch.query.terms import parse_terms, terms_to_json
from p2pmatch.query.tokens import Scope, Tokens
from p2pmatch.query.where import WhereParser

_LINK_DEFAULTS = {"directed": True, "required": False, "max_hops": 1, "absent": False}
_ANYTHING = -1
"""The open end of an absent link, until the link becomes its node's `Forbidden`."""
UNNAMEABLE = "a path or an absent link has no one edge, so it cannot be named"


class DisconnectedError(QueryError):
    """The links leave some node apart from the first."""


def parse_query(document: Any, on_warning: OnWarning = None) -> Query:
    """Validate decoded JSON, whoever sent it. Raises `InputError` with the place of a fault."""

    def idle(place: Place, reason: str) -> None:
        if on_warning:
            on_warning(str(QueryError(place, f"ignored, as {reason}")))

    fields = checks.as_record(document, (), ("nodes", "links", "max_missing", "where", "return"))
    named = checks.as_object(fields.get("nodes", {}), ("nodes",), limits.MAX_NODES, "nodes")
    if not named:
        raise QueryError(("nodes",), 'a query needs at least one node, as in {"nodes": {"a": {}}}')
    nodes = tuple(_node(name, terms, ("nodes", name), idle) for name, terms in named.items())
    positions = {node.name: position for position, node in enumerate(nodes)}
    listed = checks.as_list(fields.get("links", []), ("links",), limits.MAX_LINKS, "links")
    links = tuple(_link(link, ("links", i), positions, idle) for i, link in enumerate(listed))
    if "return" in fields:
        links = _cypher_links(links)
    elif any(link.clause for link in links):
        raise QueryError(("links",), 'a link has a "clause" only in a query with "return"')
    nodes = tuple(replace(node, forbidden=_forbidden(i, links)) for i, node in enumerate(nodes))
    links = tuple(link for link in links if _ANYTHING not in (link.source, link.target))
    _check_connected(nodes, links)
    missing = checks.as_count(fields.get("max_missing", 0), ("max_missing",), 0, limits.MAX_MISSING)
    if missing and "return" in fields:
        raise QueryError(("max_missing",), "with RETURN, no link may be missing")
    return _with_clauses(Query(nodes, links, missing), fields)


def scope_of(nodes: Sequence[str], links: Sequence[str | None]) -> dict[str, Variable | str]:
    """What each name of a node or link stands for in WHERE and RETURN."""
    scope: dict[str, Variable | str] = {name: Variable("node", i) for i, name in enumerate(nodes)}
    for position, name in enumerate(links):
        if name is not None:
            twice = f"{show(name)} names more than one node or link"
            scope[name] = twice if name in scope else Variable("link", position)
    return scope


def _with_clauses(query: Query, fields: Mapping[str, Any]) -> Query:
    """With its conditions and RETURN, and all that they name required."""
    scope = scope_of([node.name for node in query.nodes], [link.name for link in query.links])
    if clash := next((reason for reason in scope.values() if isinstance(reason, str)), None):
        raise QueryError(("links",), clash)
    conditions = WhereParser(_tokens(fields, "where", scope)).parse() if "where" in fields else ()
    returns = parse_returns(_tokens(fields, "return", scope)) if "return" in fields else None
    read = [variable for each in (*conditions, returns) if each for variable in each.variables]
    named = {(variable.part, variable.position) for variable in read}
    nodes, links = list(query.nodes), list(query.links)
    for i, node in enumerate(nodes):
        if returns or ("node", i) in named:
            nodes[i] = replace(node, required=True, terms=_hardened(node.terms, bool(returns)))
    for i, link in enumerate(links):
        if ("link", i) not in named:
            link = links[i] = replace(link, name=None)
        if link.name is not None or (returns and not link.absent):
            links[i] = replace(link, required=True, terms=_hardened(link.terms, bool(returns)))
    return Query(tuple(nodes), tuple(links), query.max_missing, conditions, returns)


def _tokens(fields: Mapping[str, Any], key: str, scope: Scope) -> Tokens:
    def fail(offset: int, reason: str) -> QueryError:
        return QueryError((key,), f"at character {offset + 1}: {reason}")

    text = checks.as_text(fields[key], (key,), limits.MAX_BYTES)
    return Tokens(text, 0, len(text), scope, fail)


def _hardened(terms: tuple[Term, ...], cypher: bool) -> tuple[Term, ...]:
    return tuple(replace(t, required=True) if cypher and is_plain(t) else t for t in terms)


def _cypher_links(links: tuple[Link, ...]) -> tuple[Link, ...]:
    """With their clauses numbered from 0, without gaps."""
    clauses: list[int] = []
    numbered = []
    for position, link in enumerate(links):
        if link.max_hops > 1:
            reason = "with RETURN, variable-length paths are not supported"
            raise QueryError(("links", position), f"{reason}, as Cypher has a row for every path")
        if not link.absent and clauses[-1:] != [link.clause]:
            if link.clause in clauses:
                raise QueryError(("links", position), "the links of one clause must stand together")
            clauses.append(link.clause)
        numbered.append(replace(link, clause=0 if link.absent else len(clauses) - 1))
    return tuple(numbered)


def _forbidden(node: int, links: tuple[Link, ...]) -> tuple[Forbidden, ...]:
    return tuple(
        Forbidden("either" if not x.directed else "out" if x.source == node else "in", x.terms)
        for x in links
        if {x.source, x.target} == {node, _ANYTHING}
    )


def _node(name: str, terms: Any, place: Place, idle: OnIdle) -> Node:
    return Node(checks.as_text(name, place, limits.MAX_NAME), parse_terms(terms, place, idle))


def _link(document: Any, place: Place, positions: Mapping[str, int], idle: OnIdle) -> Link:
    keys = "source", "target", "where", *_LINK_DEFAULTS, "name", "clause"
    stated = checks.as_record(document, place, keys)
    fields = {**_LINK_DEFAULTS, **stated}
    source, target = (_end(fields, end, place, positions) for end in ("source", "target"))
    link = Link(
        source,
        target,
        parse_terms(fields.get("where", {}), (*place, "where"), idle),
        directed=checks.as_flag(fields["directed"], (*place, "directed")),
        required=checks.as_flag(fields["required"], (*place, "required")),
        max_hops=checks.as_count(fields["max_hops"], (*place, "max_hops"), 1, limits.MAX_HOPS),
        absent=checks.as_flag(fields["absent"], (*place, "absent")),
        clause=checks.as_count(fields.get("clause", 0), (*place, "clause"), 0, limits.MAX_BYTES),
    )
    if source == target == _ANYTHING:
        raise QueryError(place, "an absent link needs a node of the pattern at one end")
    if "name" in fields:
        link = replace(link, name=checks.as_text(fields["name"], (*place, "name"), limits.MAX_NAME))
        if link.absent or link.max_hops > 1:
            raise QueryError((*place, "name"), UNNAMEABLE)
        if not link.name or not link.name.isprintable() or "`" in link.name:
            raise QueryError((*place, "name"), "a link's name must be printable, without backticks")
    if link.absent and link.max_hops > 1:
        idle((*place, "max_hops"), "an absent link rules out one edge, not a path")
    # An absent link always holds, so to require it adds nothing.
    return replace(link, required=False, max_hops=1) if link.absent else link


def _end(fields: Mapping[str, Any], end: str, place: Place, positions: Mapping[str, int]) -> int:
    if end not in fields:
        raise QueryError(place, f'a link needs a "{end}"')
    if fields[end] is None and fields["absent"] is True:
        return _ANYTHING
    place = (*place, end)
    name = checks.as_text(fields[end], place, limits.MAX_NAME)
    if name not in positions:
        raise QueryError(place, f"there is no node {show(name)}; {suggest(name, positions)}")
    return positions[name]


def _check_connected(nodes: tuple[Node, ...], links: tuple[Link, ...]) -> None:
    pairs = [{link.source, link.target} for link in links if not link.absent]
    reached = {0}
    while crossing := [pair for pair in pairs if pair & reached and pair - reached]:
        reached.update(*crossing)
    for position, node in enumerate(nodes):
        if position not in reached:
            aside = " (absent links do not count)" if len(pairs) < len(links) else ""
            reason = f"no links join {show(node.name)} to {show(nodes[0].name)}{aside}"
            raise DisconnectedError(("nodes", node.name), f"{reason}; a pattern must be connected")


def query_to_json(query: Query) -> dict[str, Any]:
    """The shortest document that `parse_query` turns back into an equal query."""
    document: dict[str, Any] = {"nodes": {n.name: terms_to_json(n.terms) for n in query.nodes}}
    links = [_link_to_json(link, query) for link in query.links]
    links += [_forbidden_to_json(n.name, edge) for n in query.nodes for edge in n.forbidden]
    if links:
        document["links"] = links
    if query.conditions:
        document["where"] = conditions_to_text(query.conditions, query)
    if query.returns:
        document["return"] = returns_to_text(query.returns, query)
    if query.max_missing:
        document["max_missing"] = query.max_missing
    return document


def _forbidden_to_json(node: str, edge: Forbidden) -> dict[str, Any]:
    source, target = (None, node) if edge.direction == "in" else (node, None)
    fields: dict[str, Any] = {"source": source, "target": target, "absent": True}
    if edge.terms:
        fields["where"] = terms_to_json(edge.terms)
    return fields | ({"directed": False} if edge.direction == "either" else {})


def _link_to_json(link: Link, query: Query) -> dict[str, Any]:
    nodes = query.nodes
    fields: dict[str, Any] = {"source": nodes[link.source].name, "target": nodes[link.target].name}
    if link.terms:
        fields["where"] = terms_to_json(link.terms)
    if link.name:
        fields["name"] = link.name
    if link.clause:
        fields["clause"] = link.clause
    if link.name or query.is_cypher:
        link = replace(link, required=False)
    flags = {key: getattr(link, key) for key in _LINK_DEFAULTS}
    return fields | {key: value for key, value in flags.items() if value != _LINK_DEFAULTS[key]}
