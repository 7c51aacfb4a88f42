"""Live data: a day of a sensor, what a watch pays for a batch, and erasing from a large base.

    python -m tools.bench.live day [--lines 1000000] [--at-a-time 6] [--keep 43200]
    python -m tools.bench.live watch [--old 10 10000]
    python -m tools.bench.live erase [--nodes 1000000]

The day runs a peer's follower and store in this process, on a clock that skips the waiting.
"""

import argparse
import asyncio
import random
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack, aclosing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import uvloop

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.api.matching import find_matches_async
from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.following import Follower
from p2pmatch.device.retention import Retention
from p2pmatch.device.startup import prepare_memory
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.readers import ReadOptions
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from p2pmatch.jobs.add.originator import send_batch
from p2pmatch.jobs.watch.originator import WatchOptions, watch_matches
from p2pmatch.network.logs import EventLog
from p2pmatch.network.zmq.client import connect
from p2pmatch.query.text import parse_text
from tools.bench.store import peer

DAY = 86400
HOPS = "(a)-[:ssh]->(b)-[:smb]->(c)"
CHAIN = "(a:Host)-[:ssh]->(b:Host)-[:ssh]->(c:Host)"
TRIALS = 20


async def day(folder: Path, lines: int, at_a_time: int, keep: float | None) -> None:
    prepare_memory()
    rng, log, now, retention = random.Random(0), folder / "conn.csv", 0.0, Retention(keep)
    labels, swept, cpu = ["web"] * 98 + ["ssh", "smb"], 0.0, time.process_time()
    print("lines  files  segments  disk MB  memory MB  query ms  ms of CPU a look")
    with Store(folder / "state") as store, log.open("w") as file:
        async with local_endpoint(Shard()) as node:
            service = BatchService(node, store, lambda _: None, EventLog(), now=lambda: now)
            follower, looks = Follower(service, [log], ReadOptions(), retention), 0
            file.write("source,target,label,time,bytes\n")
            for start in range(0, lines, at_a_time):
                for line in range(start, stop := min(start + at_a_time, lines)):
                    now, ends = DAY * line / lines, rng.sample(range(20_000), 2)
                    cells = rng.choice(labels), f"{1.7e9 + now:.3f}", rng.randrange(9999)
                    print(*(f"h{end}" for end in ends), *cells, sep=",", file=file)
                file.flush()
                await follower.look()
                if keep and now > swept + retention.pause:
                    swept, _ = now, retention.sweep(store, now)
                while store.merge():
                    pass
                looks += 1
                if 10 * stop // lines > 10 * start // lines:
                    each = (time.process_time() - cpu) / looks * 1000
                    print(
                        f"{stop:,}  {await _footprint(folder / 'state', store)}  {each:.1f}",
                        flush=True,
                    )
                    cpu, looks = time.process_time(), 0
        print(f"{sum(segment.edge_count for segment in store.shard.segments):,} edges held")


async def _footprint(state: Path, store: Store) -> str:
    times = []
    for _ in range(5):
        began = time.process_time()
        result = await find_matches_async(HOPS, store.shard, max_cost=0)
        times.append((time.process_time() - began) * 1000)
        assert result.status == "proven"
    sizes = [path.stat().st_size for path in state.rglob("*") if path.is_file()]
    memory = int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 977
    counts = f"{len(sizes)}  {len(store.shard.segments)}"
    return f"{counts}  {sum(sizes) / 1e6:.0f}  {memory:.0f}  {statistics.median(times):.0f}"


def hosts(ids: list[str], pairs: list[tuple[str, str]]) -> Segment:
    builder = SegmentBuilder()
    builder.add_rows(ids, {"label": ["Host"] * len(ids)})
    if pairs:
        builder.add_edges(*map(list, zip(*pairs, strict=True)), {"label": ["ssh"] * len(pairs)})
    return builder.build()


