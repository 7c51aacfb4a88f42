"""Runs real peers under queries, additions and restarts, and fails unless they stay flat.

    python tools/soak.py [--minutes 20]

Needs Linux. Two peers run throughout and are measured; a third is stopped and killed by turns.
The last quarter of the run is compared with the second, when batches have begun to expire.
"""

import argparse
import asyncio
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from itertools import count
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import uvloop

from p2pmatch.api.live import add_async
from p2pmatch.device.fleet import plan_fleet
from p2pmatch.device.supervisor import Supervisor
from p2pmatch.errors import NetworkError
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.writer import write_folder
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network.logs import EventLog
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import create_key_file
from p2pmatch.query.document import parse_query

STEADY, RESTARTED = ("p0", "p1"), "p2"
QUERY_PAUSE, ADD_PAUSE, RESTART_PAUSE, SAMPLE_PAUSE = 1.0, 1.0, 45.0, 2.0
KEEP = 60.0
BATCH_EDGES = 200
MOST_GROWTH = {"resident MB": 3.0, "descriptors": 4.0}
"""One dialled link takes four descriptors."""


class Soak:
    def __init__(self, folder: Path) -> None:
        self.folder, self.key = folder, folder / "network.key"
        create_key_file(self.key)
        planted = plant(PlantOptions(nodes=5000, shards=3, seed=1))
        self.queries = list(map(parse_query, planted.queries.values()))
        peers = {}
        for name, shard in zip((*STEADY, RESTARTED), planted.shards, strict=True):
            write_folder(shard.merged, folder / name)
            state = folder / f"{name}.state"
            peers[name] = {"data": [folder / name], "state": state, "keep": KEEP, "key": self.key}
        self.fleet = plan_fleet(peers)
        self.supervisor = Supervisor(self.fleet, EventLog(self.note))
        self.counts: Counter[str] = Counter()
        self.faults: list[str] = []
        self.costs: dict[int, list[float]] = {}
        self.samples: dict[tuple[str, str], list[float]] = {}

    def note(self, level: str, event: str, fields: dict[str, Any]) -> None:
        if level == "error" or (event == "restarting" and fields["at"] != RESTARTED):
            self.faults.append(f"{event}: {fields}")

    async def ask(self, turn: int) -> None:
        number = turn % len(self.queries)
        entry = self.fleet[STEADY[turn // len(self.queries) % 2]].listen
        async with connect([entry], key_file=self.key) as endpoint:
            options = MatchOptions(k=3)
            result = await find_matches(endpoint, self.queries[number], options, Control(60))
        self.counts[f"queries {result.status}"] += 1
        if result.status == "proven" and RESTARTED in result.peers.answered:
            costs = [round(match.cost, 4) for match in result.matches]
            if self.costs.setdefault(number, costs) != costs:
                self.faults.append(f"query {number} cost {costs}, not {self.costs[number]}")

    async def add(self, turn: int) -> None:
        """New ids every time, which no pattern matches, so that the answers must not change."""
        name, path = (*STEADY, RESTARTED)[turn % 3], self.folder / "edges.csv"
        edges = (f"s{turn}-{n},t{turn}-{n},reading\n" for n in range(BATCH_EDGES))
        path.write_text("source,target,label\n" + "".join(edges))
        try:
            await add_async(path, self.fleet[name].listen, key=self.key)
        except NetworkError:
            if name != RESTARTED:
                raise
        else:
            self.counts["additions"] += 1

    async def restart(self, turn: int) -> None:
        self.supervisor.children[RESTARTED].signal((signal.SIGKILL, signal.SIGTERM)[turn % 2])
        self.counts["restarts"] += 1

    async def sample(self, _: int) -> None:
        for name in STEADY:
            process = Path("/proc", str(self.supervisor.children[name].process.pid))
            pages = int((process / "statm").read_text().split()[1])
            values = pages * os.sysconf("SC_PAGE_SIZE") / 1e6, len(list((process / "fd").iterdir()))
            for measure, value in zip(MOST_GROWTH, values, strict=True):
                self.samples.setdefault((name, measure), []).append(value)

    async def run(self, seconds: float) -> None:
        async def repeat(chore: Callable[[int], Awaitable[None]], pause: float) -> None:
            for turn in count():
                await asyncio.sleep(pause)
                if time.monotonic() > deadline:
                    return
                await chore(turn)

        async with self.supervisor, asyncio.TaskGroup() as chores:
            deadline = time.monotonic() + seconds
            chores.create_task(repeat(self.ask, QUERY_PAUSE))
            chores.create_task(repeat(self.add, ADD_PAUSE))
            chores.create_task(repeat(self.restart, RESTART_PAUSE))
            chores.create_task(repeat(self.sample, SAMPLE_PAUSE))

    def judge(self) -> None:
        print(", ".join(f"{number:,} {what}" for what, number in sorted(self.counts.items())))
        for (name, measure), values in self.samples.items():
            size = len(values) // 4
            quarters = [median(values[n * size : (n + 1) * size]) for n in range(4)]
            print(f"{name} {measure}, median by quarter:", *(f"{value:.1f}" for value in quarters))
            if quarters[3] - quarters[1] > MOST_GROWTH[measure]:
                self.faults.append(f"{name}: {measure} grew by {quarters[3] - quarters[1]:.1f}")
        if len(self.costs) < len(self.queries):
            self.faults.append("some query was never proven over all the peers")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=20)
    minutes = parser.parse_args().minutes
    if not minutes >= 1:
        parser.error("--minutes must be at least 1")
    with TemporaryDirectory(prefix="p2pmatch-soak-") as folder:
        soak = Soak(Path(folder))
        uvloop.run(soak.run(60 * minutes))
    soak.judge()
    print("\n".join(soak.faults) or "Flat.")
    sys.exit(bool(soak.faults))


if __name__ == "__main__":
    main()
