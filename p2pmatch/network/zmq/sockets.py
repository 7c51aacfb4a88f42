"""ZeroMQ sockets on an asyncio loop, with the settings that bad links need."""

import asyncio
from collections.abc import Callable
from typing import Protocol, TypeAlias

import zmq

from p2pmatch.network.timing import LONGEST_HANDSHAKE
from p2pmatch.network.transport import Receiver
from p2pmatch.network.wire import MAX_FRAME, SPAN
from p2pmatch.network.zmq.keys import NetworkKey

Context: TypeAlias = zmq.Context[zmq.Socket[bytes]]
Socket: TypeAlias = zmq.Socket[bytes]

# ZMTP heartbeats stay off: with a full queue they abort the process (libzmq issue 3937).
_OPTIONS = {
    zmq.IPV6: 1,
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: MAX_FRAME + 64,
    zmq.SNDHWM: 2 * SPAN,
    zmq.RCVHWM: SPAN // 2,
    zmq.SNDBUF: 128 << 10,
    zmq.HANDSHAKE_IVL: int(LONGEST_HANDSHAKE * 1000),
    zmq.TCP_MAXRT: 60_000,
    # Frees the connection of a device that vanished while nothing was being sent.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 600,
}
_READS_PER_TURN = 32
_READABLE, _EVENTS, _NOW = int(zmq.POLLIN), zmq.EVENTS, int(zmq.DONTWAIT)


class SocketOwner(Protocol):
    """What a listener or a dialled link sees of its transport."""

    context: Context
    keys: tuple[NetworkKey, ...]
    receiver: Receiver


def link_socket(context: Context, kind: int) -> Socket:
    socket = context.socket(kind)
    for option, value in _OPTIONS.items():
        socket.set(option, value)
    return socket


class Pump:
    """Hands each message of a socket to a function, a few at a time so that others get a turn.

    The socket's descriptor signals only a change, and any use of the socket can swallow that
    signal. So every send is followed by a look for input.
    """

    def __init__(self, socket: Socket, take: Callable[[list[bytes]], None]) -> None:
        self.socket, self._take = socket, take
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._looking = False
        self._loop.add_reader(self._descriptor, self.drain)
        self.look_soon()

    def send(self, *parts: bytes) -> None:
        """A message that finds its queue full is dropped, as a link may."""
        self.look_soon()
        try:
            for part in parts[:-1]:
                self.socket.send(part, _NOW | zmq.SNDMORE)
            self.socket.send(parts[-1], _NOW)
        except zmq.Again:
            return

    def look_soon(self) -> None:
        if not self._looking:
            self._looking = True
            self._loop.call_soon(self.drain)

    def drain(self) -> None:
        self._looking = False
        for _ in range(_READS_PER_TURN):
            if self.socket.closed or not self.socket.get(_EVENTS) & _READABLE:  # type: ignore[operator]
                return
            try:
                self._take(self.socket.recv_multipart(_NOW))
            except BaseException:
                self.look_soon()
                raise
        self.look_soon()

    def close(self, linger: float = 0) -> None:
        if not self.socket.closed:
            self._loop.remove_reader(self._descriptor)
            self.socket.close(int(linger * 1000))
