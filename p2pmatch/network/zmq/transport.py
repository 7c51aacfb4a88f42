"""The protocol's links on ZeroMQ, and a few threads for its long work."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from typing import NoReturn

import zmq

from p2pmatch.errors import InputError, NetworkError
from p2pmatch.network.directory import MAX_PEERS
from p2pmatch.network.endpoint import T
from p2pmatch.network.logs import Complaints, Log
from p2pmatch.network.transport import Transport
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.dialling import DialledLink
from p2pmatch.network.zmq.interfaces import host_seen_by, own_hosts
from p2pmatch.network.zmq.keys import NetworkKey, read_key_file
from p2pmatch.network.zmq.listener import Listener
from p2pmatch.network.zmq.sockets import Context

_THREADS = 4
"""So that one query's long step does not hold up the others. Each is started when first needed."""
_SOCKETS_PER_LINK = 3
_POLL = 1.0
_GUESS_AGAIN = 30
"""Polls after which the address is guessed again, though this device has the ones that it had."""


class ZmqTransport(Transport):
    def __init__(self, keys: Sequence[NetworkKey]) -> None:
        self.keys = tuple(keys)
        self.encrypted = bool(keys)
        # A context has one ZAP handler, so peers in one process cannot share one.
        self.context: Context = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, 2 * _SOCKETS_PER_LINK * MAX_PEERS)
        self.dialled: set[DialledLink] = set()
        self._listener: Listener | None = None
        self._threads = ThreadPoolExecutor(_THREADS, "p2pmatch-compute")

    def listen(self, places: Sequence[Address]) -> int:
        """Listen on the numeric forms of one address. Returns the port."""
        self._listener = Listener(self)
        port, failures = places[0].port, []
        for place in places:
            try:
                port = self._listener.bind(place._replace(port=port))
            except NetworkError as error:
                # A host name may also stand for an IPv6 address on a device that has none.
                failures.append(error)
                if len(failures) == len(places) or "in use" in str(error):
                    raise
        return port

    async def change_keys(self, keys: Sequence[NetworkKey]) -> None:
        """No link outlasts the key that it was opened under. Sessions go on over new links."""
        before, self.keys = self.keys, tuple(keys)
        if set(before) - set(keys):
            for link in list(self.dialled):
                link.close_unless_under(keys)
        if self._listener and before[0] != keys[0]:
            await self._listener.change_key()

    def dial(self, address: str) -> DialledLink:
        return DialledLink(self, address, self.dialled)

    async def compute(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)

    async def close(self) -> None:
        """Returns once the last frames are out and the port is free."""
        for link in list(self.dialled):
            link.close()
        if self._listener:
            self._listener.close()
        self._threads.shutdown(wait=False, cancel_futures=True)
        await asyncio.to_thread(self.context.term)


async def follow_key_file(path: Path, transport: ZmqTransport, log: Log) -> NoReturn:
    """Keep the transport under the file's keys. A missing or half-copied file changes nothing."""
    complaints = Complaints(log, "still using the key as it was")
    while True:
        await asyncio.sleep(_POLL)
        try:
            # A key that came through a pipe cannot be read twice.
            keys = read_key_file(path) if path.is_file() else transport.keys
        except (InputError, OSError) as error:
            complaints.about(error)
            continue
        complaints.clear()
        if keys != transport.keys:
            await transport.change_keys(keys)
            log.info("changed keys", keys=" ".join(key.fingerprint for key in keys))


class Binding:
    """Where a peer listens, and the address that it gives to others."""

    def __init__(
        self, listen: str, advertise: str | None, seeds: Sequence[Address], *, may_expose: bool
    ) -> None:
        self.listen = Address.parse(listen, "--listen", any_port=True)
        self._advertise = None if advertise is None else Address.parse(advertise, "--advertise")
        self._seeds, self._may_expose = seeds, may_expose
        if self.listen.is_numeric:
            self._check_exposure([self.listen])
        if self._advertise and self._advertise.is_wildcard:
            raise InputError(f"--advertise needs an address that others can dial, not {advertise}")

    @property
    def must_guess_host(self) -> bool:
        return self.listen.is_wildcard and not self._advertise

    async def advertised(self) -> Address:
        """Its port is 0 if the system is to pick one."""
        if self.must_guess_host:
            return self.listen._replace(host=await self._guess_host())
        return self._advertise or self.listen

    async def keep_guessing(self, address: Address, on_move: Callable[[str], None]) -> None:
        """Revise the guess when a lease changes, or the network comes up."""
        hosts = None
        for poll in count():
            await asyncio.sleep(_POLL)
            before, hosts = hosts, own_hosts(ipv6=self._ipv6)
            if hosts != before or not poll % _GUESS_AGAIN:
                guess = address._replace(host=await self._guess_host(address.host))
                # Without any address, the last one is the likeliest to come back.
                if guess != address and not guess.is_loopback:
                    address = guess
                    on_move(str(address))

    @property
    def _ipv6(self) -> bool:
        return ":" in self.listen.host

    async def _guess_host(self, current: str | None = None) -> str:
        if routed := await host_seen_by(self._seeds, ipv6=self._ipv6):
            return routed
        hosts = own_hosts(ipv6=self._ipv6)
        return current if current and current in hosts else next(iter(hosts), "127.0.0.1")

    async def open(self, transport: ZmqTransport) -> str:
        """Listen, and return the address to advertise."""
        places, address = await self.listen.resolve(), await self.advertised()
        self._check_exposure(places)
        port = transport.listen(places)
        self.bound = places[0]._replace(port=port)
        return str(address._replace(port=address.port or port))

    def _check_exposure(self, places: Sequence[Address]) -> None:
        if not self._may_expose and not all(place.is_loopback for place in places):
            raise InputError(
                f"listening on {self.listen} without a key would let anyone there read the data; "
                "give --key FILE (see `p2pmatch keygen`), or --insecure"
            )
