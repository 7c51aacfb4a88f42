"""A bounded record of the questions that one node asked and answered, and of its links' incidents.

Nothing on the wire ties a question to its answer's record. Both ends give it the same *mark*
instead: a checksum if the body is bytes, else its place among its like.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from time import thread_time
from typing import Any, Literal, TypeAlias, TypeVar
from zlib import crc32

_T = TypeVar("_T")
RECENT_JOBS = 16
SPANS_A_JOB = 2000
"""A span takes about 150 bytes."""
OPEN = "open"

asker: ContextVar[str] = ContextVar("asker", default="")
"""Within a handler: who made the request. Empty where there is only one node."""
IncidentKind: TypeAlias = Literal["retry", "silence", "relay", "link-lost", "late"]
"""A frame was sent again; a ping went unanswered; a route through others was taken up; a link
broke; a frame came after its copy."""

_INCIDENTS = 1024
_FINDINGS = 128


@dataclass(slots=True)
class Span:
    """One end's part in an exchange. Use it as a context manager around that part."""

    asking: bool
    other: str
    operation: str
    mark: int
    began: float
    clock: Callable[[], float]
    ended: float | None = None
    failure: type[BaseException] | None = None

    def __enter__(self) -> None:
        return None

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.ended, self.failure = self.clock(), failure


class JobTrace:
    """One job's spans, in the order in which they began."""

    def __init__(self, kind: str, spec: Any) -> None:
        self.kind, self.spec = kind, spec
        self.clock = asyncio.get_running_loop().time
        self.began = self.clock()
        self.spans: deque[Span] = deque(maxlen=SPANS_A_JOB)
        self.count = 0
        self.work = 0.0
        """Processor seconds that this node has spent on the job's long work."""
        self._places: Counter[tuple[bool, str, str]] = Counter()

    def span(self, other: str, operation: str, body: object, *, asking: bool) -> Span:
        if type(body) is bytes:
            mark = crc32(body)
        else:
            self._places[asking, other, operation] += 1
            mark = self._places[asking, other, operation]
        span = Span(asking, other, operation, mark, self.clock(), self.clock)
        self.spans.append(span)
        self.count += 1
        return span


working_on: ContextVar[JobTrace | None] = ContextVar("working_on", default=None)
"""Within a job's handler, and the tasks that it starts."""


def billed(work: Callable[[], _T]) -> Callable[[], _T]:
    """The same work, adding its processor time to the job that it is for."""
    trace = working_on.get()

    def run() -> _T:
        began = thread_time()
        try:
            return work()
        finally:
            if trace:
                trace.work += thread_time() - began

    return run


class TraceStore:
    def __init__(self) -> None:
        self.by_job: dict[int, JobTrace] = {}
        """By job, the one that was last heard of at the end."""

    def of(self, job: int, kind: str, spec: Any) -> JobTrace:
        # Only a pattern is worth showing later, and other jobs may open with much data.
        trace = self.by_job.pop(job, None) or JobTrace(kind, spec if _is_pattern(spec) else None)
        self.by_job[job] = trace
        if len(self.by_job) > RECENT_JOBS:
            del self.by_job[next(iter(self.by_job))]
        return trace


def _is_pattern(spec: Any) -> bool:
    return isinstance(spec, dict) and "nodes" in spec


@dataclass(slots=True)
class Traffic:
    sent: int = 0
    received: int = 0
    retries: int = 0


class LinkLog:
    """What a node remembers of its links and of its own suspicions, for whoever asks later."""

    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self.traffic = Traffic()
        self.incidents: deque[tuple[float, str, IncidentKind]] = deque(maxlen=_INCIDENTS)
        self.findings: deque[tuple[float, str, str]] = deque(maxlen=_FINDINGS)
        """When this node itself found a peer suspect or dead, and when that peer came back."""
        self._doubted: set[str] = set()

    def note(self, other: str, kind: IncidentKind) -> None:
        self.incidents.append((self._clock(), other, kind))

    def doubt(self, peer: str, state: str) -> None:
        self._doubted.add(peer)
        self.findings.append((self._clock(), peer, state))

    def clear(self, peer: str) -> None:
        if peer in self._doubted:
            self._doubted.remove(peer)
            self.findings.append((self._clock(), peer, "alive"))
