"""Why an expected match is not allowed, or not listed."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from p2pmatch.match.documents import Document

Verdict: TypeAlias = Literal[
    "listed", "tied", "outranked", "covered", "overlaps", "too-costly", "ruled-out", "undecided"
]
ObstacleKind: TypeAlias = Literal[
    "unknown-id",
    "repeated-node",
    "term",
    "link",
    "absent-link",
    "disconnected",
    "no-completion",
    "missing-peer",
]


@dataclass(frozen=True)
class Obstacle(Document):
    kind: ObstacleKind
    text: str
    nodes: tuple[str, ...] = ()
    """The query nodes that it concerns."""
    link: int | None = None
    """A position among the query's links."""
    term: str | None = None
