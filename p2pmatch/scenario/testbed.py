"""A fleet on links that can change while it runs: what all backends offer, and the simulator."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from itertools import count
from typing import Any, ClassVar, Self

from p2pmatch.errors import NetworkError
from p2pmatch.graph.shard import Shard
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.sim import Network
from p2pmatch.sim.links import Conditions, Medium

_SETTLE_SECONDS = 300.0
_USUAL_SEEDS = 3


class Testbed(ABC):
    """Use with `async with`, whose end stops every peer.

    A link is named by its two devices: a peer's name, `ORIGINATOR`, or None for every device.
    """

    __test__ = False
    backend: ClassVar[str]
    medium: Medium

    def __init__(self, seed: int = 0, conditions: Conditions | None = None) -> None:
        self.seed, self._conditions = seed, conditions or Conditions()
        self._cleanup = AsyncExitStack()

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except BaseException:
            await self._cleanup.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._cleanup.aclose()

    @property
    def bytes(self) -> Counter[tuple[str, str]]:
        """Sent so far from one device to another, whether or not they arrived."""
        return self.medium.bytes

    async def start(self, shards: Mapping[str, Shard]) -> None:
        for name, shard in shards.items():
            await self.add(name, shard)
        await self.settle()

    async def settle(self, timeout: float = _SETTLE_SECONDS) -> None:
        """Wait until every running peer lists every other as alive."""
        try:
            async with asyncio.timeout(timeout):
                while not self.settled():
                    await asyncio.sleep(0.1)
        except TimeoutError:
            raise NetworkError(f"the peers did not all find each other in {timeout:g} s") from None

    def shape(
        self, a: str | None = None, b: str | None = None, *, one_way: bool = False, **changes: Any
    ) -> None:
        """Change fields of `Conditions`."""
        self.medium.shape(a, b, one_way=one_way, **changes)

    def cut(self, a: str | None, b: str | None = None, *, one_way: bool = False) -> None:
        self.shape(a, b, one_way=one_way, cut=True)

    def heal(self, a: str | None = None, b: str | None = None, *, one_way: bool = False) -> None:
        self.shape(a, b, one_way=one_way, cut=False)

    def limit_device(self, name: str, bandwidth: float | None) -> None:
        """Make all of a device's links share this many bits a second, each way."""
        self.medium.limit_device(name, bandwidth)

    def _seeds(self, join: Sequence[str] | None) -> Sequence[str]:
        return self.running[:_USUAL_SEEDS] if join is None else join

    def _entrances(self, join: Sequence[str] | None) -> Sequence[str]:
        if seeds := [name for name in self._seeds(join) if name in self.names]:
            return seeds
        raise NetworkError("there is no peer to join through")

    @abstractmethod
    async def _open(self) -> None:
        """Set `medium`, and put whatever must be undone on `_cleanup`."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Every peer, in the order that they were added."""

    @property
    @abstractmethod
    def running(self) -> list[str]:
        """Those that are up, frozen or not."""

    @abstractmethod
    def settled(self) -> bool: ...

    @abstractmethod
    async def add(self, name: str, shard: Shard, join: Sequence[str] | None = None) -> None:
        """Start a peer. It joins through the peers named, by default the first few that run."""

    @abstractmethod
    def originator(
        self, join: Sequence[str] | None = None
    ) -> AbstractAsyncContextManager[Endpoint]:
        """An endpoint that has joined through the peers named, by default as in `add`."""

    @abstractmethod
    async def crash(self, name: str) -> None:
        """As SIGKILL does."""

    @abstractmethod
    async def leave(self, name: str) -> None:
        """As SIGTERM does."""

    @abstractmethod
    async def restart(self, name: str, *, new_address: bool = False) -> None:
        """Crash a peer if it runs, and start it again with the same data."""

    @abstractmethod
    def freeze(self, name: str) -> None:
        """As SIGSTOP does."""

    @abstractmethod
    def thaw(self, name: str) -> None: ...


class SimulatedTestbed(Testbed):
    """Run it under `sim.simulate`."""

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
