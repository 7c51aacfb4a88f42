"""The links that others dial: one ROUTER socket, and the ZAP handler that guards it."""

import asyncio
import errno
import os
from contextlib import suppress
from typing import NamedTuple

import zmq
from zmq.utils import z85

from p2pmatch.errors import NetworkError
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.sockets import Pump, SocketOwner, link_socket

LINGER = 0.25
"""Seconds that a closing socket has to send its last frames."""
_REBIND_PAUSES = 0.002, 1.0
_DOMAIN = b"p2pmatch"
_ZAP_ENFORCE_DOMAIN = 93


class Listener:
    def __init__(self, transport: SocketOwner) -> None:
        self.transport = transport
        router = link_socket(transport.context, zmq.ROUTER)
        router.set(zmq.ROUTER_HANDOVER, 1)
        router.set(zmq.ROUTER_MANDATORY, 1)
        self._guard: Pump | None = None
        self._bound: dict[Address, str] = {}
        if transport.keys:
            # The handler is bound first and closed last: without one, CURVE admits anyone.
            guard = transport.context.socket(zmq.REP)
            guard.bind("inproc://zeromq.zap.01")
            self._guard = Pump(guard, self._authenticate)
            router.set(zmq.CURVE_SERVER, 1)
            router.set(zmq.CURVE_SECRETKEY, transport.keys[0].listener.secret)
            router.set(zmq.ZAP_DOMAIN, _DOMAIN)
            try:
                router.set(_ZAP_ENFORCE_DOMAIN, 1)
            except zmq.ZMQError as error:
                # Only builds of libzmq with its draft API have this second lock.
                if error.errno != errno.EINVAL:
                    raise
        self.pump = Pump(router, self._take)

    def bind(self, address: Address) -> int:
        """Returns the port, which the system picks if it was 0."""
        router = self.pump.socket
        router.set(zmq.IPV6, ":" in address.host)
        try:
            router.bind(f"tcp://{address}")
        except zmq.ZMQError as error:
            reasons = {
                errno.EADDRINUSE: "that port is in use",
                errno.EADDRNOTAVAIL: "this device has no such address; see --advertise",
            }
            reason = reasons.get(error.errno or 0) or os.strerror(error.errno or 0)
            raise NetworkError(f"cannot listen on {address}: {reason}") from error
        self.pump.look_soon()
        endpoint = router.get_string(zmq.LAST_ENDPOINT)
        port = int(endpoint.rpartition(":")[2])
        self._bound[address._replace(port=port)] = endpoint
        return port

    async def change_key(self) -> None:
        """Listen under the transport's first key. This ends every connection that was accepted."""
        router, bound, self._bound = self.pump.socket, self._bound, {}
        router.set(zmq.CURVE_SECRETKEY, self.transport.keys[0].listener.secret)
        for endpoint in bound.values():
            router.unbind(endpoint)
        pause, longest = _REBIND_PAUSES
        for address in bound:
            # ZeroMQ frees the port on its own thread, and does not say when.
            while address not in self._bound:
                await asyncio.sleep(pause)
                with suppress(NetworkError):
                    self.bind(address)
                pause = min(2 * pause, longest)

    def close(self) -> None:
        self.pump.close(LINGER)
        if self._guard:
            self._guard.close()

    def _take(self, parts: list[bytes]) -> None:
        if len(parts) == 2:
            self.transport.receiver.received(_Accepted(self, parts[0]), parts[1])

    def _authenticate(self, request: list[bytes]) -> None:
        assert self._guard
        version, number, domain, _, _, mechanism, *credentials = request
        key = self.transport.keys[0]
        wanted = _DOMAIN, b"CURVE", [z85.decode(key.caller.public)]
        verdict = b"400", b"Wrong key", b""
        if (domain, mechanism, credentials) == wanted:
            verdict = b"200", b"OK", key.fingerprint.encode()
        self._guard.send(version, number, *verdict, b"")


class _Accepted(NamedTuple):
    listener: Listener
    routing_id: bytes

    def send(self, frame: bytes) -> None:
        try:
            self.listener.pump.send(self.routing_id, frame)
        except zmq.ZMQError:
            closed = self.listener.transport.receiver.closed
            failure = UnreachableError("the connection was closed")
            asyncio.get_running_loop().call_soon(closed, self, failure)

    def close(self) -> None:
        """A ROUTER cannot hang up on one caller. The caller does, once it is sent a reset."""
