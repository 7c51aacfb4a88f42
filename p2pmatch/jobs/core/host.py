"""The peer's half of every job: a snapshot, a worker, and a lease."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.messages import (
    ASK,
    CLOSE,
    CLOSED,
    KEEP,
    LONGEST_LEASE,
    OPEN,
    Ask,
    JobSpec,
    Opened,
)
from p2pmatch.jobs.core.worker import JobLimits, Worker
from p2pmatch.network.endpoint import Endpoint, RefusedError
from p2pmatch.network.traces import Span, asker

_LEASE_TRIPS = 40
"""Patience stretches to about 20 round trips on a slow link, and a lease must outlast that."""


@dataclass
class _Entry:
    worker: Worker
    expiry: asyncio.TimerHandle


class JobHost:
    """Runs the workers of one peer.

    A job pins the shard as it was when the job opened. It is freed when its originator closes it,
    or when nobody has mentioned it for a lease, which is how a vanished originator is noticed.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        shard: Callable[[], Shard],
        kinds: Mapping[str, str],
        limits: JobLimits,
    ) -> None:
        """`kinds` gives each kind of job its worker, as `module:class`."""
        self.endpoint, self.shard, self._kinds, self.limits = endpoint, shard, kinds, limits
        self.started = asyncio.get_running_loop().time()
        self.admitted: Counter[str] = Counter()
        """How many jobs of each kind have been opened."""
        self._entries: dict[int, _Entry] = {}
        OPEN.serve(endpoint, self._open)
        ASK.serve(endpoint, self._ask)
        KEEP.serve(endpoint, self._keep)
        CLOSE.serve(endpoint, self._close)

    @property
    def workers(self) -> Mapping[int, Worker]:
        return {job: entry.worker for job, entry in self._entries.items()}

    def worker_class(self, kind: str) -> type[Worker]:
        """Imported on first use, so that a peer that only matches never loads SciPy."""
        if kind not in self._kinds:
            raise RefusedError(f"{self.endpoint.name} knows no job {kind!r}; upgrade it")
        module, _, name = self._kinds[kind].partition(":")
        found: type[Worker] = getattr(import_module(module), name)
        return found

    def close(self) -> None:
        for job in list(self._entries):
            self._free(job)

    async def _open(self, spec: JobSpec) -> Opened:
        with self._span(spec, OPEN.name, None):
            if spec.id not in self._entries:
                self._admit(spec)
            worker = self._renew(spec.id)
            try:
                return Opened(worker.shard.digest, await worker.opening())
            except Exception:
                self._free(spec.id)
                raise

    def _admit(self, spec: JobSpec) -> None:
        if len(self._entries) >= self.limits.jobs:
            reason = f"{self.endpoint.name} is at its limit of {self.limits.jobs} queries at once"
            raise RefusedError(f"{reason}; try again, or raise its --max-queries", "busy")
        worker = self.worker_class(spec.kind)(self, spec, self.shard())
        self._entries[spec.id] = _Entry(worker, self._expiry(spec))
        self.admitted[spec.kind] += 1

    async def _ask(self, ask: Ask) -> object:
        worker = self._renew(ask.job)
        # After a restart another asker may have reopened the job on newer data.
        if not worker.shard.digest.startswith(ask.check):
            raise RefusedError(f"{self.endpoint.name} now holds other data", CLOSED)
        operation = worker.operation(ask.code)
        with self._span(worker.spec, operation.name, ask.request):
            return await worker.respond(operation, ask.request)

    def _span(self, spec: JobSpec, operation: str, body: object) -> Span:
        trace = self.endpoint.traces.of(spec.id, spec.kind, spec.arguments)
        return trace.span(asker.get() or self.endpoint.name, operation, body, asking=False)

    async def _keep(self, job: int) -> None:
        if job in self._entries:
            self._renew(job)

    async def _close(self, job: int) -> None:
        self._free(job)

    def _renew(self, job: int) -> Worker:
        entry = self._entries.get(job)
        if entry is None:
            raise RefusedError(f"{self.endpoint.name} does not have that job open", CLOSED)
        entry.expiry.cancel()
        entry.expiry = self._expiry(entry.worker.spec, entry.expiry.when())
        return entry.worker

    def _expiry(self, spec: JobSpec, at_least: float = 0.0) -> asyncio.TimerHandle:
        loop, trip = asyncio.get_running_loop(), self.endpoint.round_trip(asker.get() or "")
        lease = min(max(spec.lease, _LEASE_TRIPS * trip), LONGEST_LEASE)
        return loop.call_at(max(loop.time() + lease, at_least), self._free, spec.id)

    def _free(self, job: int) -> None:
        if entry := self._entries.pop(job, None):
            entry.expiry.cancel()
            entry.worker.close()
