"""A peer that runs inside any asyncio program."""

import asyncio
import socket
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from random import Random
from typing import Any, NoReturn

import structlog

from p2pmatch.device.batch_service import refuse_batches
from p2pmatch.device.checks import serve_checks
from p2pmatch.device.metrics import MetricsServer
from p2pmatch.device.upkeep import Upkeep
from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.hosting import start_host
from p2pmatch.jobs.borders.store import store_of
from p2pmatch.jobs.core.host import JobHost, summarise
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.network.directory import check_name
from p2pmatch.network.logs import Log
from p2pmatch.network.node import PeerNode
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.beacons import Beacons, open_beacon_socket
from p2pmatch.network.zmq.keys import is_private, read_key_file
from p2pmatch.network.zmq.transport import Binding, ZmqTransport, follow_key_file


class Peer:
    """Serves a shard to a network from `async with` until the block ends, then leaves cleanly.

        async with Peer(shard, "127.0.0.1:7001", join=["127.0.0.1:7000"]) as peer:
            await peer.serve_forever()

    Port 0 picks a free port; `address` then tells which. The name defaults to the address.
    Listening beyond loopback needs `key_file`, or `insecure` to do without.
    """

    endpoint: PeerNode
    """Once started. Jobs can be run through it, as through an originator's."""
    host: JobHost
    upkeep: Upkeep | None = None
    """Set by `prepare_peer` if there is a state folder, which then decides the shard."""
    duty: Callable[[], Coroutine[Any, Any, None]] | None = None
    """Otherwise it may set this, which runs in the background."""

    def __init__(
        self,
        shard: Shard,
        listen: str,
        *,
        name: str | None = None,
        join: Sequence[str] = (),
        advertise: str | None = None,
        key_file: Path | None = None,
        insecure: bool = False,
        limits: JobLimits | None = None,
        metrics: str | None = None,
        transient: bool = False,
        lan: bool = False,
        log: Log | None = None,
    ) -> None:
        self._shard, self._limits, self._transient = shard, limits, transient
        self.warnings: dict[str, str] = {}
        """By subject. Every result that this peer has a part in repeats them."""
        self._metrics = MetricsServer(lambda: self.host)
        self._metrics_at = Address.parse(metrics, "--metrics", any_port=True) if metrics else None
        self._seeds = list(dict.fromkeys(map(Address.parse, join)))
        self._name = None if name is None else check_name(name)
        self._keys = read_key_file(key_file)
        self._key_file = key_file
        may_expose = insecure or bool(self._keys)
        self._binding = Binding(listen, advertise, self._seeds, may_expose=may_expose)
        self._lan = lan
        if lan and not self._keys:
            raise InputError("--lan needs --key FILE, by which the peers know each other")
        if lan and self._binding.listen.is_loopback:
            raise InputError("--lan needs an address on the LAN; try --listen 0.0.0.0:7000")
        self._log: Log = log or structlog.get_logger()
        self._transport: ZmqTransport | None = None
        if key_file and not is_private(key_file):
            self._log.warning("others can read the key; chmod 600 it", file=str(key_file))

    @property
    def name(self) -> str:
        return self.endpoint.name

    @property
    def address(self) -> str:
        """Where others reach this peer."""
        return self.endpoint.address

    @property
    def shard(self) -> Shard:
        """Set it to serve other data. Jobs that are running keep the shard they began with."""
        return self._shard

    @shard.setter
    def shard(self, shard: Shard) -> None:
        self._shard = shard
        if self._transport:
            self.endpoint.publish(summarise(shard))

    async def __aenter__(self) -> "Peer":
        transport = ZmqTransport(self._keys)
        try:
            address = await self._binding.open(transport)
            if self._metrics_at:
                self._log.info("metrics", address=str(await self._metrics.listen(self._metrics_at)))
            self._start(transport, address)
        except BaseException:
            self._metrics.close()
            await transport.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        assert self._transport
        transport, self._transport = self._transport, None
        try:
            await self.endpoint.leave()
            if self.upkeep:
                await self.upkeep.stop()
        finally:
            self._metrics.close()
            self.host.close()
            await transport.close()
        self._log.info("stopped", name=self.name)

    async def serve_forever(self) -> NoReturn:
        """Raises `NetworkError` if the name turns out to be taken, or the key to be wrong."""
        raise await asyncio.shield(self.endpoint.failure)

    def _default_name(self, address: str) -> str:
        """A name must outlast a guessed address, or each new lease would leave a peer missing."""
        if not self._binding.must_guess_host:
            return address
        guess = Address.parse(address)
        # Every device that starts before its network would otherwise be called 127.0.0.1.
        name = str(guess._replace(host=socket.gethostname())) if guess.is_loopback else address
        return self.upkeep.first_name(name) if self.upkeep else name

    def _move(self, address: str) -> None:
        self._log.info("this device has a new address", address=address)
        self.endpoint.move_to(address)

    def _start(self, transport: ZmqTransport, address: str) -> None:
        beacon_socket = open_beacon_socket() if self._lan else None
        name = self._name or self._default_name(address)
        self.endpoint = PeerNode(name, address, transport, Random(), self._log)
        self.host = start_host(self.endpoint, lambda: self._shard, self._limits)
        self.host.warnings = self.warnings
        if self.duty:
            self.endpoint.tasks.start(self.duty())
        # Loaded now, so that the first query does not wait for it on every peer.
        self.host.worker_class("match")
        summary = summarise(self._shard)
        remembered = []
        if self.upkeep:
            store_of(self.host).keep_in(self.upkeep.folder / "borders")
            remembered = self.upkeep.start(self.endpoint, lambda new: setattr(self, "shard", new))
        else:
            self.endpoint.declare(fixed=True, transient=self._transient)
            refuse_batches(self.endpoint)
        serve_checks(self.endpoint, transport)
        self.endpoint.publish(summary)
        self.endpoint.start([str(seed) for seed in self._seeds], remembered)
        self._transport = transport
        if self._key_file:
            self.endpoint.tasks.start(follow_key_file(self._key_file, transport, self._log))
        if beacon_socket:
            beacons = Beacons(self.endpoint, transport, self._binding.bound)
            self.endpoint.tasks.start(beacons.run(beacon_socket))
        if self._binding.must_guess_host:
            self.endpoint.tasks.start(
                self._binding.keep_guessing(Address.parse(address), self._move)
            )
            self._log.warning("guessed the address to advertise; see --advertise", address=address)
        self._log.info(
            "serving",
            name=self.name,
            address=address,
            nodes=summary["nodes"],
            edges=summary["edges"],
            key=self._keys[0].fingerprint if self._keys else None,
        )
