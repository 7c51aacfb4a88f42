"""A match as users see it: what was wanted, what was found, and what each difference cost."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import msgspec

from p2pmatch.graph.cells import read_number


class Document:
    """A dataclass whose JSON is its fields. JSON has no infinity, so that becomes null."""

    def to_json(self) -> dict[str, Any]:
        assert is_dataclass(self)
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}


def _plain(value: Any) -> Any:
    if hasattr(value, "to_json"):
        value = value.to_json()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Fields:
    def to_json(self) -> dict[str, Any]:
        """As `Document`, but quick enough for a long list."""
        return msgspec.json.decode(msgspec.json.encode(self), type=dict)


@dataclass(frozen=True)
class TermCost(_Fields):
    """One term of the query beside the value that it met. `found` is None where there was none."""

    name: str
    wanted: str
    found: str | None
    cost: float


@dataclass(frozen=True)
class ConditionCost(_Fields):
    """One condition of the query beside the values that it read, by names such as `t1.time`."""

    text: str
    found: Mapping[str, str | None]
    cost: float

    def values(self) -> str:
        """Such as `t1.time is 3, t0.time is missing`."""
        return ", ".join(f"{name} is {cell or 'missing'}" for name, cell in self.found.items())


@dataclass(frozen=True)
class MatchedNode(_Fields):
    """The data node that a query node was given. An unmatched one has no `id`."""

    id: str | None
    cost: float
    terms: tuple[TermCost, ...]
    attributes: Mapping[str, str]
    peers: tuple[str, ...]
    """Those that hold a row of it."""


@dataclass(frozen=True)
class MatchedEdge(_Fields):
    """An edge that served a link, in the direction in which it is stored."""

    source: str
    target: str
    cost: float
    terms: tuple[TermCost, ...]
    attributes: Mapping[str, str]
    peers: tuple[str, ...]


@dataclass(frozen=True)
class MatchedLink(_Fields):
    """A link of the query, by its nodes' names, and the edge or path that served it."""

    source: str
    target: str
    state: str
    """`served`, `missing`, or `absent` for a link that the query asked not to exist."""
    cost: float
    edges: tuple[MatchedEdge, ...] = ()
    via: tuple[str, ...] = ()
    """The ids of the bridging nodes of a path."""


@dataclass(frozen=True)
class Match(_Fields):
    """One place where the pattern occurs. `nodes` maps each query node to an id, or to None."""

    cost: float
    score: float
    nodes: Mapping[str, str | None]
    details: Mapping[str, MatchedNode]
    links: tuple[MatchedLink, ...]
    """In the order of the query's links."""
    conditions: tuple[ConditionCost, ...] = ()

    def cells_of(self, attribute: str) -> dict[str, str]:
        """One attribute of each node and link that has it, by names like those of the CSV."""
        parts: dict[str, Sequence[MatchedNode | MatchedEdge]]
        parts = {f"({name})": [node] for name, node in self.details.items()}
        parts |= {_link_name(n, link): link.edges for n, link in enumerate(self.links, 1)}
        return {
            f"{name}.{attribute}": ", ".join(
                piece.attributes.get(attribute, "") for piece in pieces
            )
            for name, pieces in parts.items()
            if any(attribute in piece.attributes for piece in pieces)
        }

    def differences(self) -> list[str]:
        """What differed from the query, one phrase each, the dearest first."""
        found: list[tuple[float, str]] = []
        for name, node in self.details.items():
            if node.id is None:
                found.append((node.cost, f"{name} unmatched"))
            found += ((term.cost, f"{name}.{_differs(term)}") for term in node.terms)
        for link in self.links:
            name = f"{link.source}->{link.target}"
            if link.state == "missing":
                found.append((link.cost, f"{name} missing"))
            found.append((len(link.via), f"{name} via {', '.join(link.via)}"))
            found += ((t.cost, f"{name} {_differs(t)}") for edge in link.edges for t in edge.terms)
        found += ((each.cost, f"{each.values()}, wanted {each.text}") for each in self.conditions)
        found.sort(key=lambda difference: -difference[0])
        return [f"{phrase} (+{cost:.3g})" for cost, phrase in found if cost]


def _differs(term: TermCost) -> str:
    found = "has no value" if term.found is None else f"is {term.found}"
    return f"{term.name} {found}, wanted {term.wanted}"


def _link_name(number: int, link: MatchedLink) -> str:
    return f"link {number} ({link.source})-({link.target})"


def matches_to_csv(matches: Sequence[Match], shown: Sequence[str] = ()) -> str:
    """One row a match: each node's id, each link's edges, and each term's value and cost.

    Then come the conditions, the `shown` attributes, and the other attributes of the edges.
    """
    rows = [{"rank": rank, **_columns(match)} for rank, match in enumerate(matches, 1)]
    names = dict.fromkeys(["rank", "cost", "score", *(name for row in rows for name in row)])
    for row, match in zip(rows, matches, strict=True):
        later: dict[str, Any] = {}
        for number, condition in enumerate(match.conditions, 1):
            later |= {**condition.found, f"condition {number} cost": condition.cost}
        for attribute in shown:
            later |= match.cells_of(attribute)
        row |= later | row
        names |= dict.fromkeys(later)
    for number in range(len(matches[0].links) if matches else 0):
        for row, match in zip(rows, matches, strict=True):
            link = match.links[number]
            for attribute in {name: None for edge in link.edges for name in edge.attributes}:
                name = f"{_link_name(number + 1, link)}.{attribute}"
                row.setdefault(name, ", ".join(e.attributes.get(attribute, "") for e in link.edges))
                names.setdefault(name)
    return rows_to_csv(list(names), ([row.get(name) for name in names] for row in rows))


def rows_to_csv(names: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, names))
    writer.writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def _columns(match: Match) -> dict[str, Any]:
    columns: dict[str, Any] = {"cost": match.cost, "score": match.score}
    parts: list[tuple[str, Sequence[MatchedNode | MatchedEdge]]] = []
    for name, node in match.details.items():
        columns[f"({name})"] = node.id
        parts.append((f"({name})", [node]))
    for number, link in enumerate(match.links, 1):
        name = _link_name(number, link)
        columns[name] = ", ".join(f"{e.source} -> {e.target}" for e in link.edges) or link.state
        columns[f"{name} cost"] = link.cost
        parts.append((name, link.edges))
    for name, pieces in parts:
        for terms in zip(*(piece.terms for piece in pieces), strict=True):
            columns[f"{name}.{terms[0].name}"] = ", ".join(term.found or "" for term in terms)
            columns[f"{name}.{terms[0].name} cost"] = sum(term.cost for term in terms)
    return columns


def _inert(cell: object) -> object:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str) or not math.isnan(read_number(cell)):
        return cell
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if risky else cell
