"""A peer with a state folder: first load, restart, and the cost of a batch as the store grows.

    python -m tools.bench.store [--nodes 1000000 | --data FOLDER] [--batches 1000]

Times run from launching the process until it logs that it is serving. Needs Linux for /proc.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import uvloop

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.add.originator import ask_for_batches, send_batch
from p2pmatch.network.zmq.client import connect

PROGRAM = [sys.executable, "-m", "p2pmatch"]
EDGES_A_BATCH = 100


class Running:
    def __init__(self, pid: int, address: str) -> None:
        self.address, self._proc = address, Path("/proc", str(pid))

    @property
    def cpu(self) -> float:
        fields = (self._proc / "stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def footprint(self) -> str:
        status = (self._proc / "status").read_text()
        peak, now = (int(status.partition(f)[2].split()[0]) / 977 for f in ("VmHWM:", "VmRSS:"))
        descriptors = len(list((self._proc / "fd").iterdir()))
        return f"{peak:.0f} MB at peak, {now:.0f} MB now, {descriptors} descriptors"


@contextmanager
def peer(title: str, state: Path, *flags: str) -> Iterator[Running]:
    log, began = state.with_suffix(".log"), time.perf_counter()
    command = [*PROGRAM, "peer", "--listen", "127.0.0.1:0", "--state", str(state), *flags]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            while not (lines := [x for x in log.read_text().split("\n")[:-1] if '"serving"' in x]):
                if process.poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.01)
            running = Running(process.pid, json.loads(lines[0])["address"])
            seconds = time.perf_counter() - began
            print(f"{title}: {seconds:.2f} s ({running.cpu:.2f} s of CPU); {running.footprint()}")
            yield running
        finally:
            process.terminate()


def batch(number: int) -> Segment:
    builder, places = SegmentBuilder(), range(number * EDGES_A_BATCH, (number + 1) * EDGES_A_BATCH)
    ends = [f"v{place}" for place in places], [f"v{place * 7}" for place in places]
    builder.add_edges(*ends, {"label": ["E0"] * len(places), "w": list(map(str, places))})
    return builder.build()


async def feed(running: Running, count: int) -> None:
    async with connect([running.address]) as node:
        cpu = running.cpu
        receipts = [await send_batch(node, node.entry, batch(number)) for number in range(count)]
        cpu = (running.cpu - cpu) / count
        waits = [receipt.outcome.stats.seconds * 1000 for receipt in receipts]
        tenth = max(count // 10, 1)
        first, last = statistics.median(waits[:tenth]), statistics.median(waits[-tenth:])
        print(
            f"  {count:,} batches of {EDGES_A_BATCH} edges: median {first:.0f} ms in the first "
            f"tenth, {last:.0f} ms in the last; {cpu * 1000:.1f} ms of CPU each, merging included"
        )
        oldest = [receipt.batch.id for receipt in receipts[:1] if receipt.batch]
        cpu = running.cpu
        seconds = (await ask_for_batches(node, node.entry, oldest)).outcome.stats.seconds
        print(f"  removing the oldest: {seconds:.2f} s ({running.cpu - cpu:.2f} s of CPU)")
        print(f"  {running.footprint()}")


def measure(folder: Path, data: Path, batches: int) -> None:
    with peer("empty peer", folder / "empty") as running:
        uvloop.run(feed(running, batches))
    state, flags = folder / "state", ("--data", str(data))
    with peer("first load", state, *flags):
        print(f"  {sum(path.stat().st_size for path in state.rglob('*')) / 1e6:.0f} MB on disk")
    with peer("restart", state, *flags) as running:
        uvloop.run(feed(running, batches))
    with peer("restart with the batches", state, *flags):
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--data", type=Path, help="a graph to use instead of generating one")
    parser.add_argument("--batches", type=int, default=1000)
    arguments = parser.parse_args()
    with TemporaryDirectory() as name:
        graph = Path(name, "graph")
        if not arguments.data:
            command = [*PROGRAM, "generate", str(graph), "--nodes", str(arguments.nodes)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        measure(Path(name), arguments.data or graph / "whole", arguments.batches)


if __name__ == "__main__":
    main()
