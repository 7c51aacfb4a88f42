"""Collecting the traces that peers keep of their recent queries."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import msgspec

from p2pmatch.debug.asking import ask_each, present
from p2pmatch.debug.critical_path import summarise_waits, waits_of
from p2pmatch.debug.model import RecentQuery, Trace
from p2pmatch.debug.service import job_name, testimony
from p2pmatch.debug.timeline import Testimony, end_of, merge
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.traces import RECENT_JOBS
from p2pmatch.query.document import parse_query
from p2pmatch.query.writing import query_to_text

PATIENCE = 5.0
_Listing = list[tuple[int, str, Any, float, bool]]


async def recent_queries(endpoint: Endpoint, patience: float = PATIENCE) -> tuple[RecentQuery, ...]:
    """The latest first."""
    replies, _ = await ask_each(endpoint, present(endpoint), ["recent"], _Listing, patience)
    by_job: defaultdict[int, dict[str, tuple[str, Any, float, bool]]] = defaultdict(dict)
    for peer, listing in replies.items():
        for job, kind, spec, age, running in listing:
            by_job[job][peer] = kind, spec, age, running
    queries = []
    for job, told in by_job.items():
        kinds, specs, ages, still = zip(*told.values(), strict=True)
        queries.append(
            RecentQuery(job_name(job), kinds[0], _text(specs[0]), max(ages), any(still), (*told,))
        )
    return tuple(sorted(queries, key=lambda query: query.age))


def last_job(endpoint: Endpoint) -> str:
    """The job that this endpoint last took part in."""
    return job_name(next(reversed(endpoint.traces.by_job)))


async def fetch_trace(endpoint: Endpoint, job: str, patience: float = PATIENCE) -> Trace:
    """The originator's own lane is there only if `endpoint` ran the query, or a peer did."""
    if not re.fullmatch(r"[0-9a-fA-F]{8}", job):
        raise InputError(f"{job!r} is not a job; those have 8 hexadecimal digits")
    number, shape = int(job, 16), list[Testimony]
    peers = [peer for peer in present(endpoint) if peer != endpoint.name]
    own = msgspec.convert(testimony(endpoint, number), shape)
    replies, _ = await ask_each(endpoint, peers, ["trace", number], shape, patience)
    told = {name: kept[0] for name, kept in ({endpoint.name: own} | replies).items() if kept}
    if not told:
        raise P2PMatchError(
            f"no peer that answered has a trace of {job}; each keeps its last {RECENT_JOBS} "
            "queries until it stops"
        )
    return _trace(job_name(number), told)


def _trace(job: str, told: Mapping[str, Testimony]) -> Trace:
    first = next(iter(told.values()))
    timeline = merge(first.kind, told)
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
