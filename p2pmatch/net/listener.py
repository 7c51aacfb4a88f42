"""The links that others dial: one ROUTER socket, and the ZAP handler that guards it."""

import asyncio
import errno
import os
from typing import TYPE_CHECKING, NamedTuple

import zmq
from zmq.utils import z85

from p2pmatch.errors import NetworkError
from p2pmatch.net.addresses import Address
from p2pmatch.net.sockets import Pump, link_socket
from p2pmatch.protocol.endpoint import UnreachableError

if TYPE_CHECKING:
    from p2pmatch.net.transport import ZmqTransport

FAREWELL = 0.25
"""Seconds that a closing socket has to send its last frames."""
_DOMAIN = b"p2pmatch"
_ZAP_ENFORCE_DOMAIN = 93


class Listener:
    def __init__(self, transport: "ZmqTransport") -> None:
        self.transport = transport
        router = link_socket(transport.context, zmq.ROUTER)
        router.set(zmq.ROUTER_HANDOVER, 1)
        router.set(zmq.ROUTER_MANDATORY, 1)
        self._guard: Pump | None = None
        if transport.keys:
            # The handler is bound first and closed last: without one, CURVE admits anyone.
            guard = transport.context.socket(zmq.REP)
            guard.bind("inproc://zeromq.zap.01")
            self._guard = Pump(guard, self._judge)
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
        return int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def close(self) -> None:
        self.pump.close(FAREWELL)
        if self._guard:
            self._guard.close()

    def _take(self, parts: list[bytes]) -> None:
        if len(parts) == 2:
            self.transport.receiver.received(_Accepted(self, parts[0]), parts[1])

    def _judge(self, request: list[bytes]) -> None:
        assert self._guard
        version, number, domain, _, _, mechanism, *credentials = request
        holders = {z85.decode(key.caller.public): key for key in self.transport.keys}
        key = holders.get(credentials[0]) if (domain, mechanism) == (_DOMAIN, b"CURVE") else None
        verdict = (b"200", b"OK", key.fingerprint.encode()) if key else (b"400", b"Wrong key", b"")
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
