"""The peer's half of every job: a snapshot, a worker, and a lease.

A job pins the shard as it was when the job opened. It is freed when its originator closes it, or
when nobody has mentioned it for a lease, which is how a vanished originator is noticed.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from p2pmatch.graph.shard import Shard
from p2pmatch.network.endpoint import Endpoint, RefusedError
from p2pmatch.network.traces import OPEN, Span, asker

# Imported on first use, so that a peer that only matches never loads SciPy.
WORKERS = {
    "match": "p2pmatch.jobs.match.worker:MatchWorker",
    "divided-match": "p2pmatch.jobs.match.methods.dividing:DividedWorker",
    "unproven-match": "p2pmatch.jobs.match.methods.worker:PropagationWorker",
    "why-not": "p2pmatch.debug.why_not_worker:WitnessWorker",
    "learn": "p2pmatch.jobs.learn.worker:LearnWorker",
    "discover": "p2pmatch.jobs.discover.worker:DiscoveryWorker",
    "centrality": "p2pmatch.jobs.centrality.worker:CentralityWorker",
    "fragment": "p2pmatch.jobs.pattern.originator:FragmentWorker",
    "info": "p2pmatch.jobs.info.originator:InfoWorker",
    "like": "p2pmatch.jobs.like.worker:LikeWorker",
    "roles": "p2pmatch.jobs.like.worker:RolesWorker",
}
LONGEST_LEASE = 3600.0
_LEASE_TRIPS = 40
"""Patience stretches to about 20 round trips on a slow link, and a lease must outlast that."""


@dataclass(frozen=True)
class JobLimits:
    jobs: int = 16
    """Jobs open at once. More serve more users, and each may take `memory`."""
    memory: int = 2 << 30
    """Bytes of arrays that one job may hold."""
    capacity: float = 1.0
    """Its part of a divided query, relative to the peers that hold the same data."""


@dataclass(frozen=True)
class Charter:
    """What a job is. Whoever has it can open the job on a peer again."""

    id: int
    kind: str
    spec: Any
    patience: float
    observed: bool = False
    """Somebody will ask how it went, step by step."""

    @property
    def lease(self) -> float:
        return min(2 * self.patience + 10, LONGEST_LEASE)


class Worker(ABC):
    """One job's state on one peer. Replicas must give the same replies to the same asks."""

    def __init__(self, host: "JobHost", charter: Charter, shard: Shard) -> None:
        self.host, self.charter, self.shard = host, charter, shard
        self.endpoint = host.endpoint
        self.opened = asyncio.get_running_loop().time()

    @abstractmethod
    async def opening(self) -> Any:
        """What the originator learns of this shard when the job opens."""

    @abstractmethod
    async def handle(self, operation: Any, body: Any) -> Any:
        """Reply to `Roster.ask`."""

    def close(self) -> None:  # noqa: B027 - most workers have no tasks
        """Cancel any task that the worker started."""


def worker_class(kind: str) -> type[Worker]:
    module, _, name = WORKERS[kind].partition(":")
    found: type[Worker] = getattr(import_module(module), name)
    return found


@dataclass
class _Entry:
    worker: Worker
    expiry: asyncio.TimerHandle


class JobHost:
    def __init__(
        self, endpoint: Endpoint, shard: Callable[[], Shard], limits: JobLimits | None = None
    ) -> None:
        self.endpoint, self.shard, self.limits = endpoint, shard, limits or JobLimits()
        self.started = asyncio.get_running_loop().time()
        self.admitted: Counter[str] = Counter()
        """How many jobs of each kind have been opened."""
        self._entries: dict[int, _Entry] = {}
        endpoint.serve("open", self._open)
        endpoint.serve("ask", self._ask)
        endpoint.serve("keep", self._keep)
        endpoint.serve("close", self._close)
        endpoint.serve("insight", self._insight)

    @property
    def workers(self) -> Mapping[int, Worker]:
        return {job: entry.worker for job, entry in self._entries.items()}

    def close(self) -> None:
        for job in list(self._entries):
            self._free(job)

    async def _open(self, body: Any) -> Any:
        charter = Charter(*body)
        with self._span(charter, OPEN, None):
            return await self._opening(charter)

    async def _opening(self, charter: Charter) -> Any:
        if charter.id not in self._entries:
            self._admit(charter)
        worker = self._renew(charter.id)
        try:
            return [worker.shard.digest, await worker.opening()]
        except Exception:
            self._free(charter.id)
            raise

    def _admit(self, charter: Charter) -> None:
        if len(self._entries) >= self.limits.jobs:
            reason = f"{self.endpoint.name} is at its limit of {self.limits.jobs} queries at once"
            raise RefusedError(f"{reason}; try again, or raise its --max-queries", "busy")
        if charter.kind not in WORKERS:
            raise RefusedError(f"{self.endpoint.name} knows no job {charter.kind!r}; upgrade it")
        worker = worker_class(charter.kind)(self, charter, self.shard())
        self._entries[charter.id] = _Entry(worker, self._expiry(charter))
        self.admitted[charter.kind] += 1

    async def _ask(self, body: Any) -> Any:
        job, check, operation, argument = body
        worker = self._renew(job)
        # After a restart another asker may have reopened the job on newer data.
        if not worker.shard.digest.startswith(check):
            raise RefusedError(f"{self.endpoint.name} now holds other data", "closed")
        with self._span(worker.charter, operation, argument):
            return await worker.handle(operation, argument)

    def _span(self, charter: Charter, operation: Any, body: Any) -> Span:
        diary = self.endpoint.journal.diary(charter.id, charter.kind, charter.spec)
        return diary.span(asker.get() or self.endpoint.name, operation, body, asking=False)

    async def _insight(self, body: Any) -> Any:
        # Most peers are never asked, and so never load this.
        from p2pmatch.debug.service import answer

        return await answer(self, body)

    async def _keep(self, job: int) -> None:
        if job in self._entries:
            self._renew(job)

    async def _close(self, job: int) -> None:
        self._free(job)

    def _renew(self, job: int) -> Worker:
        entry = self._entries.get(job)
        if entry is None:
            raise RefusedError(f"{self.endpoint.name} does not have that job open", "closed")
        entry.expiry.cancel()
        entry.expiry = self._expiry(entry.worker.charter, entry.expiry.when())
        return entry.worker

    def _expiry(self, charter: Charter, at_least: float = 0.0) -> asyncio.TimerHandle:
        loop, trip = asyncio.get_running_loop(), self.endpoint.round_trip(asker.get() or "")
        lease = min(max(charter.lease, _LEASE_TRIPS * trip), LONGEST_LEASE)
        return loop.call_at(max(loop.time() + lease, at_least), self._free, charter.id)

    def _free(self, job: int) -> None:
        if entry := self._entries.pop(job, None):
            entry.expiry.cancel()
            entry.worker.close()