async def watch(address: str, log: Path, old: int) -> None:
    """Every old match runs through one hub, whose rows and edges are on all four peers."""
    async with connect([address]) as node, connect([address]) as sender:
        while len(names := [m.name for m in node.members() if m.state == "alive"]) < 4:
            await node.await_change()
        await sender.refresh()
        for number, name in enumerate(names):
            ids = [f"old{n}" for n in range(number, old, 4)]
            pairs = [("hub", "vault"), *((each, "hub") for each in ids)]
            await send_batch(sender, name, hosts(["hub", "vault", *ids], pairs))
        async with aclosing(watch_matches(node, parse_text(CHAIN), WatchOptions(0))) as sightings:
            first = [await anext(sightings) for _ in range(old)][-1].outcome.stats.bytes
            print(f"{old:,} old matches: {first:,} bytes at the start")
            for kind, count in (("apart", 1), ("at the hub", 3), ("as a line of a log", 1)):
                waits, sizes = [], []
                for trial in range(TRIALS):
                    coming = asyncio.ensure_future(anext(sightings))
                    await asyncio.sleep(random.uniform(0.2, 0.7))
                    a, b, c = (f"{kind} {trial} {letter}" for letter in "abc")
                    pairs = [(a, b), (b, c), (c, "hub")][: 2 + (count > 1)]
                    began = time.perf_counter()
                    if "log" in kind:
                        await send_batch(sender, names[1], hosts([a], []))
                        await asyncio.sleep(0.3)
                        began = time.perf_counter()
                        with log.open("a") as file:
                            file.write(f"{a},hub,ssh\n")
                    else:
                        await send_batch(sender, names[trial % 4], hosts([a, b, c], pairs))
                    seen = [await coming, *[await anext(sightings) for _ in range(count - 1)]]
                    waits.append(time.perf_counter() - began)
                    sizes.append(seen[0].outcome.stats.bytes)
                print(
                    f"  {kind}: median {statistics.median(waits):.2f} s, most {max(waits):.2f} s; "
                    f"median {statistics.median(sizes):,.0f} bytes, most {max(sizes):,}"
                )


def watch_on_four_peers(folder: Path, old: int) -> None:
    folder.mkdir()
    (log := folder / "log.csv").write_text("source,target,label\n")
    with ExitStack() as stack:
        first = stack.enter_context(peer("peer", folder / "0", "--follow", str(log))).address
        for number in (1, 2, 3):
            stack.enter_context(peer("peer", folder / str(number), "--join", first))
        uvloop.run(watch(first, log, old))


def erase(folder: Path, nodes: int) -> None:
    builder, ids = SegmentBuilder(), np.char.add("v", np.arange(nodes).astype(str))
    builder.add_rows(ids.tolist(), {"label": ["Host"] * nodes})
    for part in range(5):
        targets = ids[(np.arange(nodes) * 7 + part + 1) % nodes]
        builder.add_edges(ids.tolist(), targets.tolist(), {"label": ["ssh"] * nodes})
    with Store(folder / "state") as store:
        store.set_base(builder.build(), "")
        replace = partial(store.add, name="", now=0, replacing=True)
        steps: dict[str, Callable[[], object]] = {
            "replacing a row of the base": partial(replace, hosts(["v1"], [])),
            "replacing it again": partial(replace, hosts(["v1", "new"], [])),
            "replacing an edge": partial(replace, hosts([], [("v2", "v15")])),
            "deleting a node": partial(store.delete, hosts(["v3"], [])),
        }
        for title, step in steps.items():
            began = time.process_time()
            step()
            print(f"{title}: {(time.process_time() - began) * 1000:.0f} ms of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["day", "watch", "erase"])
    parser.add_argument("--lines", type=int, default=1_000_000)
    parser.add_argument("--at-a-time", type=int, default=6)
    parser.add_argument("--keep", type=float, help="seconds")
    parser.add_argument("--old", type=int, nargs="+", default=[10, 10_000])
    parser.add_argument("--nodes", type=int, default=1_000_000)
    given = parser.parse_args()
    with TemporaryDirectory() as name:
        if given.what == "day":
            uvloop.run(day(Path(name), given.lines, given.at_a_time, given.keep))
        elif given.what == "erase":
            erase(Path(name), given.nodes)
        else:
            for old in given.old:
                watch_on_four_peers(Path(name, str(old)), old)


if __name__ == "__main__":
    main()
