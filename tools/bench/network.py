"""Measures the network layer: `python -m tools.bench.network`.

Bytes and times of gossip come from the simulator, which counts frames as CURVE sockets do.
CPU time and throughput come from two keyed endpoints on loopback, both in this process.
"""

import asyncio
import tempfile
import time
from pathlib import Path
from random import Random
from typing import Any

import uvloop

from p2pmatch.device.peer import Peer
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.network.endpoint import Meter
from p2pmatch.network.logs import EventLog
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import create_key_file
from p2pmatch.sim import ORIGINATOR, PROFILES, Conditions, Network, simulate

PAIRS = 5000


async def echo(body: Any) -> Any:
    return body


def now() -> float:
    return asyncio.get_running_loop().time()


def shards(count: int) -> list[Shard]:
    made = []
    for number in range(count):
        builder = SegmentBuilder()
        builder.add_rows([f"{number}a", f"{number}b"], {"label": ["Person", "Company"]})
        made.append(Shard((builder.build(),)))
    return made


async def gossip(count: int, loss: float, idle: float) -> None:
    async with Network(1, Conditions(latency=0.05, loss=loss)) as network:
        await network.start(shards(count))
        converged = now()
        await asyncio.sleep(10)
        start_up = sum(network.bytes.values())
        network.bytes.clear()
        await asyncio.sleep(idle)
        rate = sum(network.bytes.values()) / idle / count
        deaths = sum(event["event"] == "peer is dead" for event in network.events)
        print(
            f"{count} peers, {loss:.0%} loss: one directory after {converged:.1f} s; "
            f"{start_up / 1000:.0f} kB in all until 10 s later; then {rate:.0f} B/s a peer "
            f"for {idle:.0f} s, with {deaths} reports of a death"
        )


async def faults(profile: str) -> None:
    async with Network(1, PROFILES[profile]) as network:
        await network.start(shards(8))
        network.peers["p3"].node.serve("ask", echo)
        await asyncio.sleep(60)
        origin = await network.originator()
        await origin.request("p3", "ask", None, patience=15)
        await asyncio.sleep(30)
        network.cut(ORIGINATOR, "p3")
        began = now()
        await origin.request("p3", "ask", None, patience=15)
        relayed, began = now() - began, now()
        network.crash("p5", silently=True)
        while network.peers["p0"].node.members()[5].state != "dead":
            await asyncio.sleep(0.1)
        print(
            f"{profile}: relayed after {relayed:.1f} s; a death known after {now() - began:.0f} s"
        )


async def loopback(key_file: Path) -> None:
    peer = Peer(Shard(), "127.0.0.1:0", name="p", key_file=key_file, log=EventLog())
    async with peer, connect([peer.address], key_file=key_file) as origin:
        peer.endpoint.serve("ask", echo)
        meter, began = Meter(), time.process_time()
        for _ in range(PAIRS):
            await origin.request("p", "ask", None, patience=15, meter=meter)
        cpu = (time.process_time() - began) / PAIRS
        print(
            f"an empty pair: {meter.bytes / PAIRS:.0f} B, {cpu * 1000:.2f} ms of CPU at both ends"
        )
        large, began = Random(0).randbytes(64 << 20), time.perf_counter()
        await origin.request("p", "ask", large, patience=15)
        print(f"64 MiB there and back: {time.perf_counter() - began:.1f} s")


def main() -> None:
    for count, loss, idle in ((8, 0.0, 600), (200, 0.0, 60), (8, 0.1, 3600), (200, 0.1, 60)):
        simulate(gossip(count, loss, idle))
    for profile in PROFILES:
        simulate(faults(profile))
    with tempfile.TemporaryDirectory() as folder:
        create_key_file(Path(folder, "key"))
        uvloop.run(loopback(Path(folder, "key")))


if __name__ == "__main__":
    main()
