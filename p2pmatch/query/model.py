"""A pattern, after validation. Instances are immutable and compare by content."""

from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Equals:
    options: tuple[str | float, ...]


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


Test: TypeAlias = Equals | Near | Between | Like | Mix | Around


@dataclass(frozen=True)
class Term:
    name: str
    test: Test
    weight: float = 1.0
    required: bool = False

    @property
    def attributes(self) -> tuple[str, ...]:
        """The columns that the term reads."""
        if isinstance(self.test, Mix):
            return tuple(name for name, _ in self.test.weights)
        if isinstance(self.test, Around):
            return self.test.latitude[0], self.test.longitude[0]
        return (self.name,)


def null_cost(terms: tuple[Term, ...]) -> float:
    """What a missing link or an unmatched node costs."""
    return 1 + sum(term.weight for term in terms)


@dataclass(frozen=True)
class Node:
    name: str
    terms: tuple[Term, ...] = ()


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


@dataclass(frozen=True)
class Query:
    """Connected, and within the `limits`, since `parse_query` makes it."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...] = ()
    max_missing: int = 0

    @property
    def norm(self) -> float:
        """The η of `score = exp(-cost / η)` (D-SPACE Eq. 1)."""
        links = sum(null_cost(link.terms) for link in self.links if not link.absent)
        return links + sum(null_cost(node.terms) for node in self.nodes)
