"""A pattern, after validation. Instances are immutable and compare by content."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from p2pmatch.query.expressions import Condition, Returns, Variable


@dataclass(frozen=True)
class Equals:
    options: tuple[str | float, ...]


@dataclass(frozen=True)
class AllOf:
    """A label cell that holds every one of these kinds, as in `(a:A:B)`."""

    kinds: tuple[str, ...]


@dataclass(frozen=True)
class Near:
    value: float
    scale: float
    is_time: bool = False
    """Then the value is in seconds since 1970 and the scale in seconds."""


@dataclass(frozen=True)
class Between:
    low: float | None
    high: float | None
    scale: float | None = None
    is_time: bool = False


@dataclass(frozen=True)
class Like:
    text: str


@dataclass(frozen=True)
class Mix:
    weights: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Around:
    latitude: tuple[str, float]
    longitude: tuple[str, float]
    kilometres: float


@dataclass(frozen=True)
class Meets:
    """Conditions that read one edge, or one value of a node. Only the search makes such a term."""

    conditions: tuple[Condition, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(v for each in self.conditions for v in each.variables))


Test: TypeAlias = Equals | AllOf | Near | Between | Like | Mix | Around | Meets


@dataclass(frozen=True)
class Term:
    name: str
    test: Test
    weight: float = 1.0
    required: bool = False

    @property
    def attributes(self) -> tuple[str, ...]:
        """The columns that the term reads."""
        if isinstance(self.test, Meets):
            return tuple(each.attribute for each in self.test.variables if each.attribute)
        if isinstance(self.test, Mix):
            return tuple(name for name, _ in self.test.weights)
        if isinstance(self.test, Around):
            return self.test.latitude[0], self.test.longitude[0]
        return (self.name,)


def null_cost(terms: tuple[Term, ...]) -> float:
    """What a missing link or an unmatched node costs."""
    return 1 + sum(term.weight for term in terms)


@dataclass(frozen=True)
class Forbidden:
    """An edge that a node must not have, with anything: one that meets these terms exactly."""

    direction: Literal["out", "in", "either"]
    terms: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Node:
    name: str
    terms: tuple[Term, ...] = ()
    forbidden: tuple[Forbidden, ...] = ()
    required: bool = False
    """Never unmatched, whatever its terms: a condition names it, or the query is Cypher."""


@dataclass(frozen=True)
class Link:
    source: int
    """A position in `Query.nodes`, as is `target`."""
    target: int
    terms: tuple[Term, ...] = ()
    directed: bool = True
    required: bool = False
    max_hops: int = 1
    absent: bool = False
    name: str | None = None
    """Kept only if a condition or RETURN reads the link, which is then required."""
    clause: int = 0
    """In Cypher, the number of its MATCH. No two links of one clause share an edge."""


@dataclass(frozen=True)
class Query:
    """Connected, and within the `limits`, since `parse_query` makes it."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...] = ()
    max_missing: int = 0
    conditions: tuple[Condition, ...] = ()
    returns: Returns | None = None

    @property
    def is_cypher(self) -> bool:
        """Then different nodes may be one data node, and each choice of edges is a row."""
        return self.returns is not None

    @property
    def has_conditions(self) -> bool:
        """Whether more than its terms and links says what a match is."""
        return bool(self.conditions or self.returns or any(node.forbidden for node in self.nodes))

    @property
    def norm(self) -> float:
        """The η of `score = exp(-cost / η)` (D-SPACE Eq. 1)."""
        links = sum(null_cost(link.terms) for link in self.links if not link.absent)
        soft = sum(condition.weight for condition in self.conditions)
        return links + sum(null_cost(node.terms) for node in self.nodes) + soft


def make_exact(query: Query) -> Query:
    """The query with every term and soft condition required."""

    def required(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(replace(term, required=True) for term in terms)

    return replace(
        query,
        nodes=tuple(replace(node, terms=required(node.terms)) for node in query.nodes),
        links=tuple(x if x.absent else replace(x, terms=required(x.terms)) for x in query.links),
        conditions=tuple(replace(condition, required=True) for condition in query.conditions),
    )


def is_plain(term: Term) -> bool:
    """Whether its mismatch is only ever 0 or 1. In Cypher such a term is required."""
    test = term.test
    return isinstance(test, Equals | AllOf) or (isinstance(test, Between) and not test.scale)
