"""What belief propagation buys: on very noisy patterns, and with each of its parts switched off."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from unittest.mock import patch

import uvloop

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.cli.output import format_bytes
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.readers import read_graph
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.algorithm import beliefs, dive, search
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.document import parse_query
from p2pmatch.scenario.proxy import ProxiedTestbed
from p2pmatch.scenario.testbed import SimulatedTestbed
from p2pmatch.sim import Conditions, simulate
from tools.bench.regional import borders_known
from tools.bench.traffic import ask
from tools.bench.workload import PATTERNS, Workload, print_markdown

_GIVE_UP = 15.0
_TRIP = 0.04


def _noisy_graph(seed: int):
    options = PlantOptions(
        nodes=30_000, patterns=1, pattern_size=30, copies=10, noise=12, shards=4, seed=seed
    )
    planted = plant(options)
    return planted, parse_query(*planted.queries.values())


async def _race(endpoint, query) -> list[str]:
    """The time of --active 0.01, and that until the default search's list is as good."""
    unproven = await find_matches(
        endpoint, query, MatchOptions(distinct="disjoint", active=0.01), Control()
    )
    wanted = [match.cost + 1e-9 for match in unproven.matches]
    control, began, reached = Control(_GIVE_UP), time.perf_counter(), []

    def compare(result) -> None:
        costs = [match.cost for match in result.matches]
        if len(costs) >= len(wanted) and all(map(float.__le__, costs, wanted)):
            reached.append(time.perf_counter() - began)
            control.stop.set()

    await find_matches(endpoint, query, MatchOptions(distinct="disjoint"), control, None, compare)
    default = f"{reached[0]:.2f} s" if reached else f"over {_GIVE_UP:.0f} s"
    return [f"{unproven.stats.seconds:.2f} s", default]


async def _alone(planted, query) -> list[str]:
    async with local_endpoint(planted.whole) as endpoint:
        return await _race(endpoint, query)


def noisy(work: Path, seeds: list[int]) -> None:
    async def row(seed: int) -> list[object]:
        planted, query = _noisy_graph(seed)
        cells = await _alone(planted, query)
        async with ProxiedTestbed(seed, Conditions()) as bed:
            await bed.start({f"p{n}": shard for n, shard in enumerate(planted.shards)})
            async with bed.originator() as endpoint:
                return [seed, *cells, *await _race(endpoint, query)]

    headers = ["Seed", "Alone: --active", "Default", "Four peers: --active", "Default"]
    print_markdown(
        "Ten very noisy copies of 30 nodes", headers, (uvloop.run(row(s)) for s in seeds)
    )


def _without(part: str) -> ExitStack:
    stack, make = ExitStack(), beliefs.Beliefs
    if part == "beliefs":
        stack.enter_context(patch.object(search.Search, "_is_diving", lambda _: False))
        stack.enter_context(patch.object(search.Search, "_beliefs", lambda _: None))
    elif part == "smoothing":
        stack.enter_context(patch.object(dive, "Beliefs", lambda *given: make(*given, smoothing=1)))
    elif part == "delay correction":
        stack.enter_context(patch.object(make, "_correct", lambda *_: None))
    return stack


def switched_off(work: Path, seeds: list[int]) -> None:
    async def on_peers(load: Workload, shards: dict, slow: bool) -> list[str]:
        async with SimulatedTestbed(load.seed, Conditions(latency=_TRIP / 2)) as bed:
            if slow:
                bed.medium.shape("p7", latency=10 * _TRIP)
            await bed.start(shards)
            if load.layout == "regional":
                await borders_known(bed)
            runs = [await ask(bed, parse_query(load.document(name))) for name in PATTERNS]
        seconds = median(run.result.stats.seconds for run in runs)
        sent = median(run.result.stats.bytes for run in runs)
        return [f"{format_bytes(int(sent))}, {seconds / _TRIP:.0f} trips"]

    def rows() -> Iterator[list[object]]:
        loads = [Workload(work, seed=seeds[0], layout=each) for each in ("scattered", "regional")]
        fleets = [
            {name: read_graph([path]) for name, path in load.shards.items()} for load in loads
        ]
        cases = [(loads[n], fleets[n], slow) for n, slow in ((0, False), (0, True), (1, False))]
        graph = _noisy_graph(seeds[0])
        for part in ("nothing", "delay correction", "smoothing", "beliefs"):
            with _without(part):
                cells = [cell for each in cases for cell in simulate(on_peers(*each))]
                yield [part, *cells, uvloop.run(_alone(*graph))[1]]

    headers = ["Switched off", "Scattered", "With a slow peer", "Sites", "Noisy copies, alone"]
    print_markdown("What each part of SLBP buys", headers, rows())
