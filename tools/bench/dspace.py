"""The experiments of D-SPACE 4.1, beside the proven search: `python -m tools.bench.dspace`.

Prints Markdown tables, and draws docs/img/dspace-*.png. Times are processor seconds, of all peers
together where peers are simulated. Name experiments to run only those.
"""

import argparse
import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from statistics import mean
from typing import Any
from unittest.mock import patch

from matplotlib.figure import Figure

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.cli.output import format_bytes
from p2pmatch.graph.planted import Planted, PlantOptions, plant
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.methods import messages as wire
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.document import parse_query
from p2pmatch.sim import Conditions, Network, run_on, simulate

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "img"
USUAL = PlantOptions(nodes=10_000, noise=4, copies=10, shards=4)
SEEDS = (1, 2, 3)
SLOW_LINKS = Conditions(latency=0.1, bandwidth=256_000)
LONGEST_PROOF = 10.0
Methods = dict[str, Any]
planted = lru_cache(maxsize=1)(plant)


@dataclass(frozen=True)
class Run:
    result: MatchResult
    seconds: float
    precision: float
    recall: float

    @property
    def f_score(self) -> float:
        return 2 * self.precision * self.recall / (self.precision + self.recall or 1)


def flags(methods: Methods) -> str:
    named = (f"--{name.replace('_', '-')} {value}" for name, value in methods.items())
    return f"`{' '.join(named).replace(' True', '')}`" if methods else "proven"


