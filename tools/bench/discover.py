"""Discovery's time and memory: `python -m tools.bench.discover [SECTION …]`.

Each row shows the best pattern beside its figures, so a wrong answer cannot hide behind a time.
"""

import argparse
import time
import tracemalloc
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import numpy as np

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.api.waiting import wait_for
from p2pmatch.cli.output import format_bytes, print_table
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.discover.algorithm.partitions import assign_homes
from p2pmatch.jobs.discover.model import DiscoveryOptions, DiscoveryResult
from p2pmatch.jobs.discover.originator import discover
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network.endpoint import Endpoint, T
from tools.bench.public import PUBLIC_DATA

SUBDUE = ["inputgraph", "inputgraph2", "sample", "overlap", "carbon", "groups"]
INCREMENTS = 50


def job(**options: Any) -> Callable[[Endpoint], Awaitable[DiscoveryResult]]:
    return lambda endpoint: discover(endpoint, DiscoveryOptions(**options), Control())


def timed(shard: Shard, work: Callable[[Endpoint], Awaitable[T]]) -> tuple[float, T]:
    """In one process; the time is the processor's."""

    async def run() -> T:
        async with local_endpoint(shard) as endpoint:
            return await work(endpoint)

    began = time.process_time()
    result = wait_for(run())
    return time.process_time() - began, result


def best(result: DiscoveryResult) -> str:
    top = result.patterns[0]
    size = f"{len(top.query.nodes)} nodes, {len(top.query.links)} links"
    return f"{size} × {top.instances:,}: {top.value:.4f}"


def graph(name: str) -> Segment:
    if name == "planted":
        return plant(PlantOptions(nodes=100_000)).whole.merged
    return read_graph([PUBLIC_DATA / name]).merged


def one_process() -> Iterator[list[str]]:
    yield ["graph", "best pattern", "match lists", "seconds", "sampled"]
    names = [*(f"subdue/{name}" for name in SUBDUE), "mutag", "flights", "lubm1", "planted"]
    for name in names:
        shard = Shard((graph(name),))
        seconds, result = timed(shard, job())
        sampled = any("sample" in note for note in result.notes)
        yield [name, best(result), _listed(shard, result), f"{seconds:.2f}", str(sampled)]


def _listed(shard: Shard, result: DiscoveryResult) -> str:
    query = result.patterns[0].query
    options = MatchOptions(distinct="disjoint", max_cost=0, count=True)
    _, found = timed(shard, lambda e: find_matches(e, query, options, Control(timeout=5)))
    return f"{found.count:,}" if found.status == "proven" else "not in 5 s"


def batch(number: int, nodes: int = 1020) -> Segment:
    """Random edges, one in fifty to the batch before, and rings of four on a fifth of nodes."""
    random, builder = np.random.default_rng(number), SegmentBuilder()
    rings = np.arange(nodes // 20 * 4)
    labels = np.append(rings % 4, random.integers(4, 16, nodes - len(rings)))
    source, target = random.integers(nodes, size=(2, 2 * nodes))
    target -= nodes * (random.random(len(target)) < 0.02 * (number > 0))
    source, target = np.append(rings, source), np.append(rings // 4 * 4 + (rings + 1) % 4, target)
    kinds = np.append(rings % 4, random.integers(4, 12, 2 * nodes))
    ids, sources, targets = (
        (some + number * nodes).astype(str).tolist() for some in (np.arange(nodes), source, target)
    )
    builder.add_rows(ids, {"label": labels.astype(str).tolist()})
    builder.add_edges(sources, targets, {"label": kinds.astype(str).tolist()})
    return builder.build()


def partitions() -> Iterator[list[str]]:
    yield ["partitions", "best pattern", "peak memory"]
    whole = Shard(tuple(batch(number, 10_000) for number in range(10))).merged
    assign_homes(batch(0), 2)  # Its imports are no part of the job's memory.
    for count in (1, 8):
        tracemalloc.start()
        _, result = timed(Shard((whole,)), job(partitions=count))
        yield [str(count), best(result), format_bytes(tracemalloc.get_traced_memory()[1])]
        tracemalloc.stop()


def increments() -> Iterator[list[str]]:
    yield ["increments", "best pattern", "seconds for the last", "in all"]
    timed(Shard((batch(0),)), job())  # Imports are no part of the first increment.
    shard, total = Shard(), 0.0
    for number in range(1, INCREMENTS + 1):
        shard = Shard((*shard.segments, batch(number - 1)), notes=shard.notes)
        seconds, result = timed(shard, job())
        total += seconds
        if number in (1, 2, 10, 25, INCREMENTS):
            yield [str(number), best(result), f"{seconds:.3f}", f"{total:.2f}"]


def main() -> None:
    sections = {part.__name__: part for part in (one_process, partitions, increments)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    for name in parser.parse_args().sections or sections:
        if name not in sections:
            parser.error(f"there is no section {name!r}")
        headers, *rows = sections[name]()
        print_table(headers, rows)
        print(flush=True)


if __name__ == "__main__":
    main()
