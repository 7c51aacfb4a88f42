"""The search where sites hold their own surroundings: bytes, round trips, and who does the work."""

import asyncio
import os
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import uvloop

from p2pmatch.cli.output import format_bytes
from p2pmatch.debug.network import view_network
from p2pmatch.graph.readers import read_graph
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.testbed import SimulatedTestbed, Testbed
from p2pmatch.sim import Conditions, simulate
from p2pmatch.sim.links import PROFILES
from tools.bench.traffic import ask, peak_memory
from tools.bench.workload import PATTERNS, Workload, print_markdown

CHAIN = "(a)-[:E0!]->(b)-[:E1!]->(c)-[:E2!]->(d)"
_LATENCY = 0.02
_TCP_IP = 52
"""Bytes of headers on each segment, with timestamps."""


async def borders_known(bed: Testbed, looks: int = 200) -> int:
    """Wait until every peer's index covers its shard. Returns what all the looking cost."""
    spent = 0
    for _ in range(looks):
        await asyncio.sleep(6)
        before = bed.bytes.total()
        async with bed.originator() as endpoint:
            peers = (await view_network(endpoint, 60)).peers
        spent += bed.bytes.total() - before
        if all(peer.indexed_nodes == peer.nodes for peer in peers):
            return spent
    raise SystemExit("the peers did not learn their borders")


def _queries(load: Workload) -> list:
    return [parse_query(load.document(name)) for name in PATTERNS]


def _segments_sent() -> int:
    names, values = (
        row.split()
        for row in Path("/proc/net/snmp").read_text().splitlines()
        if row.startswith("Tcp:")
    )
    return int(values[names.index("OutSegs")])


def _byte_rows(loads: list[Workload]) -> Iterator[list[object]]:
    async def measure(load: Workload) -> list[object]:
        async with ProxiedTestbed(load.seed, Conditions()) as bed:
            await bed.start(load.shards)
            looking = await borders_known(bed)
            start_up, sent, wire = bed.bytes.total() - looking, [], []
            for query in _queries(load):
                before = _segments_sent()
                sent.append((await ask(bed, query)).bytes)
                # The proxy makes two connections of each, so every segment is sent twice.
                wire.append(sent[-1] + _TCP_IP * (_segments_sent() - before) // 2)
            memory = peak_memory(bed)
        ratios = (load.xz_bytes / n for n in (median(sent), start_up + median(sent)))
        sizes = *sent, int(median(wire)), start_up, memory
        return [
            f"{load.nodes:,}",
            load.border,
            load.seed,
            *(f"{n:.0f}" for n in ratios),
            *map(format_bytes, sizes),
        ]

    return (uvloop.run(measure(load)) for load in loads)


_BYTE_HEADERS = [
    "Nodes",
    "Border",
    "Seed",
    "xz ÷ median",
    "xz ÷ (start-up + median)",
    *PATTERNS,
    "Median with TCP/IP",
    "Start-up",
    "A peer's peak",
]


def sites(work: Path, seeds: list[int]) -> None:
    loads = [
        Workload(work, seed=seed, layout="regional", border=b) for b in (0.02, 0) for seed in seeds
    ]
    print_markdown("Eight sites", _BYTE_HEADERS, _byte_rows(loads))


def million(work: Path, seeds: list[int]) -> None:
    loads = [Workload(work, 1_000_000, seed, "regional") for seed in seeds]
    print_markdown("Eight large sites", _BYTE_HEADERS, _byte_rows(loads))


def _processor_seconds(bed: ProxiedTestbed) -> list[float]:
    stats = (Path(f"/proc/{peer.process.pid}/stat").read_text() for peer in bed.peers.values())
    ticks = (sum(map(int, stat.rpartition(")")[2].split()[11:13])) for stat in stats)
    return [tick / os.sysconf("SC_CLK_TCK") for tick in ticks]


def count(work: Path, seeds: list[int]) -> None:
    async def measure(load: Workload) -> list[list[object]]:
        # Compressing takes a minute, for which the proxy would cut the peers off from each other.
        rows, shipping = [], load.xz_bytes
        async with ProxiedTestbed(load.seed, Conditions()) as bed:
            await bed.start(load.shards)
            await borders_known(bed)
            for distinct in ("sets", "mappings"):
                before, began = bed.bytes.total(), _processor_seconds(bed)
                options = MatchOptions(count=True, distinct=distinct)
                async with bed.originator() as endpoint:
                    result = await find_matches(
                        endpoint, parse_text(CHAIN), options, Control(patience=120)
                    )
                sent = bed.bytes.total() - before
                used = [
                    now - then for now, then in zip(_processor_seconds(bed), began, strict=True)
                ]
                figures = (
                    format_bytes(sent),
                    f"{shipping / sent:.0f}",
                    f"{max(used) / sum(used):.0%}",
                )
                rows.append([load.seed, distinct, f"{result.count:,}", *figures])
        return rows

    loads = (Workload(work, 400_000, seed, "regional") for seed in seeds)
    headers = ["Seed", "Distinct", "Count", "Bytes", "xz ÷ bytes", "Busiest peer"]
    print_markdown(
        f"Counting {CHAIN}", headers, (row for load in loads for row in uvloop.run(measure(load)))
    )


async def _simulated(load: Workload, conditions: Conditions, queries: list) -> list:
    async with SimulatedTestbed(load.seed, conditions) as bed:
        await bed.start({name: read_graph([path]) for name, path in load.shards.items()})
        await borders_known(bed)
        return [await ask(bed, query) for query in queries]


def many(work: Path, seeds: list[int]) -> None:
    def row(load: Workload) -> list[object]:
        runs = simulate(_simulated(load, Conditions(latency=_LATENCY), _queries(load)))
        sent = median(run.bytes for run in runs)
        trips = median(run.result.stats.seconds for run in runs) / (2 * _LATENCY)
        sizes = runs[0].bytes, sent, sent / load.peers
        return [load.peers, load.seed, *(format_bytes(int(n)) for n in sizes), f"{trips:.1f}"]

    loads = (
        Workload(work, seed=s, layout="regional", peers=n) for n in (8, 32, 200) for s in seeds
    )
    headers = ["Peers", "Seed", "First query", "Median", "Median a peer", "Round trips"]
    print_markdown("More sites, simulated", headers, map(row, loads))


def radios(work: Path, seeds: list[int]) -> None:
    def row(load: Workload) -> list[object]:
        query = parse_query(load.document("tree6"))
        runs = (simulate(_simulated(load, PROFILES[name], [query])) for name in ("uhf", "vhf"))
        return [load.seed, *(f"{run.seconds:.0f} s" for (run,) in runs)]

    loads = (Workload(work, 20_000, seed, "regional", 4) for seed in seeds)
    print_markdown(
        "tree6 in 20,000 nodes on four sites, simulated", ["Seed", "UHF", "VHF"], map(row, loads)
    )
