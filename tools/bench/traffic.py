"""Bytes, time and memory of real keyed peers, each behind a proxy that counts what crosses it."""

import asyncio
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import uvloop

from p2pmatch.cli.output import format_bytes
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchResult
from p2pmatch.query.document import parse_query
from p2pmatch.query.model import Query
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.testbed import Testbed
from p2pmatch.sim import ORIGINATOR, Conditions
from tools.bench.workload import PATTERNS, TOP_TEN, Workload, print_markdown

SLOW_BITS, SLOW_ROUND_TRIP = 256e3, 0.2


@dataclass(frozen=True)
class Run:
    """One query by a new originator, from before it dials until it has left."""

    bytes: int
    since_start: int
    seconds: float
    first_match: float
    result: MatchResult


async def ask(bed: Testbed, query: Query, *, stream: bool = False) -> Run:
    clock = asyncio.get_running_loop().time
    before, began, shown = bed.bytes.total(), clock(), []
    on_result = (
        (lambda result: shown.append(clock()) if result.matches else None) if stream else None
    )
    async with bed.originator() as endpoint:
        result = await find_matches(
            endpoint, query, TOP_TEN, Control(patience=120), None, on_result
        )
    if result.status != "proven":
        raise SystemExit(f"a benchmark query ended as {result.status}")
    ended, sent = clock(), bed.bytes.total()
    return Run(sent - before, sent, ended - began, min(shown, default=ended) - began, result)


def peak_memory(bed: ProxiedTestbed) -> int:
    """The highest resident size that any peer has had."""
    reports = (Path(f"/proc/{peer.process.pid}/status").read_text() for peer in bed.peers.values())
    return 1024 * max(int(re.search(r"VmHWM:\s*(\d+)", report)[1]) for report in reports)


def on_fleet(load: Workload, *, terms: bool = True, slow: bool = False) -> tuple[list[Run], int]:
    """The four patterns in turn on a new fleet, and its peak memory."""
    queries, shards = [parse_query(load.document(n, terms=terms)) for n in PATTERNS], load.shards

    async def measure() -> tuple[list[Run], int]:
        conditions = Conditions(latency=SLOW_ROUND_TRIP / 2 if slow else 0)
        async with ProxiedTestbed(load.seed, conditions) as bed:
            for device in [*shards, ORIGINATOR] if slow else []:
                bed.limit_device(device, SLOW_BITS)
            await bed.start(shards)
            return [await ask(bed, query, stream=slow) for query in queries], peak_memory(bed)

    return uvloop.run(measure())


def _byte_row(name: str, load: Workload, runs: list[Run]) -> list[str]:
    sent = [run.bytes for run in runs]
    ratios = f"{load.xz_bytes / median(sent):.1f}", f"{load.xz_bytes / max(sent):.1f}"
    slowest = f"{max(run.seconds for run in runs):.1f} s"
    return [name, format_bytes(load.xz_bytes), *map(format_bytes, sent), *ratios, slowest]


_BYTE_HEADERS = ["xz", *PATTERNS, "xz ÷ median", "xz ÷ most", "Slowest"]


def scattered(work: Path, seeds: list[int]) -> None:
    loads = [Workload(work, seed=seed) for seed in seeds]
    fleets = [(load, on_fleet(load)[0]) for load in loads]
    rows = (_byte_row(str(load.seed), load, runs) for load, runs in fleets)
    print_markdown("Bytes a query, 100,000 nodes", ["Seed", *_BYTE_HEADERS], rows)

    def first(load: Workload, runs: list[Run]) -> list[object]:
        start_up = runs[0].since_start - runs[0].bytes
        totals = start_up + median(run.bytes for run in runs), start_up + max(r.bytes for r in runs)
        return [load.seed, format_bytes(start_up), *(f"{load.xz_bytes / n:.1f}" for n in totals)]

    headers = ["Seed", "Start-up", "xz ÷ (start-up + median)", "xz ÷ (start-up + most)"]
    print_markdown("A first query", headers, (first(*fleet) for fleet in fleets))


def layouts(work: Path, seeds: list[int]) -> None:
    def rows() -> Iterator[list[str]]:
        usual = Workload(work, seed=seeds[0])
        for layout in ("overlapping", "by-sensor", "replicated"):
            load = replace(usual, layout=layout)
            yield _byte_row(layout, load, on_fleet(load)[0])
        yield _byte_row("scattered, no terms", usual, on_fleet(usual, terms=False)[0])

    print_markdown("Other layouts, and no terms", ["Case", *_BYTE_HEADERS], rows())


def million(work: Path, seeds: list[int]) -> None:
    load = Workload(work, nodes=1_000_000, seed=seeds[0])
    runs, memory = on_fleet(load)
    row = _byte_row(str(load.seed), load, runs)
    print_markdown("Bytes a query, 1,000,000 nodes", ["Seed", *_BYTE_HEADERS], [row])

    async def empty() -> int:
        async with ProxiedTestbed() as bed:
            await bed.start({"p0": Shard(), "p1": Shard()})
            await ask(bed, parse_query(load.document("path4")))
            return peak_memory(bed)

    sizes = [format_bytes(uvloop.run(empty())), format_bytes(memory)]
    print_markdown("A peer's peak resident memory", ["Empty", "An eighth of that graph"], [sizes])


def slow_links(work: Path, seeds: list[int]) -> None:
    def rows() -> Iterator[list[object]]:
        for load in (Workload(work, seed=seed) for seed in seeds):
            runs, shipping = on_fleet(load, slow=True)[0], 8 * load.xz_bytes / SLOW_BITS
            times = (f"{run.first_match:.1f} / {run.seconds:.1f} s" for run in runs)
            sooner = shipping / median(run.seconds for run in runs)
            yield [load.seed, f"{shipping:.0f} s", *times, f"{sooner:.1f}"]

    headers = ["Seed", "Shipping xz", *PATTERNS, "Shipping ÷ median"]
    print_markdown("First match / proven, at 256 kbit/s and 200 ms", headers, rows())
