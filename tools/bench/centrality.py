"""Betweenness beside igraph's, and over simulated peers: `python -m tools.bench.centrality`.

Each run's values are checked, so a wrong answer cannot post a time.
"""

import argparse
import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import igraph  # type: ignore[import-untyped]
import numpy as np

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.arrays import Ints
from p2pmatch.cli.output import format_bytes, print_table
from p2pmatch.graph.background import RMAT, STAR, explicit_edges, parse_initiator, stochastic_edges
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.jobs.centrality.model import (
    CentralityOptions,
    CentralityProgress,
    CentralityResult,
)
from p2pmatch.jobs.centrality.originator import rank_brokers
from p2pmatch.jobs.centrality.walk import usable_cores
from p2pmatch.jobs.core.job import Control
from p2pmatch.sim import run_on
from tools.bench.public import PUBLIC_DATA

UNDIRECTED = {"flights": False, "bitcoin-otc": False, "hprd": True}
PEERS = 4


def graphs(data: Path) -> Iterator[tuple[str, Shard, bool]]:
    for name, undirected in UNDIRECTED.items():
        if (data / name).is_dir():
            yield name, read_graph([data / name]), undirected
    yield "Kronecker, explicit", _shard(*explicit_edges(parse_initiator(STAR), 5)), False
    drawn = stochastic_edges(parse_initiator(RMAT), 13, 8 << 13, np.random.default_rng(0))
    yield "Kronecker, stochastic", _shard(*drawn), False
    lattice = igraph.Graph.Lattice([50, 50], circular=False).get_edgelist()
    yield "grid", _shard(*np.array(lattice).T), True


def _shard(source: Ints, target: Ints) -> Shard:
    builder = SegmentBuilder()
    builder.add_edges(source.astype(str).tolist(), target.astype(str).tolist(), {})
    return Shard((builder.build(),))


def _best_of(repeats: int, run: Callable[[], Any]) -> tuple[float, float, Any]:
    """The least wall-clock time, the least processor time, and a result."""
    walls, cpus = [], []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = run()
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    return min(walls), min(cpus), result


async def _rank(shard: Shard, options: CentralityOptions) -> CentralityResult:
    async with local_endpoint(shard) as endpoint:
        return await rank_brokers(endpoint, options, Control())


def race(name: str, shard: Shard, undirected: bool, repeats: int) -> list[str]:
    """Traversed edges per second are sources × edges / seconds, as Kepner et al. define them."""
    segment, options = shard.merged, CentralityOptions(k=None, undirected=undirected)
    pairs = np.column_stack([segment.source, segment.target]).tolist()
    graph = igraph.Graph(segment.node_count, pairs, directed=not undirected).simplify()
    theirs, their_cpu, expected = _best_of(repeats, graph.betweenness)
    ours, our_cpu, result = _best_of(repeats, lambda: asyncio.run(_rank(shard, options)))
    found = {node.id: node.betweenness for node in result.nodes}
    np.testing.assert_allclose([found[i] for i in segment.ids.tolist()], expected, rtol=1e-9)
    traversed = result.sources_used * graph.ecount() / 1e6
    return [
        name,
        f"{result.sources_used:,}",
        f"{graph.ecount():,}",
        f"{ours:.2f} ({our_cpu:.2f})",
        f"{theirs:.2f} ({their_cpu:.2f})",
        f"{traversed / ours:.0f}",
        f"{traversed / theirs:.0f}",
    ]


def traffic(name: str, shard: Shard, samples: int | None) -> list[str]:
    heard: list[CentralityProgress] = []
    options = CentralityOptions(samples=samples, gather=False)
    result = run_on(
        split(shard.merged, PEERS),
        lambda endpoint: rank_brokers(endpoint, options, Control(), heard.append),
    )
    alone = asyncio.run(_rank(shard, options))
    found, expected = ([node.betweenness for node in r.nodes] for r in (result, alone))
    np.testing.assert_allclose(found, expected)
    figures = heard[0].bytes, heard[0].exact_bytes, result.outcome.stats.bytes
    return [name, f"{result.sources_used:,}", *map(format_bytes, figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=PUBLIC_DATA, help="holds flights, bitcoin-otc, hprd"
    )
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    races, sent = [], []
    for name, shard, undirected in graphs(arguments.data):
        print(name, file=sys.stderr)
        races.append(race(name, shard, undirected, arguments.repeats))
        if name == "flights":
            sent = [traffic(name, shard, samples) for samples in (None, 256)]
    print(f"Seconds (of processor) and million traversed edges a second, {usable_cores()} cores")
    print_table(["graph", "sources", "edges", "s", "igraph s", "MTEPS", "igraph MTEPS"], races)
    print(f"\nOver {PEERS} simulated peers, split at random")
    print_table(["graph", "sources", "sent by the trial", "forecast if exact", "sent"], sent)


if __name__ == "__main__":
    main()
