"""Real `p2pmatch peer` processes with a key. A subclass says what lies between them."""

import asyncio
import signal
import sys
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from p2pmatch.device.supervisor import Child, spawn_peer
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.writer import write_folder
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.timing import LONGEST_HANDSHAKE
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import create_key_file
from p2pmatch.scenario.testbed import Testbed
from p2pmatch.sim.links import Medium


@dataclass
class PeerProcess(Child):
    data: Path
    listen: str
    address: str
    """Where the others reach it."""
    stopped: bool = False
    """By us, so its end is no failure."""


class ProcessTestbed(Testbed):
    peer_flags: Sequence[str] = ()
    """For every peer that is started from now on."""
    key_file: Path
    peers: dict[str, PeerProcess]

    async def _open(self) -> None:
        if sys.platform != "linux":
            raise InputError("real peer processes need Linux; use the simulator")
        self.medium = Medium(Random(self.seed), self._conditions)
        self.peers = {}
        self._folder = Path(self._cleanup.enter_context(TemporaryDirectory(prefix="p2pmatch-")))
        self.key_file = self._folder / "network.key"
        create_key_file(self.key_file)
        self._logs: list[asyncio.Task[None]] = []
        await self._open_links()
        self._cleanup.push_async_callback(self._stop_all)

    @abstractmethod
    async def _open_links(self) -> None: ...

    @abstractmethod
    async def _place(self, name: str) -> tuple[str, str]:
        """A new address for a peer to listen on, and the one that leads there."""

    def _enter(self, name: str) -> None:
        """Runs in a peer's new process, before its program starts."""

    @property
    def names(self) -> list[str]:
        return list(self.peers)

    @property
    def running(self) -> list[str]:
        return [name for name, peer in self.peers.items() if peer.process.returncode is None]

    def settled(self) -> bool:
        for name, peer in self.peers.items():
            if peer.process.returncode is not None and not peer.stopped:
                raise NetworkError(f"the peer {name} exited: {peer.last_words}")
        running = self.running
        return all(self.peers[name].alive.issuperset(running) for name in running)

    async def add(self, name: str, shard: Shard | Path, join: Sequence[str] | None = None) -> None:
        """The data may also be a path, which the peer then reads itself."""
        data = shard if isinstance(shard, Path) else self._folder / f"shard-{len(self.peers)}"
        if isinstance(shard, Shard):
            await asyncio.to_thread(write_folder, shard.merged, data)
        await self._launch(name, data, await self._place(name), join)

    def originator(
        self, join: Sequence[str] | None = None
    ) -> AbstractAsyncContextManager[Endpoint]:
        seeds = [self.peers[name].address for name in self._entrances(join)]
        return connect(seeds, key_file=self.key_file, timeout=LONGEST_HANDSHAKE)

    async def crash(self, name: str) -> None:
        await self._stop(name, signal.SIGKILL)

    async def leave(self, name: str) -> None:
        self.thaw(name)
        await self._stop(name, signal.SIGTERM)

    async def restart(self, name: str, *, new_address: bool = False) -> None:
        await self.crash(name)
        old = self.peers[name]
        place = await self._place(name) if new_address else (old.listen, old.address)
        await self._launch(name, old.data, place, None)

    def freeze(self, name: str) -> None:
        self.peers[name].signal(signal.SIGSTOP)

    def thaw(self, name: str) -> None:
        self.peers[name].signal(signal.SIGCONT)

    async def _launch(
        self, name: str, data: Path, place: tuple[str, str], join: Sequence[str] | None
    ) -> None:
        flags = [f"--name={name}", f"--data={data}", f"--key={self.key_file}"]
        flags += [f"--listen={place[0]}", f"--advertise={place[1]}"]
        flags += [f"--join={self.peers[seed].address}" for seed in self._seeds(join)]
        process = await spawn_peer([*flags, *self.peer_flags], lambda: self._enter(name))
        self.peers[name] = PeerProcess(process, data, *place)
        self._logs.append(asyncio.create_task(self.peers[name].follow_log()))

    async def _stop(self, name: str, number: int) -> None:
        peer = self.peers[name]
        peer.stopped = True
        peer.signal(number)
        await peer.process.wait()

    async def _stop_all(self) -> None:
        await asyncio.gather(*map(self.crash, self.peers), *self._logs)
