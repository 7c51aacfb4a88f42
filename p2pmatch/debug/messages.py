"""What the debugging tools ask of a peer. Clocks differ, so times travel as ages or offsets."""

from typing import Any, TypeAlias

from msgspec import field

from p2pmatch.debug.model import Ending, JobView, LinkView
from p2pmatch.jobs.match.algorithm.recorder import Point
from p2pmatch.network.link_log import IncidentKind
from p2pmatch.network.messages import Message, Operation


class Vitals(Message, frozen=True):
    nodes: int
    rows: int
    edges: int
    uptime: float
    jobs: tuple[JobView, ...]
    sent: int = 0
    received: int = 0
    links: tuple[LinkView, ...] = ()
    states: dict[str, str] = field(default_factory=dict)
    """Of the peers in its directory. Empty if that has the asker's digest."""
    findings: tuple[tuple[str, str, float], ...] = ()


class RecentJob(Message, frozen=True):
    kind: str
    spec: Any
    age: float
    running: bool


class SpanReport(Message, frozen=True):
    asking: bool
    other: str
    operation: str
    mark: int
    began: float
    ended: float
    ending: Ending


class TraceReport(Message, frozen=True):
    """One node's trace of a job, in seconds since it first heard of it."""

    kind: str
    spec: Any
    dropped: int
    spans: list[SpanReport]
    incidents: list[tuple[float, str, IncidentKind]]


PackedStrip: TypeAlias = tuple[int, bytes, bytes, bytes]


class StepReport(Message, frozen=True):
    """What a searcher has recorded."""

    beliefs: list[tuple[int, float, list[PackedStrip]]]
    points: list[Point]


VITALS = Operation[int | None, Vitals]("vitals")
"""Given the digest of the asker's directory."""
RECENT = Operation[None, dict[int, RecentJob]]("recent")
TRACE = Operation[int, TraceReport | None]("trace")
STEPS = Operation[tuple[int, int, int], StepReport]("steps")
"""Given a job, a share, and the last step that the asker has."""
IDS = Operation[tuple[int, bytes], list[tuple[int, str]]]("ids")
"""Given a job and some keys: the positions of those that the shard knows, each with its id."""
