"""A query from and to its JSON form. Every way of writing a pattern is validated here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from p2pmatch.query import checks, limits
from p2pmatch.query.checks import OnIdle, OnWarning, Place, QueryError, show, suggest
from p2pmatch.query.model import Link, Node, Query
from p2pmatch.query.terms import parse_terms, terms_to_json

_LINK_DEFAULTS = {"directed": True, "required": False, "max_hops": 1, "absent": False}


class DisconnectedError(QueryError):
    """The links leave some node apart from the first."""


def parse_query(document: Any, on_warning: OnWarning = None) -> Query:
    """Validate decoded JSON, whoever sent it. Raises `InputError` with the place of a fault."""

    def idle(place: Place, reason: str) -> None:
        if on_warning:
            on_warning(str(QueryError(place, f"ignored, as {reason}")))

    fields = checks.as_record(document, (), ("nodes", "links", "max_missing"))
    named = checks.as_object(fields.get("nodes", {}), ("nodes",), limits.MAX_NODES, "nodes")
    if not named:
        raise QueryError(("nodes",), 'a query needs at least one node, as in {"nodes": {"a": {}}}')
    nodes = tuple(_node(name, terms, ("nodes", name), idle) for name, terms in named.items())
    positions = {node.name: position for position, node in enumerate(nodes)}
    listed = checks.as_list(fields.get("links", []), ("links",), limits.MAX_LINKS, "links")
    links = tuple(_link(link, ("links", i), positions, idle) for i, link in enumerate(listed))
    _check_connected(nodes, links)
    missing = checks.as_count(fields.get("max_missing", 0), ("max_missing",), 0, limits.MAX_MISSING)
    return Query(nodes, links, missing)


def _node(name: str, terms: Any, place: Place, idle: OnIdle) -> Node:
    return Node(checks.as_text(name, place, limits.MAX_NAME), parse_terms(terms, place, idle))


def _link(document: Any, place: Place, positions: Mapping[str, int], idle: OnIdle) -> Link:
    stated = checks.as_record(document, place, ("source", "target", "where", *_LINK_DEFAULTS))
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
    )
    if link.absent and link.max_hops > 1:
        idle((*place, "max_hops"), "an absent link rules out one edge, not a path")
    # An absent link always holds, so to require it adds nothing.
    return replace(link, required=False, max_hops=1) if link.absent else link


def _end(fields: Mapping[str, Any], end: str, place: Place, positions: Mapping[str, int]) -> int:
    if end not in fields:
        raise QueryError(place, f'a link needs a "{end}"')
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
    if query.links:
        document["links"] = [_link_to_json(link, query.nodes) for link in query.links]
    if query.max_missing:
        document["max_missing"] = query.max_missing
    return document


def _link_to_json(link: Link, nodes: tuple[Node, ...]) -> dict[str, Any]:
    fields: dict[str, Any] = {"source": nodes[link.source].name, "target": nodes[link.target].name}
    if link.terms:
        fields["where"] = terms_to_json(link.terms)
    flags = {key: getattr(link, key) for key in _LINK_DEFAULTS}
    return fields | {key: value for key, value in flags.items() if value != _LINK_DEFAULTS[key]}
