"""Simulated peers with real state folders, and a ledger of what each was given.

The ledger is kept from what is done to the devices, and never from what the product says of them.
Data is counted in tables, each known by its number.
"""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from unittest import mock

from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.upkeep import Upkeep
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from p2pmatch.jobs.borders.store import store_of
from p2pmatch.jobs.core.host import summarise
from p2pmatch.network.operations import FORGET

_IN_MEMORY = Path("/dev/shm")


@dataclass
class Device:
    base: int | None = None
    stateful: bool = False
    transient: bool = False
    read_only: bool = False
    join: list = field(default_factory=list)
    address: str | None = None
    name: str | None = None
    """If it is not the device's."""
    folder: Path | None = None
    store: Store | None = None
    held: frozenset = frozenset()
    """What it would serve now."""
    owed: frozenset = frozenset()
    """What it ever acknowledged, and nobody removed or gave up."""
    joined: bool = True
    """False if it may not have met the network yet, or was retired."""
    swapped: bool = False
    """It lost its folder, and no operator has accepted that."""
    batches: dict = field(default_factory=dict)


class Devices:
    def __init__(self, network, segments, folder):
        self.network, self.segments = network, segments
        self.all: dict[str, Device] = {}
        self._folders = (folder / str(number) for number in count())

    def __getitem__(self, name):
        return self.all[name]

    def install(self, name, /, base=None, **traits):
        tables = frozenset([base] if base is not None and self.segments[base].node_count else [])
        self.all[name] = Device(base, held=tables, owed=tables, **traits)
        self.start(name)

    def start(self, name, *, address=None, join=None):
        """Kill it first, if it runs."""
        device = self.all[name]
        self.kill(name)
        device.address = address or device.address
        device.join = device.join if join is None else join
        shard = Shard(() if device.base is None else (self.segments[device.base],))
        if device.stateful:
            device.folder = device.folder or next(self._folders)
            device.store = Store(device.folder)
            if shard.segments and not device.store.base_stamp:
                device.store.set_base(shard.segments[0], "stamp")
            shard = device.store.shard
        self.network.add(
            name,
            shard,
            join=device.join,
            address=device.address,
            name=device.name,
            equip=lambda peer: self._equip(peer, device),
        )

    def kill(self, name, *, silently=False):
        if name in self.network.peers:
            self.network.crash(name, silently=silently)
        if store := self.all[name].store:
            store.close()

    async def stop(self, name):
        """The process ends even if this is cancelled."""
        peer = self.network.peers[name]
        self.network.thaw(name)
        try:
            await peer.node.leave()
        finally:
            if self.network.peers[name] is peer:
                self.kill(name)

    def give(self, name, table):
        """In one step with its entry in the ledger, so not by a request."""
        device, node = self.all[name], self.network.peers[name].node
        device.batches[table] = device.store.add(self.segments[table], "", node.wall_time())[0].id
        _serve(self.network.peers[name], device.store.shard)
        device.held |= {table}
        device.owed |= {table}

    def take_back(self, name, table):
        device = self.all[name]
        device.store.remove([device.batches.pop(table)])
        _serve(self.network.peers[name], device.store.shard)
        device.held -= {table}
        device.owed -= {table}

    def copy(self, name):
        """Its folder as it is now, for `swap`."""
        device = self.all[name]
        return shutil.copytree(device.folder, next(self._folders)), device.held, {**device.batches}

    def swap(self, name, copy=None):
        """Kill it, and give it that copy or an empty folder."""
        device = self.all[name]
        self.kill(name)
        blank = None, device.held & {device.base}, {}
        device.folder, device.held, device.batches = copy or blank
        device.swapped = True

    async def forget(self, name, through):
        device = self.all[name]
        device.joined = await FORGET.send(
            self.network.peers[through].node, through, name, patience=60
        )
        device.owed, device.swapped = device.held, False

    def _equip(self, peer, device):
        if not device.stateful:
            peer.node.declare(fixed=True, transient=device.transient)
            return []
        traits = {"transient": device.transient, "read_only": device.read_only}
        settings = PeerSettings("", state=device.folder, **traits)
        store_of(peer.host).keep_in(device.folder / "borders")
        return Upkeep(device.store, settings, peer.node.log).start(peer.node, partial(_serve, peer))


def _serve(peer, shard):
    peer.shard = shard
    peer.node.publish(summarise(shard))


@contextmanager
def devices_on(network, segments, seed=0):
    """The folders' random identities follow from the seed."""
    with (
        TemporaryDirectory(dir=_IN_MEMORY if _IN_MEMORY.is_dir() else None) as folder,
        mock.patch("secrets.randbits", Random(f"folders {seed}").getrandbits),
    ):
        devices = Devices(network, segments, Path(folder))
        try:
            yield devices
        finally:
            for name in devices.all:
                devices.kill(name, silently=True)
