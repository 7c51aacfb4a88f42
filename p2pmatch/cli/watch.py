"""`p2pmatch watch`: a standing query."""

import asyncio
import math
import signal
import sys
import time
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Annotated

import typer
import uvloop

from p2pmatch.cli.coverage import ExpectFlag, read_expected
from p2pmatch.cli.flags import JoinFlag, KeyFlag, QueryArgument, option, switch
from p2pmatch.cli.match import describe_cells, describe_edges
from p2pmatch.cli.output import print_json, printable, warn
from p2pmatch.errors import InputError
from p2pmatch.jobs.watch.originator import Sighting, WatchDistinct, WatchOptions, watch_matches
from p2pmatch.jobs.watch.seen import KeyedMatch
from p2pmatch.network.zmq.client import connect
from p2pmatch.query.loading import load_query


def watch(
    query: QueryArgument,
    max_cost: Annotated[
        float, typer.Option(metavar="C", min=0, help="Print matches that cost at most this.")
    ],
    join: JoinFlag,
    key: KeyFlag = None,
    new_only: bool = switch("Leave out the matches that exist at the start."),
    ceased: bool = switch("Also print the matches that stop holding."),
    resume: Path | None = option("FILE", "Keep what was printed there, and go on from it."),
    distinct: WatchDistinct = option(
        None, "What makes a match new: its set of nodes, assignment or choice of edges.", "sets"
    ),
    per: str | None = option("NODE", "Only one match for each data node in this place."),
    exact: bool = switch("Require every term."),
    show: list[str] | None = option("ATTRIBUTE", "Also print this attribute of nodes and edges."),
    max_missing: int | None = option("N", "Let up to N links be missing.", min=0),
    timeout: float | None = option("SECONDS", "Stop watching after this long."),
    patience: float | None = option("SECONDS", "Search without a peer that is silent this long."),
    expect: ExpectFlag = None,
    as_json: bool = switch("Print each match as one line of JSON.", names=["--json"]),
) -> None:
    if not all(seconds is None or 0 < seconds < math.inf for seconds in (timeout, patience)):
        raise InputError("--timeout and --patience must be numbers of seconds above 0")
    options = WatchOptions(
        max_cost,
        distinct,
        max_missing,
        new_only,
        patience,
        read_expected(expect),
        ceased,
        resume,
        exact,
        per,
        tuple(show or ()),
    )
    pattern = load_query(query, on_warning=warn)

    async def follow() -> None:
        task = asyncio.current_task()
        assert task
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError, TimeoutError):
            async with (
                connect(join, key_file=key, timeout=timeout) as node,
                asyncio.timeout(timeout),
                aclosing(watch_matches(node, pattern, options, _notice)) as sightings,
            ):
                async for sighting in sightings:
                    _show(sighting, options, as_json)

    uvloop.run(follow())


def _notice(text: str) -> None:
    print(time.strftime("%H:%M:%S"), printable(text), file=sys.stderr)


def _show(sighting: Sighting, options: WatchOptions, as_json: bool) -> None:
    match = sighting.match
    if as_json:
        print_json(sighting.to_json())
    else:
        nodes = " ".join(f"{name}={node or '-'}" for name, node in match.nodes.items())
        parts = [
            time.strftime("%H:%M:%S"),
            "ceased" if sighting.ceased else f"cost {match.cost:.3f}",
            nodes,
        ]
        if isinstance(match, KeyedMatch):
            parts += (f"#{key[-8:]}" for key in match.edge_keys)
            parts += describe_edges(match, verbose=False).splitlines()
        for attribute in options.for_search().show:
            parts += (f"{attribute} of {x}" for x in describe_cells(match, attribute).splitlines())
        print(printable("  ".join([*parts, "; ".join(match.differences())]).rstrip()))
    sys.stdout.flush()
