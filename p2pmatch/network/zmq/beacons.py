"""Finding the holders of one key on a LAN, by UDP broadcast over IPv4.

A beacon is a random nonce, a port, and a keyed hash of both and of the sender's IP address. Without
the key it says only that something listens on that port. It cannot be linked to another beacon, nor
replayed from another address. Whoever can check it dials the sender, under the key as always.
"""

import asyncio
import hmac
import secrets
import socket
from collections.abc import Sequence
from contextlib import suppress
from hashlib import blake2b
from itertools import count

from p2pmatch.errors import NetworkError
from p2pmatch.network.node import PeerNode
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.interfaces import own_hosts
from p2pmatch.network.zmq.keys import NetworkKey
from p2pmatch.network.zmq.transport import ZmqTransport

PORT = 47470
_NONCE, _HEAD, _HASH = 16, 18, 16
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 5.0


def make_beacon(key: NetworkKey, sender: Address) -> bytes:
    head = secrets.token_bytes(_NONCE) + sender.port.to_bytes(2)
    return head + _sign(key, head, sender.host)


def read_beacon(keys: Sequence[NetworkKey], beacon: bytes, host: str) -> Address | None:
    """Where its sender listens, if it holds one of these keys."""
    head, signature = beacon[:_HEAD], beacon[_HEAD:]
    if any(hmac.compare_digest(signature, _sign(key, head, host)) for key in keys):
        return Address(host, int.from_bytes(head[_NONCE:]))
    return None


def _sign(key: NetworkKey, head: bytes, host: str) -> bytes:
    signed = head + host.encode()
    return blake2b(signed, key=key.secret, person=b"beacon 1", digest_size=_HASH).digest()


def open_beacon_socket() -> socket.socket:
    listener = socket.socket(type=socket.SOCK_DGRAM)
    try:
        # Every peer on this device hears each beacon.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", PORT))
    except OSError as error:
        listener.close()
        raise NetworkError(f"--lan cannot listen on UDP port {PORT}: {error.strerror}") from error
    listener.setblocking(False)
    return listener


class Beacons:
    """Dials a sender only if no live peer is known to be there, and one dial at a time for each."""

    def __init__(self, node: PeerNode, transport: ZmqTransport, listen: Address) -> None:
        self._node, self._transport, self._listen = node, transport, listen
        self._met: dict[Address, str] = {}
        """Who answered at each address. Empty while it is being dialled."""

    async def run(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(listener, self._hear, listener)
        try:
            for number in count(1):
                self._announce()
                await asyncio.sleep(min(number * _FIRST_PAUSE, _LONGEST_PAUSE))
        finally:
            loop.remove_reader(listener)
            listener.close()

    def _announce(self) -> None:
        for host in own_hosts(ipv6=False) if self._listen.is_wildcard else [self._listen.host]:
            beacon = make_beacon(self._transport.keys[0], self._listen._replace(host=host))
            with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                sender.bind((host, 0))  # This picks the interface.
                sender.sendto(beacon, ("<broadcast>", PORT))

    def _hear(self, listener: socket.socket) -> None:
        try:
            beacon, (host, _) = listener.recvfrom(_HEAD + _HASH + 1)
        except OSError:
            return
        sender = read_beacon(self._transport.keys, beacon, host)
        if sender is None or self._met.get(sender) == "":
            return
        living = (member for member in self._node.members() if member.state == "alive")
        if not any(m.address == str(sender) or m.name == self._met.get(sender) for m in living):
            self._met[sender] = ""
            self._node.tasks.start(self._meet(sender))

    async def _meet(self, sender: Address) -> None:
        try:
            self._met[sender] = await self._node.meet(str(sender))
        except NetworkError:
            del self._met[sender]
