"""Collecting the traces that peers keep of their recent queries, and saving them as files.

A file is JSON that names its format and version.
"""

import json
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from p2pmatch.debug.messages import RECENT, TRACE, RecentJob, TraceReport, ask_each, present
from p2pmatch.debug.model import RecentQuery, Trace
from p2pmatch.debug.service import job_name, report_trace
from p2pmatch.debug.timeline import end_of, merge, summarise_waits, waits_of
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.traces import RECENT_JOBS
from p2pmatch.query.document import parse_query
from p2pmatch.query.writing import query_to_text

PATIENCE = 5.0
FORMAT, VERSION = "p2pmatch-trace", 1
LARGEST_FILE = 256 << 20
_HEADER_BYTES = 200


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


@dataclass(frozen=True)
class _Header:
    format: str
    version: int


def dump_trace(trace: Trace) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, **trace.to_json()}, allow_nan=False)


def parse_trace(data: bytes | str, name: str = "the trace") -> Trace:
    data = data.encode(errors="replace") if isinstance(data, str) else data
    if len(data) > LARGEST_FILE:
        raise InputError(f"{name} is over {LARGEST_FILE >> 20} MB, which no trace is")
    try:
        header = msgspec.json.decode(data, type=_Header)
        if header.format == FORMAT and header.version == VERSION:
            return _checked(msgspec.json.decode(data, type=Trace))
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        if _looks_ours(data):
            raise InputError(f"{name} is damaged ({error}); save the trace again") from None
    else:
        if header.format == FORMAT:
            raise InputError(
                f"{name} has version {header.version} of the trace format, and this p2pmatch "
                f"reads version {VERSION}; upgrade it"
            )
    raise InputError(f"{name} is not a trace; `p2pmatch trace --save FILE` writes one")


def open_trace(path: Path) -> Trace:
    try:
        with path.open("rb") as file:
            return parse_trace(file.read(LARGEST_FILE + 1), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def check_destination(path: Path) -> None:
    """Only a trace may be overwritten."""
    if not path.parent.is_dir():
        raise InputError(f"cannot save to {path}: there is no folder {path.parent}")
    if path.exists():
        if path.is_file():
            with path.open("rb") as file:
                if _looks_ours(file.read(_HEADER_BYTES)):
                    return
        raise InputError(f"{path} exists and is not a trace; choose another name")


def save_trace(trace: Trace, path: Path) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(dump_trace(trace), encoding="ascii")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _looks_ours(data: bytes) -> bool:
    return f'"{FORMAT}"'.encode() in data[:_HEADER_BYTES]


def _checked(trace: Trace) -> Trace:
    """What the types leave open, and a viewer relies on."""
    peers = {lane.peer for lane in trace.lanes}
    times = [trace.seconds, *(each.seconds for each in trace.incidents)]
    for each in trace.exchanges:
        known = [t for t in (each.asked, each.arrived, each.answered, each.ended) if t is not None]
        if not known or not {each.asker, each.answerer} <= peers:
            raise ValueError("an exchange has no time, or no lane")
        times += known
    if any(len(wait.peers) != 1 + (wait.kind == "link") for wait in trace.waits):
        raise ValueError("a wait names the wrong number of peers")
    if not all(0 <= time < 1e9 for time in (*times, *(wait.seconds for wait in trace.waits))):
        raise ValueError("a time is out of range")
    return trace
