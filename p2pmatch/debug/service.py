"""A peer's half: what it says of itself when asked. Times leave as ages or as offsets."""

import asyncio
from collections import defaultdict
from functools import partial
from typing import Any

from p2pmatch.debug.step_reports import footage, ids_of
from p2pmatch.jobs.core.host import JobHost
from p2pmatch.jobs.core.summary import shard_size
from p2pmatch.network.contact import Contact
from p2pmatch.network.endpoint import Endpoint, RefusedError, UnreachableError
from p2pmatch.network.node import Node
from p2pmatch.network.traces import JobTrace, Span

_AFTERMATH = 1.0
"""Seconds after a job's last span in which an incident may still belong to it."""


def serve_debugging(host: JobHost) -> None:
    host.endpoint.serve("insight", partial(answer, host))


async def answer(host: JobHost, body: Any) -> Any:
    match body:
        case ["vitals", digest]:
            return vitals(host, digest)
        case ["recent"]:
            return _recent(host)
        case ["trace", int(job)]:
            return testimony(host.endpoint, job)
        case ["film", int(job), int(share), int(after)] if job in host.workers:
            return footage(host.workers[job], share, after)
        case ["ids", int(job), bytes(keys)] if job in host.workers:
            return await host.endpoint.compute(partial(ids_of, host.workers[job].shard, keys))
    raise RefusedError(f"{host.endpoint.name} cannot tell that", "unknown")


def vitals(host: JobHost, digest: int | None) -> dict[str, Any]:
    """The directory's states come too, unless its digest is the asker's."""
    node, now = host.endpoint, asyncio.get_running_loop().time()
    jobs = [
        {"id": job_name(job), "kind": worker.spec.kind, "age": now - worker.opened}
        for job, worker in host.workers.items()
    ]
    told = {**shard_size(host.shard()), "uptime": now - host.started, "jobs": jobs}
    if not isinstance(node, Node):
        return told
    link_log, agreed = node.board.link_log, digest == node.directory.digest
    return told | {
        "sent": link_log.traffic.sent,
        "received": link_log.traffic.received,
        "links": _links(node, now),
        "states": None if agreed else {member.name: member.state for member in node.members()},
        "findings": [[peer, state, now - time] for time, peer, state in link_log.findings],
    }


def job_name(job: int) -> str:
    return f"{job:08x}"


def _links(node: Node, now: float) -> list[dict[str, Any]]:
    contacts: defaultdict[str, list[Contact]] = defaultdict(list)
    for contact in node.board.contacts.values():
        if contact.name in node.directory.records and contact.name != node.name:
            contacts[contact.name].append(contact)
    return [_link(name, contacts[name], now) for name in sorted(contacts)]


def _link(name: str, contacts: list[Contact], now: float) -> dict[str, Any]:
    """Two peers that dialled each other at once have two sessions."""
    sessions = sorted((contact.session for contact in contacts), key=lambda each: -each.heard)
    return {
        "to": name,
        "round_trip": next((s.trip.smoothed for s in sessions if s.trip.measured), None),
        "sent": sum(contact.traffic.sent for contact in contacts),
        "received": sum(contact.traffic.received for contact in contacts),
        "retries": sum(contact.traffic.retries for contact in contacts),
        "connected": any(contact.linked for contact in contacts),
        "via": list(sessions[0].route),
        "quiet": now - sessions[0].heard,
    }


def _recent(host: JobHost) -> list[Any]:
    return [
        [job, trace.kind, trace.spec, trace.clock() - trace.began, job in host.workers]
        for job, trace in host.endpoint.traces.by_job.items()
    ]


def testimony(endpoint: Endpoint, job: int) -> list[dict[str, Any]]:
    """One node's trace of a job, in seconds since it first heard of it; empty if it has none."""
    trace = endpoint.traces.by_job.get(job)
    if trace is None or not trace.spans:
        return []
    zero = trace.began
    spans = [
        {
            "asking": span.asking,
            "other": span.other,
            "operation": span.operation,
            "mark": span.mark,
            "began": span.began - zero,
            "ended": (trace.clock() if span.ended is None else span.ended) - zero,
            "ending": _ending(span),
        }
        for span in trace.spans
    ]
    told = {
        "kind": trace.kind,
        "spec": trace.spec,
        "dropped": trace.count - len(spans),
        "spans": spans,
        "incidents": _incidents(endpoint, trace),
    }
    return [told]


def _ending(span: Span) -> str:
    if span.failure is None:
        return "open" if span.ended is None else "answered"
    if issubclass(span.failure, asyncio.CancelledError):
        return "cancelled"
    return "unanswered" if span.asking and issubclass(span.failure, UnreachableError) else "refused"


def _incidents(endpoint: Endpoint, trace: JobTrace) -> list[Any]:
    if not isinstance(endpoint, Node):
        return []
    others = {span.other for span in trace.spans}
    end = max(trace.clock() if span.ended is None else span.ended for span in trace.spans)
    return [
        [time - trace.began, other, kind]
        for time, other, kind in endpoint.board.link_log.incidents
        if other in others and trace.began <= time <= end + _AFTERMATH * (kind == "late")
    ]
