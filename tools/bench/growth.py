"""How bytes and time grow with the number of peers, and time and memory with the graph."""

import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import uvloop

from p2pmatch.cli.output import format_bytes
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import read_graph
from p2pmatch.query.document import parse_query
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.testbed import SimulatedTestbed
from p2pmatch.sim import Conditions, simulate
from tools.bench.traffic import Run, ask
from tools.bench.workload import (
    PATTERNS,
    TOP_TEN,
    Workload,
    match_here,
    print_markdown,
    search_here,
)

_REAL, _SIMULATED = (2, 4, 8, 16), (16, 50, 200)


def _scattered(peers: int, seed: int, *, real: bool) -> Run:
    planted = plant(
        PlantOptions(nodes=100_000, patterns=1, pattern_size=6, shards=peers, seed=seed)
    )
    [query] = map(parse_query, planted.queries.values())

    async def measure() -> Run:
        kind, latency = (ProxiedTestbed, 0) if real else (SimulatedTestbed, 0.05)
        async with kind(seed, Conditions(latency=latency)) as bed:
            await bed.start({f"p{n}": shard for n, shard in enumerate(planted.shards)})
            await ask(bed, query)  # Opens the links between the peers.
            return await ask(bed, query)

    return uvloop.run(measure()) if real else simulate(measure())


def peers(work: Path, seeds: list[int]) -> None:
    def row(count: int, *, real: bool) -> list[str]:
        run = _scattered(count, seeds[0], real=real)
        name = f"{count} {'real' if real else 'simulated'}"
        return [name, format_bytes(run.bytes), f"{run.seconds:.1f} s"]

    rows = (row(n, real=counts is _REAL) for counts in (_REAL, _SIMULATED) for n in counts)
    print_markdown("More peers, scattered", ["Peers", "Bytes", "Time"], rows)


def nodes(work: Path, seeds: list[int]) -> None:
    def rows() -> Iterator[list[str]]:
        for size in (10_000, 100_000, 1_000_000):
            load = Workload(work, nodes=size, seed=seeds[0])
            queries = [parse_query(load.document(name)) for name in PATTERNS]
            yield [f"{size:,}", *_measure(load, queries)]

    headers = ["Nodes", "Search, geometric mean", "The graph", "A search's peak"]
    print_markdown("Larger graphs, in one process", headers, rows())


def _measure(load: Workload, queries: list) -> list[str]:
    tracemalloc.start()
    graph = read_graph([load.folder / "whole"])
    match_here(graph, queries, TOP_TEN)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.reset_peak()
    match_here(graph, queries, TOP_TEN)
    peak = tracemalloc.get_traced_memory()[1] - held
    tracemalloc.stop()
    seconds = [search_here(graph, query, TOP_TEN, 5)[0] for query in queries]
    return [f"{geometric_mean(seconds):.3f} s", format_bytes(held), format_bytes(peak)]
