"""The simulator as a testbed. Run it under `sim.simulate`."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from itertools import count

from p2pmatch.graph.shard import Shard
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.scenario.testbed import Testbed
from p2pmatch.sim import Network


class SimulatedTestbed(Testbed):
    backend = "simulator"

    async def _open(self) -> None:
        network = Network(self.seed, self._conditions)
        self.medium = self._network = await self._cleanup.enter_async_context(network)
        self._ports = count(2)

    @property
    def names(self) -> list[str]:
        return list(self._network.peers)

    @property
    def running(self) -> list[str]:
        return self._network.running

    def settled(self) -> bool:
        return self._network.settled()

    async def add(self, name: str, shard: Shard, join: Sequence[str] | None = None) -> None:
        self._network.add(name, shard, join=self._seeds(join))

    @asynccontextmanager
    async def originator(self, join: Sequence[str] | None = None) -> AsyncIterator[Endpoint]:
        node = await self._network.originator(self._entrances(join))
        try:
            yield node
        finally:
            node.close()

    async def crash(self, name: str) -> None:
        if name in self.running:
            self._network.crash(name)

    async def leave(self, name: str) -> None:
        if name in self.running:
            await self._network.leave(name)

    async def restart(self, name: str, *, new_address: bool = False) -> None:
        await self.crash(name)
        old = self._network.peers[name]
        address = f"{name}:{next(self._ports)}" if new_address else old.node.address
        self._network.add(name, old.shard, join=self._seeds(None), address=address)

    def freeze(self, name: str) -> None:
        self._network.freeze(name)

    def thaw(self, name: str) -> None:
        self._network.thaw(name)
