"""Links over the simulated medium. They cost what CURVE links do: bytes and four round trips."""

import asyncio
from collections.abc import Callable
from typing import Any

from p2pmatch.network.endpoint import T, UnreachableError
from p2pmatch.network.timing import HANDSHAKE_TRIPS
from p2pmatch.network.transport import Transport
from p2pmatch.sim.links import Medium
from p2pmatch.sim.loop import Process

_LEGS = 2 * HANDSHAKE_TRIPS
_CONNECT_SECONDS = 8
_REFUSED = "nothing listens there"
_EPOCH = 1_700_000_000
"""The date at which every simulation begins, so that a seed gives the same bytes on any day."""


class SimTransport(Transport):
    encrypted = True

    def __init__(
        self, device: str, medium: Medium, listeners: dict[str, "SimTransport"], process: Process
    ) -> None:
        self.device, self.medium, self.process = device, medium, process
        self.up = self.powered = True
        self.links: dict[SimLink, None] = {}
        self._listeners = listeners
        self._loop = asyncio.get_running_loop()

    def dial(self, address: str) -> "SimLink":
        link = SimLink(self, address)
        listener = self._listeners.get(address)
        if listener is None:
            self._loop.call_later(0.001, link.fail, _REFUSED)
        elif listener.device in self.medium.hidden and listener is not self:
            self._loop.call_later(_CONNECT_SECONDS, link.fail, "no answer")
        else:
            self._shake(link, listener, 0)
        return link

    async def compute(self, work: Callable[[], T]) -> T:
        await asyncio.sleep(0)
        return work()

    def wall_time(self) -> float:
        return _EPOCH + self._loop.time()

    def post(self, to: "SimTransport", size: int, action: Callable[..., None], *args: Any) -> bool:
        """Have another device act once `size` bytes reach it. Returns whether they will."""
        arrivals = self.medium.carry(self.device, to.device, size) if self.powered else []
        for arrival in arrivals:
            self._loop.call_at(arrival, action, *args, context=to.process.context)
        return bool(arrivals)

    def shut_down(self, *, silently: bool) -> None:
        """A killed process's links are reset by its kernel. One that loses power just stops."""
        self.up, self.powered = False, self.powered and not silently
        for link in list(self.links):
            link.reset_far_end()
            link.close()

    def _shake(self, link: "SimLink", listener: "SimTransport", leg: int, tries: int = 0) -> None:
        if not link.open or link.legs != leg:
            return
        if leg == _LEGS:
            link.legs += 1
            link.far = SimLink(listener, "")
            link.far.far = link
            self.receiver.opened(link)
            return
        if leg <= 1:
            listener = self._listeners[link.address]
        if leg > 1 and not listener.up and listener.powered:
            link.fail(_REFUSED)
            return
        sender, recipient = (listener, self) if leg % 2 else (self, listener)
        size = (self.handshake_bytes + leg) // _LEGS
        if sender.post(recipient, size if listener.up else 0, self._shake, link, listener, leg + 1):
            link.legs += 1
        else:
            # TCP sends a lost segment again, each time after twice as long.
            latency = self.medium.conditions(sender.device, recipient.device).latency
            wait = (0.2 + 2 * latency) * 2 ** min(tries, 6)
            self._loop.call_later(wait, self._shake, link, listener, leg, tries + 1)


class SimLink:
    def __init__(self, transport: SimTransport, address: str) -> None:
        self.transport = transport
        self.address = address
        """Empty at the end that was dialled."""
        self.far: SimLink | None = None
        self.open = True
        self.legs = 0
        transport.links[self] = None

    def send(self, frame: bytes) -> None:
        near, far = self.transport, self.far
        if far and self.open and near.up:
            near.post(far.transport, near.socket_bytes(frame), far.arrive, frame)

    def close(self) -> None:
        # As on a ZeroMQ ROUTER, only the end that dialled can hang up.
        if self.address or not self.transport.up:
            self.open = False
            self.transport.links.pop(self, None)
            if self.far and self.address:
                self.far.transport.links.pop(self.far, None)

    def arrive(self, frame: bytes) -> None:
        if self.open and self.transport.up:
            self.transport.receiver.received(self, frame)
        else:
            self.reset_far_end()

    def reset_far_end(self) -> None:
        if self.far:
            self.transport.post(self.far.transport, 0, self.far.fail, "the connection was reset")

    def fail(self, reason: str) -> None:
        if self.open and self.transport.up:
            self.close()
            words = f"cannot reach {self.address or 'the caller'}: {reason}"
            failure = UnreachableError(words, refused=reason == _REFUSED)
            self.transport.receiver.closed(self, failure)
