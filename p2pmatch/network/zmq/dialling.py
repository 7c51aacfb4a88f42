"""A link that we dial: one DEALER socket that never reconnects, and why it would not open."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from itertools import count

import zmq
from zmq.utils.monitor import parse_monitor_message

from p2pmatch.errors import InputError
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.transport import RejectedError
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.keys import NetworkKey
from p2pmatch.network.zmq.listener import LINGER
from p2pmatch.network.zmq.sockets import Pump, SocketOwner, link_socket

CONNECT_SECONDS = 8
_REFUSAL_SECONDS = 2.5
_KEY_TRIES = 3
"""A wrong key and a broken link both end a handshake without a word, so one try proves nothing."""
_ZMTP_GREETING = b"\xff" + bytes(8) + b"\x7f\x03"
_ENDINGS = (
    zmq.EVENT_CLOSED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_monitors = count()


class DialledLink:
    def __init__(self, transport: SocketOwner, address: str, live: set["DialledLink"]) -> None:
        """It is in `live` until it ends."""
        self._transport, self._address, self._live = transport, address, live
        live.add(self)
        self._pump: Pump | None = None
        self._monitor: Pump | None = None
        self._events: asyncio.Queue[int] = asyncio.Queue()
        self._open = self._connected = False
        self._key: NetworkKey | None = None
        self._task = asyncio.create_task(self._run())

    def send(self, frame: bytes) -> None:
        if self._open and self._pump:
            self._pump.send(frame)

    def close(self) -> None:
        self._task.cancel()
        self._disconnect()
        self._live.discard(self)

    def close_unless_under(self, keys: Collection[NetworkKey]) -> None:
        """A link that is still opening is closed too, since it may yet try any of the old keys."""
        if not self._open or self._key not in keys:
            self.close()
            self._transport.receiver.closed(self, UnreachableError("the key was changed"))

    async def _run(self) -> None:
        receiver = self._transport.receiver
        try:
            await self._establish()
            assert self._pump
            self._open = True
            receiver.opened(self)
            await self._events.get()
            self._pump.drain()
            failure = UnreachableError(f"{self._address} closed the connection")
        except UnreachableError as error:
            failure = error
        except (InputError, zmq.ZMQError) as error:
            failure = UnreachableError(f"cannot dial {self._address}: {error}")
        self._disconnect()
        self._live.discard(self)
        receiver.closed(self, failure)

    async def _establish(self) -> None:
        places, clock = (
            await Address.parse(self._address).resolve(),
            asyncio.get_running_loop().time,
        )
        began = clock()
        for place in places:
            for key in (self._transport.keys or (None,)) * _KEY_TRIES:
                if await self._shake_hands(place, key):
                    return
                if not self._connected:
                    break
                await self._compare_mechanisms(place)
            else:
                if not self._transport.keys:
                    raise UnreachableError(f"{self._address} keeps closing the connection")
                raise RejectedError(f"wrong key: the network at {self._address} has another")
        # ZeroMQ does not say why a connection failed, but only a quick failure can be a refusal.
        refused = clock() - began < _REFUSAL_SECONDS and all([await _refuses(p) for p in places])
        reason = f"cannot reach {self._address}: is a peer listening there?"
        raise UnreachableError(reason, refused=refused)

    async def _shake_hands(self, place: Address, key: NetworkKey | None) -> bool:
        dealer = link_socket(self._transport.context, zmq.DEALER)
        self._pump, self._key = Pump(dealer, self._take), key
        dealer.set(zmq.IPV6, ":" in place.host)
        dealer.set(zmq.IMMEDIATE, 1)
        dealer.set(zmq.RECONNECT_IVL, -1)
        dealer.set(zmq.CONNECT_TIMEOUT, CONNECT_SECONDS * 1000)
        if key:
            dealer.set(zmq.CURVE_SERVERKEY, key.listener.public)
            dealer.set(zmq.CURVE_PUBLICKEY, key.caller.public)
            dealer.set(zmq.CURVE_SECRETKEY, key.caller.secret)
        self._events, self._connected = asyncio.Queue(), False
        wanted = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _ENDINGS
        monitor = dealer.get_monitor_socket(wanted, f"inproc://link-{next(_monitors)}")
        self._monitor = Pump(monitor, self._note)
        dealer.connect(f"tcp://{place}")
        self._pump.look_soon()
        if await self._events.get() == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            return True
        self._disconnect()
        return False

    async def _compare_mechanisms(self, place: Address) -> None:
        """Raise if the handshake failed for any other reason than which key we hold."""
        mechanism = await security_at(place)
        if mechanism is None:
            raise UnreachableError(f"cannot reach {self._address}: no peer answers on that port")
        if mechanism == "CURVE" and not self._transport.keys:
            raise RejectedError(f"missing key: the network at {self._address} needs --key FILE")
        if mechanism != "CURVE" and self._transport.keys:
            raise RejectedError(f"wrong key: the network at {self._address} has none; drop --key")

    def _note(self, message: list[bytes]) -> None:
        event = parse_monitor_message(message)["event"]
        if event == zmq.EVENT_CONNECTED:
            self._connected = True
        else:
            self._events.put_nowait(event)

    def _take(self, parts: list[bytes]) -> None:
        if len(parts) == 1 and self._open:
            self._transport.receiver.received(self, parts[0])

    def _disconnect(self) -> None:
        pump, monitor, self._pump, self._monitor = self._pump, self._monitor, None, None
        if pump and monitor:
            # An event with no reader would block ZeroMQ's thread for good.
            pump.socket.disable_monitor()
            monitor.close()
        if pump:
            pump.close(LINGER if self._open else 0)
        self._open = False


async def _refuses(place: Address) -> bool:
    try:
        async with asyncio.timeout(_REFUSAL_SECONDS):
            _, writer = await asyncio.open_connection(*place)
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    writer.close()
    return False


async def security_at(place: Address) -> str | None:
    """The mechanism that a ZeroMQ socket there offers, NULL or CURVE; None if there is none."""
    with suppress(OSError, EOFError):
        async with asyncio.timeout(CONNECT_SECONDS):
            reader, writer = await asyncio.open_connection(*place)
            try:
                writer.write(_ZMTP_GREETING)
                greeting = await reader.readexactly(32)
            finally:
                writer.close()
            if greeting[0] == 0xFF and greeting[9] & 1:
                return greeting[12:].rstrip(b"\0").decode(errors="replace")
    return None
