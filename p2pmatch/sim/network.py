"""A seeded network of peers in virtual time, running the code that devices run.

>>> async def main():
...     async with Network(seed=1) as network:
...         await network.start([Shard(), Shard()])
...         return [member.name for member in (await network.originator()).members()]
>>> simulate(main())
['p0', 'p1']
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

from p2pmatch.graph.shard import Shard
from p2pmatch.hosting import start_host
from p2pmatch.jobs.core.host import JobHost, summarise
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.network.endpoint import Endpoint, T
from p2pmatch.network.logs import EventLog
from p2pmatch.network.node import Node, PassingNode, PeerNode
from p2pmatch.network.timing import LONGEST_HANDSHAKE
from p2pmatch.sim.links import Conditions, Medium
from p2pmatch.sim.loop import Process, simulate
from p2pmatch.sim.transport import SimTransport

ORIGINATOR = "originator"


@dataclass
class SimPeer:
    node: PeerNode
    host: JobHost
    shard: Shard
    """Replace it to give the peer new data."""
    seeds: Sequence[str]


class Network(Medium):
    """Links are named by their devices: a peer's name, or `ORIGINATOR`."""

    def __init__(self, seed: int = 0, conditions: Conditions | None = None) -> None:
        super().__init__(Random(f"medium {seed}"), conditions or Conditions())
        self.peers: dict[str, SimPeer] = {}
        """By device, those that are down too."""
        self.events: list[dict[str, Any]] = []
        """All that the nodes logged, each with its `time`, `device`, `level` and `event`."""
        self._seeds = Random(f"nodes {seed}")
        self._listeners: dict[str, SimTransport] = {}
        self._devices: dict[str, tuple[Node, SimTransport]] = {}
        self._originators: list[PassingNode] = []

    async def __aenter__(self) -> "Network":
        return self

    async def __aexit__(self, *_: object) -> None:
        for device in self._devices:
            self.crash(device, silently=True)
        for node in self._originators:
            node.close()

    @property
    def running(self) -> list[str]:
        """The peers that are up, frozen or not."""
        return [
            device
            for device, peer in self.peers.items()
            if self._devices[device][1].up and not peer.node.failure.done()
        ]

    async def start(self, shards: Sequence[Shard] | Mapping[str, Shard]) -> None:
        """Add peers, called p0, p1 and so on unless named, and wait until all know each other."""
        if not isinstance(shards, Mapping):
            shards = {f"p{number}": shard for number, shard in enumerate(shards)}
        for name, shard in shards.items():
            self.add(name, shard)
        await self.settle()

    def add(
        self,
        device: str,
        shard: Shard | None = None,
        *,
        join: Iterable[str] | None = None,
        address: str | None = None,
        name: str | None = None,
        limits: JobLimits | None = None,
        equip: Callable[[SimPeer], Sequence[str]] | None = None,
    ) -> SimPeer:
        """Start a peer, which joins through the first one unless `join` lists other devices.

        Its shard counts as fixed, unless `equip` declares otherwise. That runs before the peer
        starts, and returns the addresses that it remembers.
        """
        address = address or f"{device}:1"
        seeds = [self._address(seed) for seed in (list(self.peers)[:1] if join is None else join)]
        transport = self._listeners[address] = self._transport(device)

        def boot() -> SimPeer:
            node = PeerNode(name or device, address, transport, *self._equip(device))
            peer = SimPeer(
                node, start_host(node, lambda: peer.shard, limits), shard or Shard(), seeds
            )
            node.declare(fixed=True, transient=False)
            remembered = equip(peer) if equip else ()
            node.publish(summarise(peer.shard))
            node.start(seeds, remembered)
            return peer

        self.peers[device] = transport.process.context.run(boot)
        self._devices[device] = self.peers[device].node, transport
        return self.peers[device]

    async def originator(
        self, join: Iterable[str] | None = None, device: str = ORIGINATOR
    ) -> PassingNode:
        """A passing endpoint that has the directory, from the first running peer by default."""
        transport = self._transport(device)
        node = PassingNode(transport, *self._equip(device))
        self._originators.append(node)
        self._devices[device] = node, transport
        seeds = self.running[:1] if join is None else join
        await node.join(list(map(self._address, seeds)), LONGEST_HANDSHAKE)
        return node

    async def settle(self, timeout: float = 600) -> None:
        """Wait until the running peers have one directory, in which they are all alive."""
        async with asyncio.timeout(timeout):
            while not self.settled():
                await asyncio.sleep(0.1)

    def settled(self) -> bool:
        nodes = [self.peers[device].node for device in self.running]
        return len({node.directory.digest for node in nodes}) <= 1

    def cut(self, a: str | None, b: str | None = None, *, one_way: bool = False) -> None:
        self.shape(a, b, one_way=one_way, cut=True)

    def heal(self, a: str | None = None, b: str | None = None) -> None:
        self.shape(a, b, cut=False)

    def partition(self, side: Iterable[str], other: Sequence[str], one_way: bool = False) -> None:
        for a in side:
            for b in other:
                self.cut(a, b, one_way=one_way)

    def crash(self, device: str, *, silently: bool = False) -> None:
        """Kill a peer or an originator: like SIGKILL, or if `silently`, like a loss of power."""
        node, transport = self._devices[device]
        transport.shut_down(silently=silently)
        transport.process.thaw()
        node.close()
        if device in self.peers:
            self.peers[device].host.close()
        for task in list(transport.process.tasks):
            task.cancel()

    async def leave(self, device: str) -> None:
        self.thaw(device)
        await self.peers[device].node.leave()
        self.crash(device)

    def freeze(self, device: str) -> None:
        """Stop a device as SIGSTOP would: its timers and the frames sent to it wait."""
        self._devices[device][1].process.frozen = True

    def thaw(self, device: str) -> None:
        self._devices[device][1].process.thaw()

    def restart(
        self, device: str, shard: Shard | None = None, *, address: str | None = None
    ) -> SimPeer:
        """Crash a peer if it runs, and start it with no memory and the seeds that it had."""
        old = self.peers[device]
        self.crash(device)
        self._devices[device][1].powered = True
        # A first peer that moves has to be told where the others are.
        join = [other for other in self.running if address and not old.seeds][:1]
        return self.add(
            device,
            shard or old.shard,
            join=[*old.seeds, *join],
            address=address or old.node.address,
            name=old.node.name,
            limits=old.host.limits,
        )

    def _address(self, device: str) -> str:
        if device in self.peers:
            return self.peers[device].node.address
        return device if ":" in device else f"{device}:1"

    def _transport(self, device: str) -> SimTransport:
        return SimTransport(device, self, self._listeners, Process())

    def _equip(self, device: str) -> tuple[Random, EventLog]:
        def note(level: str, event: str, fields: dict[str, Any]) -> None:
            entry = {"time": self._clock(), "device": device, "level": level, "event": event}
            self.events.append(entry | fields)

        return Random(self._seeds.getrandbits(64)), EventLog(note)


def run_on(
    shards: Sequence[Shard] | Mapping[str, Shard],
    job: Callable[[Endpoint], Awaitable[T]],
    *,
    seed: int = 0,
    conditions: Conditions | None = None,
) -> T:
    """Start a peer for each shard, and return what `job` makes of an originator's endpoint."""

    async def main() -> T:
        async with Network(seed, conditions) as network:
            await network.start(shards)
            return await job(await network.originator())

    return simulate(main())
