"""What the debugging tools ask of a peer. Clocks differ, so times travel as ages or offsets."""

import asyncio
from collections.abc import Iterable
from typing import Any, TypeAlias

from msgspec import field

from p2pmatch.debug.model import Ending, JobView, LinkView
from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.match.algorithm.recorder import Point
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.messages import Message, Operation, Q, R
from p2pmatch.network.traces import IncidentKind

_SLOW_TRIPS = 8
"""A handshake and a long reply, on a link that is known to be slow."""


class Vitals(Message, frozen=True):
    nodes: int
    rows: int
    edges: int
    uptime: float
    jobs: tuple[JobView, ...]
    indexed_nodes: int
    shared_nodes: int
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
    work: float = 0.0


PackedBeliefs: TypeAlias = tuple[int, bytes, bytes, bytes]


class StepReport(Message, frozen=True):
    """What a searcher has recorded."""

    beliefs: list[tuple[int, float, list[PackedBeliefs]]]
    points: list[Point]


VITALS = Operation[int | None, Vitals]("vitals")
"""Given the digest of the asker's directory."""
RECENT = Operation[None, dict[int, RecentJob]]("recent")
TRACE = Operation[int, TraceReport | None]("trace")
STEPS = Operation[tuple[int, int, int], StepReport]("steps")
"""Given a job, a share, and the last step that the asker has."""
IDS = Operation[tuple[int, bytes], list[tuple[int, str]]]("ids")
"""Given a job and some keys: the positions of those that the shard knows, each with its id."""


async def ask(
    endpoint: Endpoint, peer: str, operation: Operation[Q, R], request: Q, patience: float
) -> R:
    """Unlike a job's request, this also gives up on a peer that is there but slow to reply."""
    wait = patience + _SLOW_TRIPS * endpoint.round_trip(peer)
    try:
        async with asyncio.timeout(wait):
            return await operation.send(endpoint, peer, request, patience=patience)
    except TimeoutError:
        raise NetworkError(f"no answer in {wait:.1f} s") from None


async def ask_each(
    endpoint: Endpoint,
    peers: Iterable[str],
    operation: Operation[Q, R],
    request: Q,
    patience: float,
) -> tuple[dict[str, R], dict[str, str]]:
    """Ask all at once: the replies that came in time, and for each other peer what went wrong."""

    async def attempt(peer: str) -> tuple[str, R | NetworkError]:
        try:
            return peer, await ask(endpoint, peer, operation, request, patience)
        except NetworkError as error:
            return peer, error

    results = await gather(map(attempt, peers))
    return (
        {peer: each for peer, each in results if not isinstance(each, NetworkError)},
        {peer: str(each) for peer, each in results if isinstance(each, NetworkError)},
    )


def present(endpoint: Endpoint) -> list[str]:
    return [member.name for member in endpoint.members() if member.state in ("alive", "suspect")]
