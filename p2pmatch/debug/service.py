"""A peer's half: what it says when asked of itself, its traces and its searchers' steps."""

import asyncio
from collections import defaultdict
from functools import partial

import numpy as np

from p2pmatch.debug import messages
from p2pmatch.debug.messages import PackedBeliefs
from p2pmatch.debug.model import Ending, JobView, LinkView
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders.store import store_of
from p2pmatch.jobs.core.host import JobHost, shard_size
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.jobs.match.algorithm.recorder import NodeBeliefs
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.contact import Contact
from p2pmatch.network.endpoint import Endpoint, RefusedError, UnreachableError
from p2pmatch.network.node import Node
from p2pmatch.network.traces import IncidentKind, Span

_AFTERMATH = 1.0
"""Seconds after a job's last span in which an incident may still belong to it."""


def serve_debugging(host: JobHost) -> None:
    endpoint = host.endpoint

    def worker_of(job: int) -> Worker:
        if job not in host.workers:
            raise RefusedError(f"{endpoint.name} does not have that job open", "unknown")
        return host.workers[job]

    async def on_vitals(digest: int | None) -> messages.Vitals:
        return vitals(host, digest)

    async def on_recent(_: None) -> dict[int, messages.RecentJob]:
        return {
            job: messages.RecentJob(
                trace.kind, trace.spec, trace.clock() - trace.began, job in host.workers
            )
            for job, trace in endpoint.traces.by_job.items()
        }

    async def on_trace(job: int) -> messages.TraceReport | None:
        return report_trace(endpoint, job)

    async def on_steps(asked: tuple[int, int, int]) -> messages.StepReport:
        job, share, after = asked
        return report_steps(worker_of(job), share, after)

    async def on_ids(asked: tuple[int, bytes]) -> list[tuple[int, str]]:
        job, keys = asked
        return await endpoint.compute(partial(ids_of, worker_of(job).shard, keys))

    messages.VITALS.serve(endpoint, on_vitals)
    messages.RECENT.serve(endpoint, on_recent)
    messages.TRACE.serve(endpoint, on_trace)
    messages.STEPS.serve(endpoint, on_steps)
    messages.IDS.serve(endpoint, on_ids)


def vitals(host: JobHost, digest: int | None) -> messages.Vitals:
    node, now, size = host.endpoint, asyncio.get_running_loop().time(), shard_size(host.shard())
    jobs = tuple(JobView(job_name(n), w.spec.kind, now - w.opened) for n, w in host.workers.items())
    index = store_of(host).index
    indexed = size["nodes"] - len(index.uncovered(host.shard())) if index.id else 0
    own = (
        size["nodes"],
        size["rows"],
        size["edges"],
        now - host.started,
        jobs,
        indexed,
        index.shared,
    )
    if not isinstance(node, Node):
        return messages.Vitals(*own)
    log, agreed = node.sessions.link_log, digest == node.directory.digest
    states: dict[str, str] = {} if agreed else {m.name: m.state for m in node.members()}
    findings = tuple((peer, state, now - time) for time, peer, state in log.findings)
    return messages.Vitals(
        *own, log.traffic.sent, log.traffic.received, _links(node, now), states, findings
    )


def job_name(job: int) -> str:
    return f"{job:08x}"


def _links(node: Node, now: float) -> tuple[LinkView, ...]:
    contacts: defaultdict[str, list[Contact]] = defaultdict(list)
    for contact in node.sessions.contacts.values():
        if contact.name in node.directory.records and contact.name != node.name:
            contacts[contact.name].append(contact)
    return tuple(_link(name, contacts[name], now) for name in sorted(contacts))


def _link(name: str, contacts: list[Contact], now: float) -> LinkView:
    """Two peers that dialled each other at once have two sessions."""
    sessions = sorted((contact.session for contact in contacts), key=lambda each: -each.heard)
    return LinkView(
        to=name,
        round_trip=next((s.trip.smoothed for s in sessions if s.trip.measured), None),
        sent=sum(contact.traffic.sent for contact in contacts),
        received=sum(contact.traffic.received for contact in contacts),
        retries=sum(contact.traffic.retries for contact in contacts),
        connected=any(contact.linked for contact in contacts),
        via=sessions[0].route,
        quiet=now - sessions[0].heard,
    )


def report_trace(endpoint: Endpoint, job: int) -> messages.TraceReport | None:
    trace = endpoint.traces.by_job.get(job)
    if trace is None or not trace.spans:
        return None
    spans = [_report_span(span, trace.began) for span in trace.spans]
    incidents = _incidents(endpoint, spans, trace.began)
    return messages.TraceReport(
        trace.kind, trace.spec, trace.count - len(spans), spans, incidents, trace.work
    )


def _report_span(span: Span, zero: float) -> messages.SpanReport:
    times = span.began - zero, (span.clock() if span.ended is None else span.ended) - zero
    return messages.SpanReport(
        span.asking, span.other, span.operation, span.mark, *times, _ending(span)
    )


def _ending(span: Span) -> Ending:
    if span.failure is None:
        return "open" if span.ended is None else "answered"
    if issubclass(span.failure, asyncio.CancelledError):
        return "cancelled"
    return "unanswered" if span.asking and issubclass(span.failure, UnreachableError) else "refused"


def _incidents(
    endpoint: Endpoint, spans: list[messages.SpanReport], zero: float
) -> list[tuple[float, str, IncidentKind]]:
    if not isinstance(endpoint, Node):
        return []
    others, end = {span.other for span in spans}, max(span.ended for span in spans)
    return [
        (time - zero, other, kind)
        for time, other, kind in endpoint.sessions.link_log.incidents
        if other in others and 0 <= time - zero <= end + _AFTERMATH * (kind == "late")
    ]


def report_steps(worker: Worker, share: int, after: int) -> messages.StepReport:
    """The steps after a given one, with ages in place of times."""
    searcher = worker.searchers.get(share) if isinstance(worker, MatchWorker) else None
    if not searcher or not (recorder := searcher.recorder):
        return messages.StepReport([], [])
    now = asyncio.get_running_loop().time()
    return messages.StepReport(
        [(n, now - time, [*map(_pack, each)]) for n, time, each in recorder.frames if n > after],
        [point._replace(time=now - point.time) for point in recorder.points if point.step > after],
    )


def ids_of(shard: Shard, packed: bytes) -> list[tuple[int, str]]:
    keys = unpack_array(packed, np.uint64)
    known: dict[int, str] = {}
    for segment in shard.segments:
        numbers = segment.find(keys)
        positions = np.flatnonzero(numbers >= 0)
        known.update(zip(positions.tolist(), segment.ids.take(numbers[positions]), strict=True))
    return list(known.items())


def _pack(node: NodeBeliefs) -> PackedBeliefs:
    active, keys, beliefs, floors = node
    return active, pack_array(keys, "u8"), pack_array(beliefs, "f4"), pack_array(floors, "f8")
