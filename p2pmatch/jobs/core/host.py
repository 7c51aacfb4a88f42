"""The peer's half of every job: a snapshot, a worker, and a lease."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from p2pmatch.graph.column import Column
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core import messages
from p2pmatch.jobs.core.messages import CLOSED, Ask, JobSpec, Opened, ViewId
from p2pmatch.jobs.core.slots import Slots
from p2pmatch.jobs.core.worker import JobLimits, Worker
from p2pmatch.network.endpoint import Endpoint, RefusedError
from p2pmatch.network.traces import Span, asker, working_on

_LONGEST_STRETCH = 240.0
"""Seconds. A round trip that was measured across a freeze must not keep a job open for an hour."""
_LABEL_BYTES = 48
_SMALLEST_SITE, _OWN_SHARE = 128, 0.6


@dataclass
class _OpenJob:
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
        self.warnings: Mapping[str, str] = {}
        """What every job is told about this peer's data, by subject."""
        self.views: dict[ViewId | None, Shard] = {}
        """The shards that watches hold."""
        self._entries: dict[int, _OpenJob] = {}
        self._slots = Slots(endpoint.name, lambda: self.limits.jobs)
        self.on_close: list[Callable[[], None]] = []
        messages.OPEN.serve(endpoint, self._open)
        messages.ASK.serve(endpoint, self._ask)
        messages.RESERVE.serve(endpoint, lambda spec: self._slots.reserve(spec.id, spec.lease))
        messages.KEEP.serve(endpoint, self._keep)
        messages.CLOSE.serve(endpoint, self._close)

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
        for close in self.on_close:
            close()
        for job in list(self._entries):
            self._free(job)

    async def _open(self, spec: JobSpec) -> Opened:
        with self._span(spec, messages.OPEN.name, None):
            endpoint, shard = self.endpoint, self.views.get(spec.view) or self.shard()
            if spec.age and spec.id not in self._entries:
                shard = await endpoint.compute(
                    partial(shard.as_of, endpoint.wall_time() - spec.age)
                )
            if spec.id not in self._entries:
                self._admit(spec, shard)
            worker = self._renew(spec.id)
            try:
                opening = await worker.opening()
                unreached, warnings = (*endpoint.unreached(),), (*self.warnings.values(),)
                return Opened(worker.shard.digest, opening, endpoint.roster, unreached, warnings)
            except Exception:
                self._free(spec.id)
                raise

    def _admit(self, spec: JobSpec, shard: Shard) -> None:
        worker = self.worker_class(spec.kind)(self, spec, shard)
        # A job within a job would wait for ever for the slot that its parent holds.
        if worker.within not in self._entries:
            self._slots.take(spec.id)
        self._entries[spec.id] = _OpenJob(worker, self._expiry(spec))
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
        working_on.set(trace)
        return trace.span(asker.get() or self.endpoint.name, operation, body, asking=False)

    async def _keep(self, job: int) -> None:
        self._slots.renew(job)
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
        # Patience stretches on a slow link, and a lease must outlast it.
        loop, patience = (
            asyncio.get_running_loop(),
            self.endpoint.shortest_patience(asker.get() or ""),
        )
        lease = max(spec.lease, min(2 * patience, _LONGEST_STRETCH))
        return loop.call_at(max(loop.time() + lease, at_least), self._free, spec.id)

    def _free(self, job: int) -> None:
        self._slots.release(job)
        if entry := self._entries.pop(job, None):
            entry.expiry.cancel()
            entry.worker.close()


def summarise(shard: Shard) -> dict[str, Any]:
    """What a peer tells the directory about its shard. Every peer stores it, so it is small."""
    labels = _commonest_labels(segment.node_columns for segment in shard.segments)
    summary = {"digest": shard.digest, **shard_size(shard), "labels": labels}
    return summary | {"apart": True} if is_apart(shard) else summary


def is_apart(shard: Shard) -> bool:
    """Whether a shard looks like a site of its own: of some size, and describing most of the nodes
    that it mentions. After a random split, most are others' nodes that it only points at."""
    nodes = sum(segment.node_count for segment in shard.segments)
    own = sum(
        np.count_nonzero(np.diff(s.row_starts) | np.diff(s.out_starts)) for s in shard.segments
    )
    return nodes >= _SMALLEST_SITE and bool(own >= _OWN_SHARE * nodes)


def shard_size(shard: Shard) -> dict[str, int]:
    """The counts add up the segments, so what two batches both mention counts twice."""
    segments = shard.segments
    return {
        "nodes": sum(segment.node_count for segment in segments),
        "rows": sum(segment.row_count for segment in segments),
        "edges": sum(segment.edge_count for segment in segments),
    }


def _commonest_labels(tables: Iterable[Mapping[str, Column]]) -> list[str]:
    counts: Counter[str] = Counter()
    for column in (table["label"] for table in tables if "label" in table):
        codes = 1 + (-column.counts[1:]).argsort(kind="stable")[:_LABEL_BYTES]
        counts.update(dict(zip(column.values.take(codes), column.counts[codes], strict=True)))
    labels, room = [], _LABEL_BYTES
    for label, _ in counts.most_common():
        if (size := len(label.encode()) + 1) <= room:
            labels.append(label)
            room -= size
    return labels
