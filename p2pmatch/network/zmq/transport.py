"""The protocol's links on ZeroMQ, and a few threads for its long work."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import zmq

from p2pmatch.errors import NetworkError
from p2pmatch.network.directory import MAX_PEERS
from p2pmatch.network.endpoint import T
from p2pmatch.network.transport import Transport
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.dialling import DialledLink
from p2pmatch.network.zmq.keys import NetworkKey
from p2pmatch.network.zmq.listener import Listener
from p2pmatch.network.zmq.sockets import Context

_THREADS = 4
"""So that one query's long step does not hold up the others. Each is started when first needed."""
_SOCKETS_PER_LINK = 3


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