def table(title: str, headers: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for cells in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


async def search(
    endpoint: Endpoint, made: Planted, options: MatchOptions, allowed: float = math.inf
) -> MatchResult:
    """Stops after `allowed` processor seconds, so that a busy machine changes nothing."""
    query, control = parse_query(made.queries["pattern-1"]), Control()
    deadline = time.process_time() + allowed
    finding = asyncio.create_task(find_matches(endpoint, query, options, control))
    while allowed < math.inf and not finding.done() and time.process_time() < deadline:
        await asyncio.wait([finding], timeout=0.1)
    if time.process_time() >= deadline:
        control.stop.set()
    return await finding


def scored(made: Planted, work: Callable[[], MatchResult]) -> Run:
    """A listed match is right if it has nine in ten of a copy's nodes: up to nine nodes, all."""
    began = time.process_time()
    result = work()
    seconds, copies = time.process_time() - began, made.truth["pattern-1"]
    listed = [set(match.nodes.values()) for match in result.matches]
    right = sum(
        any(len(nodes & set(copy.values())) >= 0.9 * len(copy) for nodes in listed)
        for copy in copies
    )
    return Run(result, seconds, right / max(len(listed), 1), right / len(copies))


def here(made: Planted, options: MatchOptions, allowed: float = math.inf) -> Run:
    async def main() -> MatchResult:
        async with local_endpoint(made.whole) as endpoint:
            return await search(endpoint, made, options, allowed)

    return scored(made, lambda: asyncio.run(main()))


def on_peers(made: Planted, options: MatchOptions, links: Conditions | None = None) -> Run:
    def work() -> MatchResult:
        return run_on(made.shards, lambda end: search(end, made, options), conditions=links)

    return scored(made, work)


def draw(name: str, labels: tuple[str, str], xs: Sequence[float], lines: dict[str, Any]) -> None:
    figure = Figure(figsize=(7.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for (label, ys), marker in zip(lines.items(), "os^vDx+*", strict=False):
        axes.plot(xs, ys, marker=marker, markersize=4, label=label.replace("`", ""))
    scale = "log" if min(xs) > 0 else "linear"
    axes.set(xlabel=labels[0], ylabel=labels[1], xscale=scale, yscale=scale)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    figure.savefig(IMAGES / f"dspace-{name}.png", dpi=90)


def size() -> None:
    sizes = (10_000, 30_000, 100_000, 300_000)
    methods: list[Methods] = [*({"active": share} for share in (1, 0.1, 0.01, 0.001)), {}]
    runs: dict[str, list[Run]] = {flags(each): [] for each in methods}
    for nodes in sizes:
        made = planted(replace(USUAL, nodes=nodes, shards=0))
        here(made, MatchOptions())  # The first query also parses the columns.
        for each in methods:
            runs[flags(each)].append(here(made, MatchOptions(**each)))
    rows = [[name, *(f"{r.seconds:.2f} ({r.f_score:.2f})" for r in runs[name])] for name in runs]
    table("Seconds (F-score) against size", ["Method", *(f"{n:,} nodes" for n in sizes)], rows)
    lines = {name: [run.seconds for run in each] for name, each in runs.items()}
    draw("size", ("nodes", "seconds"), sizes, lines)


def dearest_copy(made: Planted, noise: float) -> float:
    """Three standard deviations above what a copy costs on average."""
    query = made.queries["pattern-1"]
    numbers, spread = 2 * len(query["nodes"]) + len(query["links"]), noise / 25
    average, variance = math.sqrt(2 / math.pi), 1 - 2 / math.pi
    return spread * (numbers * average + 3 * math.sqrt(numbers * variance)) + 0.01


def noise() -> None:
    noises = (0, 4, 8, 12)
    central: list[Methods] = [{}, *({"active": share} for share in (1, 0.01, 0.001))]
    spread: list[Methods] = [*central[2:], {"push": True, "active": 0.01, "top_values": 0.01}]
    settings: dict[str, tuple[Callable[..., Run], Methods]] = {}
    settings |= {f"{flags(each)}, one process": (here, each) for each in central}
    settings |= {f"{flags(each)}, 4 peers": (on_peers, each) for each in spread}
    runs: dict[str, list[list[Run]]] = {name: [[] for _ in noises] for name in settings}
    for column, amount in enumerate(noises):
        for seed in SEEDS:
            made = planted(replace(USUAL, noise=amount, seed=seed))
            wanted = MatchOptions(20, "disjoint", dearest_copy(made, amount))
            for name, (where, methods) in settings.items():
                runs[name][column].append(where(made, replace(wanted, **methods)))

    def cell(some: list[Run]) -> str:
        measures = ("precision", "recall", "f_score")
        return " / ".join(f"{mean(getattr(run, m) for run in some):.2f}" for m in measures)

    rows = [[name, *map(cell, each)] for name, each in runs.items()]
    headers = ["Method", *(f"Noise {amount}" for amount in noises)]
    table("Precision / recall / F-score against noise", headers, rows)
    lines = {name: [mean(r.f_score for r in some) for some in runs[name]] for name in runs}
    draw("noise", ("noise (standard deviation)", "F-score"), noises, lines)


def counted(made: Planted, options: MatchOptions) -> tuple[Run, int]:
    """A run on slow links, and how many costs, messages and floors its peers sent."""
    values, pack_reply, pack_message = Counter[str](), codec.pack_reply, wire.pack_message

    def message(sent: Any) -> bytes:
        values["all"] += sum(len(runs.levels) for runs in sent.offers + sent.values)
        return pack_message(sent)

    def reply(pattern: Any, request: Any, sent: Any) -> bytes:
        answers = (*sent.answers, *(answer for _, answer in sent.further))
        values["all"] += sum(answer.costs.size + answer.unlisted.size for answer in answers)
        values["all"] += sum(len(page.floors) for page in sent.seeds)
        return pack_reply(pattern, request, sent)

    with patch.object(wire, "pack_message", message), patch.object(codec, "pack_reply", reply):
        return on_peers(made, options, SLOW_LINKS), values["all"]


def traffic() -> None:
    methods: list[Methods] = [{"push": True}]
    methods += [{"push": True, "top_values": 0.05}, {"push": True, "quantise": 1}, {"active": 1}]
    for share in (0.1, 0.01):
        methods += [{"push": True, "active": share}, {"active": share}]
    rows: list[list[str]] = [[flags(each)] for each in [*methods, {}]]
    for options in (USUAL, replace(USUAL, layout="clustered")):
        for row, each in zip(rows, [*methods, {}], strict=True):
            run, values = counted(planted(options), MatchOptions(**each))
            stats = run.result.stats
            row += [f"{values:,}", format_bytes(stats.bytes), f"{stats.seconds:.0f}"]
            row.append(f"{run.f_score:.2f}")
    measures = ["bytes", "seconds", "F"]
    headers = ["Method", "Scattered: values", *measures, "Clustered: values", *measures]
    table("Push against pull", headers, rows)


def decoders() -> None:
    names = ("murty", "marginal", "conditional", "reevaluation", "join")
    rows: list[list[str]] = [[f"`{name}`"] for name in names]
    for copies in (1, 10):
        runs: list[list[Run]] = [[] for _ in names]
        for seed in SEEDS:
            made = planted(replace(USUAL, copies=copies, seed=seed, shards=0))
            for name, each in zip(names, runs, strict=True):
                methods: Methods = {"active": 0.01, "decoder": name}
                each.append(here(made, MatchOptions(copies, **methods)))
        for row, each in zip(rows, runs, strict=True):
            row += [f"{mean(r.recall for r in each):.2f}", f"{min(r.seconds for r in each):.2f}"]
    table(
        "Decoders", ["Decoder", "1 copy: recall", "seconds", "10 copies: recall", "seconds"], rows
    )


def large() -> None:
    rows = []
    for amount in (4, 8, 12):
        made = planted(replace(USUAL, nodes=30_000, pattern_size=30, noise=amount, shards=0))
        rows.append([str(amount)])
        for active in (None, 0.01):
            run = here(made, MatchOptions(10, "disjoint", active=active), LONGEST_PROOF)
            gave_up = not active and run.result.status == "stopped"
            rows[-1].append(f"no proof in {LONGEST_PROOF:.0f}" if gave_up else f"{run.seconds:.1f}")
            rows[-1].append(f"{run.f_score:.2f}")
    table(
        "A pattern of 30 nodes",
        ["Noise", "Proven: seconds", "F", "`--active 0.01`: seconds", "F"],
        rows,
    )


def replicas() -> None:
    made = planted(replace(USUAL, nodes=100_000, pattern_size=10, shards=0))
    shards = {name: Shard(made.whole.segments) for name in "abc"}
    capacities, reply = dict(zip(shards, (1, 1, 2), strict=True)), Holder.reply
    answered = Counter[str]()

    async def main(options: MatchOptions) -> MatchResult:
        async with Network(conditions=SLOW_LINKS) as network:
            for name, shard in shards.items():
                network.add(name, shard, limits=JobLimits(capacity=capacities[name]))
            await network.settle()

            def counting(holder: Holder, request: Any) -> Any:
                for name, peer in network.peers.items():
                    if any(vars(w).get("holder") is holder for w in peer.host.workers.values()):
                        answered[name] += sum(len(each.keys) for each in request.questions)
                return reply(holder, request)

            with patch.object(Holder, "reply", counting):
                return await search(await network.originator(), made, options)

    rows = []
    for methods in ({}, {"divide": True}):
        answered.clear()
        result = simulate(main(MatchOptions(divide=bool(methods))))
        spent = format_bytes(result.stats.bytes), f"{result.stats.seconds:.1f}"
        rows.append([flags(methods), *(f"{answered[name]:,}" for name in shards), *spent])
    headers = [f"Questions to {name} (capacity {n})" for name, n in capacities.items()]
    table("Three replicas", ["Method", *headers, "Bytes", "Seconds"], rows)


EXPERIMENTS = {each.__name__: each for each in (size, noise, traffic, decoders, large, replicas)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", metavar="|".join(EXPERIMENTS))
    chosen = parser.parse_args().experiments or list(EXPERIMENTS)
    if unknown := set(chosen) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {unknown.pop()}")
    IMAGES.mkdir(exist_ok=True)
    for name in chosen:
        EXPERIMENTS[name]()
    print(f"\nAll this took {time.process_time():.0f} processor seconds.")


if __name__ == "__main__":
    main()
