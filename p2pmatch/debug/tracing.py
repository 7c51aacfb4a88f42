"""Collecting the traces that peers keep of their recent queries."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from p2pmatch.debug.asking import ask_each, present
from p2pmatch.debug.critical_path import summarise_waits, waits_of
from p2pmatch.debug.messages import RECENT, TRACE, RecentJob, TraceReport
from p2pmatch.debug.model import RecentQuery, Trace
from p2pmatch.debug.service import job_name, report_trace
from p2pmatch.debug.timeline import end_of, merge
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.traces import RECENT_JOBS
from p2pmatch.query.document import parse_query
from p2pmatch.query.writing import query_to_text

PATIENCE = 5.0


async def recent_queries(endpoint: Endpoint, patience: float = PATIENCE) -> tuple[RecentQuery, ...]:
    """The latest first."""
    replies, _ = await ask_each(endpoint, present(endpoint), RECENT, None, patience)
    by_job: defaultdict[int, dict[str, RecentJob]] = defaultdict(dict)
    for peer, listing in replies.items():
        for job, recent in listing.items():
            by_job[job][peer] = recent
    queries = []
    for job, told in by_job.items():
        first, *_ = views = told.values()
        age, running = max(view.age for view in views), any(view.running for view in views)
        queries.append(
            RecentQuery(job_name(job), first.kind, _text(first.spec), age, running, (*told,))
        )
    return tuple(sorted(queries, key=lambda query: query.age))


def last_job(endpoint: Endpoint) -> str:
    """The job that this endpoint last took part in."""
    return job_name(next(reversed(endpoint.traces.by_job)))


async def fetch_trace(endpoint: Endpoint, job: str, patience: float = PATIENCE) -> Trace:
    """The originator's own lane is there only if `endpoint` ran the query, or a peer did."""
    if not re.fullmatch(r"[0-9a-fA-F]{8}", job):
        raise InputError(f"{job!r} is not a job; those have 8 hexadecimal digits")
    number = int(job, 16)
    peers = [peer for peer in present(endpoint) if peer != endpoint.name]
    own = {endpoint.name: report_trace(endpoint, number)}
    replies, _ = await ask_each(endpoint, peers, TRACE, number, patience)
    told = {name: report for name, report in (own | replies).items() if report}
    if not told:
        raise P2PMatchError(
            f"no peer that answered has a trace of {job}; each keeps its last {RECENT_JOBS} "
            "queries until it stops"
        )
    return _trace(job_name(number), told)


def _trace(job: str, told: Mapping[str, TraceReport]) -> Trace:
    first = next(iter(told.values()))
    timeline = merge(told)
    waits = waits_of(first.kind, timeline)
    return Trace(
        job,
        first.kind,
        _text(first.spec),
        max(max(end_of(each), each.answered or 0.0) for each in timeline.exchanges),
        summarise_waits(waits, timeline),
        waits,
        timeline.lanes,
        timeline.exchanges,
        timeline.incidents,
    )


def _text(spec: Any) -> str:
    try:
        return query_to_text(parse_query(spec))
    except InputError:
        return ""
