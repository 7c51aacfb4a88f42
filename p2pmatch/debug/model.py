"""What the debugging tools give. All times are seconds; none is read from another's clock."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from p2pmatch.jobs.core.job import Outcome
from p2pmatch.jobs.match.algorithm.results import Document, Match
from p2pmatch.jobs.match.algorithm.why_not import Obstacle, Verdict
from p2pmatch.network.traces import IncidentKind

Ending: TypeAlias = Literal["answered", "refused", "unanswered", "cancelled", "open"]
WaitKind: TypeAlias = Literal["link", "peer", "silence"]


@dataclass(frozen=True)
class LinkView(Document):
    """A link as one end sees it. The counts run from when the two last met."""

    to: str
    round_trip: float | None
    """None until this end has measured it."""
    sent: int
    received: int
    retries: int
    connected: bool
    via: tuple[str, ...]
    """The peers that relay it."""
    quiet: float
    """Since the other end was last heard."""


@dataclass(frozen=True)
class JobView(Document):
    id: str
    kind: str
    age: float


@dataclass(frozen=True)
class PeerView(Document):
    """One that has not `answered` has only what the directory says of it."""

    name: str
    address: str
    state: str
    nodes: int
    edges: int
    answered: bool = False
    round_trip: float | None = None
    """From the observer."""
    uptime: float | None = None
    sent: int = 0
    received: int = 0
    """Bytes since it started, to and from passing originators too."""
    links: tuple[LinkView, ...] = ()
    jobs: tuple[JobView, ...] = ()
    problem: str | None = None
    """Why it has not answered."""
    indexed_nodes: int = 0
    shared_nodes: int = 0
    """How many of its nodes its border index covers, and how many of those others mention."""


@dataclass(frozen=True)
class Disagreement(Document):
    about: str
    views: Mapping[str, tuple[str, ...]]
    """For each state, or `unknown`, the peers that believe it."""


@dataclass(frozen=True)
class Suspicion(Document):
    """A peer's own finding: `suspect`, `dead`, or after one of those, `alive`."""

    by: str
    about: str
    state: str
    age: float


@dataclass(frozen=True)
class NetworkView(Document):
    peers: tuple[PeerView, ...]
    disagreements: tuple[Disagreement, ...]
    suspicions: tuple[Suspicion, ...]
    """The latest first."""


@dataclass(frozen=True)
class Candidate(Document):
    id: str
    belief: float
    """D-SPACE Eq. 10: over all of a searcher's active data nodes, these sum to 1."""
    floor: float
    """No match that gives it to this query node costs less. Infinite if there is none."""


@dataclass(frozen=True)
class BeliefStep(Document):
    searcher: str
    step: int
    seconds: float
    active: int
    candidates: tuple[Candidate, ...]
    """The most believed first. Of many: the best, and a sample that is the same at each step."""


@dataclass(frozen=True)
class BeliefHistory(Document):
    node: str
    steps: tuple[BeliefStep, ...]


@dataclass(frozen=True)
class CostPoint(Document):
    seconds: float
    best: float
    last: float
    """The cheapest match so far, and the cost to beat. Each is infinite until there is one."""
    floor: float


@dataclass(frozen=True)
class WhyNot(Document):
    verdict: Verdict
    summary: str
    cost: float
    """Infinite unless the match is allowed."""
    rank: int | None
    """Its place in the list, or that of the listed match that displaces it."""
    match: Match | None
    """Term by term. For a partial assignment, its cheapest completion if it has one."""
    obstacles: tuple[Obstacle, ...]
    listed: tuple[float, ...]
    """The costs of the listed matches."""
    outcome: Outcome


@dataclass(frozen=True)
class Exchange(Document):
    """A question and its answer. A time is None if the end that knows it gave no trace."""

    asker: str
    answerer: str
    what: str
    ending: Ending
    asked: float | None
    arrived: float | None
    answered: float | None
    ended: float | None
    late: bool
    """The asker had given up, or the answer took several times as long as its like."""


@dataclass(frozen=True)
class Incident(Document):
    peer: str
    other: str
    kind: IncidentKind
    seconds: float


@dataclass(frozen=True)
class Wait(Document):
    """Time on the query's critical path: on a link, at work on a peer, or for a silent one."""

    kind: WaitKind
    peers: tuple[str, ...]
    seconds: float


@dataclass(frozen=True)
class Lane(Document):
    peer: str
    traced: bool
    uncertainty: float | None
    """How far its times may be off against the first lane's. None if nothing ties them."""
    dropped: int
    """Records that its bounded trace no longer held."""
    work: float = 0.0
    """Processor seconds that it spent on searching and answering."""


@dataclass(frozen=True)
class Trace(Document):
    job: str
    kind: str
    query: str
    seconds: float
    summary: str
    waits: tuple[Wait, ...]
    """The longest first."""
    lanes: tuple[Lane, ...]
    exchanges: tuple[Exchange, ...]
    incidents: tuple[Incident, ...]


@dataclass(frozen=True)
class RecentQuery(Document):
    job: str
    kind: str
    query: str
    age: float
    running: bool
    peers: tuple[str, ...]
    """Those that still hold a trace of it."""
