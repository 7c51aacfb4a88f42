"""`p2pmatch demo`: four real peers find an intrusion that none of them can see alone."""

import asyncio
import gzip
import sys
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import indent

import typer

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.cli.jobs import describe_outcome, exit_with, progress_line
from p2pmatch.cli.match import describe_verdict, print_matches
from p2pmatch.cli.output import JsonFlag, format_bytes, print_json, print_table
from p2pmatch.cli.running import run_until_stopped
from p2pmatch.debug.network import view_network
from p2pmatch.debug.tracing import fetch_trace, recent_queries
from p2pmatch.device.fleet import plan_fleet
from p2pmatch.device.supervisor import Supervisor
from p2pmatch.graph.intrusion import PATTERN, SITES, write_sites
from p2pmatch.graph.readers import read_graph
from p2pmatch.jobs.borders.originator import learn_borders
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.network.endpoint import Endpoint, RefusedError
from p2pmatch.network.logs import EventLog
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import create_key_file
from p2pmatch.query.text import parse_text

_LISTED, _TRIES = 3, 10
_INTERRUPTED = 130
_STORY = f"""\
Four sites ({", ".join(SITES)}) each keep their own made-up logs.
Did a new domain mail a laptop, which then logged in to a server at night, which
then logged in to a database, which then sent that domain a large upload?

{indent(PATTERN, "  ")}
"""


@dataclass(frozen=True)
class _Site:
    name: str
    edges: int
    bytes: int
    gzipped_bytes: int
    best_cost_alone: float | None
    nodes: int
    shared_nodes: int
    share_of_work: float


def demo(as_json: JsonFlag = False) -> None:
    if not as_json:
        print(_STORY, flush=True)
    found = run_until_stopped(_play)
    if found is None:
        print("Interrupted. The peers are stopped and their files removed.", file=sys.stderr)
        if as_json:
            print_json({"error": "interrupted"})
        raise typer.Exit(_INTERRUPTED)
    sites, result = found
    if as_json:
        print_json(result.to_json() | {"pattern": PATTERN, "sites": list(map(vars, sites))})
    else:
        _tell(sites, result)
    exit_with(result.outcome)


async def _play() -> tuple[list[_Site], MatchResult]:
    with TemporaryDirectory(prefix="p2pmatch-demo-") as folder, progress_line() as show:
        show("Writing the logs")
        data, key = write_sites(Path(folder)), Path(folder, "network.key")
        create_key_file(key)
        fleet = plan_fleet({site: {"data": [data[site]], "key": key} for site in SITES})
        show("Starting four peers")
        entry = [fleet[SITES[0]].listen]
        async with Supervisor(fleet, EventLog()), connect(entry, key_file=key) as endpoint:
            show("Learning which nodes the sites share")
            shared = await _shared_nodes(endpoint)
            show("Searching")
            result = await _search(endpoint, _LISTED)
            work = await _shares_of_work(endpoint)
        show("Searching each site alone")
        return [
            await _search_alone(site, data[site], shared[site], work[site]) for site in SITES
        ], result


async def _shared_nodes(endpoint: Endpoint) -> dict[str, int]:
    """The peers would learn their borders by themselves in seconds, but the demo does not wait."""
    for _ in range(_TRIES):
        with suppress(RefusedError):  # A peer has just begun the same.
            await learn_borders(endpoint)
        peers = (await view_network(endpoint)).peers
        if all(peer.indexed_nodes for peer in peers):
            break
        await asyncio.sleep(1)
    return {peer.name: peer.shared_nodes for peer in peers}


async def _shares_of_work(endpoint: Endpoint) -> defaultdict[str, float]:
    job = next(each.job for each in await recent_queries(endpoint) if each.kind == "match")
    lanes = (await fetch_trace(endpoint, job)).lanes
    total = sum(lane.work for lane in lanes)
    return defaultdict(float, {lane.peer: round(lane.work / total, 3) for lane in lanes})


async def _search(endpoint: Endpoint, k: int) -> MatchResult:
    return await find_matches(endpoint, parse_text(PATTERN), MatchOptions(k), Control())


async def _search_alone(name: str, folder: Path, shared: int, work: float) -> _Site:
    shard = read_graph([folder])
    async with local_endpoint(shard) as endpoint:
        best = min((match.cost for match in (await _search(endpoint, 1)).matches), default=None)
    files = b"".join(path.read_bytes() for path in sorted(folder.iterdir()))
    return _Site(
        name,
        shard.merged.edge_count,
        len(files),
        len(gzip.compress(files, 6)),
        best,
        shard.merged.node_count,
        shared,
        work,
    )


def _tell(sites: list[_Site], result: MatchResult) -> None:
    print("A match costs 0 if exact, and more the more it differs. Each site alone finds:\n")
    print_table(("site", "events", "size", "its best match costs"), map(_site_row, sites))
    print("\nTogether, as four peer processes on encrypted links, they find:\n")
    print_matches(result.matches, verbose=False, edges=False)
    if result.matches:
        print("Who held each piece of the first:\n")
        print_table(
            ("hour", "event", "from", "to", "MB", "logged at"), _edge_rows(result.matches[0])
        )
        print()
    print("Each searched its own logs, and asked the others only about nodes that they share:\n")
    print_table(("site", "nodes", "shared", "share of the work"), map(_work_row, sites))
    print()
    size, gzipped = sum(site.bytes for site in sites), sum(site.gzipped_bytes for site in sites)
    print(describe_verdict(result), describe_outcome(result.outcome), sep="\n")
    print(
        f"That is {result.stats.bytes / size:.1%} of the logs, "
        f"which take {format_bytes(size)} ({format_bytes(gzipped)} gzipped)."
    )


def _site_row(site: _Site) -> list[str]:
    best = "no match" if site.best_cost_alone is None else f"{site.best_cost_alone:.3f}"
    return [site.name, f"{site.edges:,}", format_bytes(site.bytes), best]


def _work_row(site: _Site) -> list[str]:
    return [site.name, f"{site.nodes:,}", f"{site.shared_nodes:,}", f"{site.share_of_work:.0%}"]


def _edge_rows(match: Match) -> list[list[str]]:
    edges = (edge for link in match.links for edge in link.edges)
    return [
        [cells["hour"], cells["label"], e.source, e.target, cells["mb"], ", ".join(e.peers)]
        for e in edges
        for cells in [e.attributes]
    ]
