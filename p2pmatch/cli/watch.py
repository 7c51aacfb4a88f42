"""`p2pmatch watch`: a standing query."""

import asyncio
import math
import signal
import sys
import time
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Annotated, Literal

import typer
import uvloop

from p2pmatch.cli.coverage import ExpectFlag, read_expected
from p2pmatch.cli.flags import JoinFlag, KeyFlag, QueryArgument, option, switch
from p2pmatch.cli.output import print_json, printable, warn
from p2pmatch.errors import InputError
from p2pmatch.jobs.watch.originator import Sighting, WatchOptions, watch_matches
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
    distinct: Literal["sets", "mappings"] = option(
        None, "What makes a match new: its set of nodes, or its assignment.", "sets"
    ),
    max_missing: int | None = option("N", "Let up to N links be missing.", min=0),
    timeout: float | None = option("SECONDS", "Stop watching after this long."),
    patience: float | None = option("SECONDS", "Search without a peer that is silent this long."),
    expect: ExpectFlag = None,
    as_json: bool = switch("Print each match as one line of JSON.", names=["--json"]),
) -> None:
    if not all(seconds is None or 0 < seconds < math.inf for seconds in (timeout, patience)):
        raise InputError("--timeout and --patience must be numbers of seconds above 0")
    options = WatchOptions(
        max_cost, distinct, max_missing, new_only, patience, read_expected(expect), ceased, resume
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
                    _show(sighting, as_json)

    uvloop.run(follow())


def _notice(text: str) -> None:
    print(time.strftime("%H:%M:%S"), printable(text), file=sys.stderr)


def _show(sighting: Sighting, as_json: bool) -> None:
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
        print(printable("  ".join([*parts, "; ".join(match.differences())]).rstrip()))
    sys.stdout.flush()
