"""`p2pmatch trace`: where a query's time went."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from p2pmatch.cli.flags import argument, option, switch
from p2pmatch.cli.jobs import Source, exit_with
from p2pmatch.cli.match import Listing
from p2pmatch.cli.output import JsonFlag, format_seconds, print_json, print_table, printable
from p2pmatch.debug import tracing
from p2pmatch.debug.model import Lane, RecentQuery, Trace
from p2pmatch.debug.timeline import POLLS, describe_wait, start_of
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.network.endpoint import Endpoint

_COLUMNS = 40
_WAITS_SHOWN = 5
_QUERY_SHOWN = 60


def trace(
    query: Annotated[
        str | None, argument("[QUERY]", "Run this. Without it, list the recent queries.")
    ] = None,
    *,
    job: str | None = option("ID", "Show a recent query's trace, or `last`."),
    saved: Path | None = option("FILE", "Show a saved trace.", names=["--open"]),
    save: Path | None = option("FILE", "Save the trace."),
    listing: Listing,
    source: Source,
    as_json: JsonFlag = False,
    verbose: bool = switch("List every question and incident.", names=["--verbose", "-v"]),
) -> None:
    given = sum(each is not None for each in (query, job, saved))
    if given > 1 or (save and not given):
        raise InputError("give one of a QUERY to run, --job ID and --open FILE")
    if query is None and saved is None and not source.join:
        raise InputError("give a QUERY to run, --open FILE, or --join HOST:PORT for recent queries")
    if save:
        tracing.check_destination(save)
    patience, outcome = source.patience or tracing.PATIENCE, None
    if query is not None:
        found, outcome = _run(query, listing, source, patience)
    elif saved is not None:
        found = tracing.open_trace(saved)
    elif job is not None:
        found = source.run(lambda endpoint, _: _recall(endpoint, job, patience))
    else:
        _print_recent(
            source.run(lambda endpoint, _: tracing.recent_queries(endpoint, patience)), as_json
        )
        return
    if save:
        tracing.save_trace(found, save)
    if as_json:
        print_json(found.to_json())
    else:
        _print_trace(found, verbose=verbose)
    if outcome:
        exit_with(outcome)


def _run(query: str, listing: Listing, source: Source, patience: float) -> tuple[Trace, Outcome]:
    pattern = source.read_query(query)
    options = listing.options()

    async def search(endpoint: Endpoint, control: Control) -> tuple[Trace, Outcome]:
        result = await find_matches(endpoint, pattern, options, control, delegate=False)
        return await tracing.fetch_trace(
            endpoint, tracing.last_job(endpoint), patience
        ), result.outcome

    return source.run(search)


async def _recall(endpoint: Endpoint, job: str, patience: float) -> Trace:
    if job == "last":
        if not (recent := await tracing.recent_queries(endpoint, patience)):
            raise P2PMatchError("the peers remember no query; run one with `p2pmatch trace QUERY`")
        job = recent[0].job
    return await tracing.fetch_trace(endpoint, job, patience)


def _print_recent(queries: Sequence[RecentQuery], as_json: bool) -> None:
    if as_json:
        print_json([query.to_json() for query in queries])
    elif not queries:
        print("The peers remember no query. Run one with `p2pmatch trace QUERY`.")
    else:
        rows = (
            [q.job, q.kind, f"{format_seconds(q.age)} ago" + q.running * ", running", _cut(q.query)]
            for q in queries
        )
        print_table(["job", "kind", "began", "query"], rows)
        print("\nShow one with --job ID.")


def _cut(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= _QUERY_SHOWN else f"{line[: _QUERY_SHOWN - 3]}..."


def _print_trace(found: Trace, *, verbose: bool) -> None:
    print(printable(f"{found.kind} {found.job} {_cut(found.query)}"), end="\n\n")
    headers = [
        "peer",
        f"0 to {format_seconds(found.seconds)}",
        "asked",
        "answered",
        "work",
        "trouble",
    ]
    print_table(headers, (_lane_row(found, lane) for lane in found.lanes))
    print(
        "# answering or searching   - waiting for an answer   ! a retry, silence or late answer\n"
    )
    if verbose:
        print_table(["at", "from", "to", "what", "waited", "answerer took", "end"], _events(found))
        print()
    total = sum(wait.seconds for wait in found.waits) or 1.0
    rows = (
        [
            printable(describe_wait(wait)),
            format_seconds(wait.seconds),
            f"{wait.seconds / total:.0%}",
        ]
        for wait in found.waits[: None if verbose else _WAITS_SHOWN]
    )
    print_table(["waited for", "time", "share"], rows)
    print(f"\n{printable(found.summary)}")


def _lane_row(found: Trace, lane: Lane) -> list[str]:
    asked = [each for each in found.exchanges if each.asker == lane.peer]
    answered = [each for each in found.exchanges if each.answerer == lane.peer]
    incidents = [each for each in found.incidents if each.peer == lane.peer]
    strip = ["."] * _COLUMNS

    def draw(mark: str, start: float | None, end: float | None) -> None:
        if start is not None and end is not None:
            scale = (_COLUMNS - 1) / max(found.seconds, 1e-6)
            first, last = (min(round(time * scale), _COLUMNS - 1) for time in (start, end))
            strip[first : last + 1] = mark * (last + 1 - first)

    for each in (each for each in answered if each.what in POLLS):
        draw("#", each.arrived, each.answered)
    for each in asked:
        draw("-", each.asked, each.ended)
    for each in (each for each in answered if each.what not in POLLS):
        draw("#", each.arrived, each.answered)
    late = [each.ended for each in asked if each.late]
    for time in (*late, *(each.seconds for each in incidents)):
        draw("!", time, time)
    trouble = Counter[str](each.kind for each in incidents)
    trouble.update({"late": len(late), "records dropped": lane.dropped})
    notes = [f"{count} {kind}" for kind, count in trouble.items() if count]
    notes += [] if lane.traced else ["gave no trace"]
    given = sum(each.arrived is not None for each in answered)
    work = f"{lane.work / sum(each.work for each in found.lanes):.0%}" if lane.work else "-"
    return [
        printable(lane.peer),
        "".join(strip),
        str(len(asked)),
        str(given),
        work,
        ", ".join(notes),
    ]


def _events(found: Trace) -> list[list[str]]:
    def between(start: float | None, end: float | None) -> str:
        return format_seconds(None if start is None or end is None else end - start)

    events = [(i.seconds, [i.peer, i.other, i.kind, "", "", ""]) for i in found.incidents]
    for each in found.exchanges:
        took = between(each.asked, each.ended), between(each.arrived, each.answered)
        ending = each.ending + each.late * ", late"
        events.append((start_of(each), [each.asker, each.answerer, each.what, *took, ending]))
    return [[f"{time:.4f}", *map(printable, cells)] for time, cells in sorted(events)]
