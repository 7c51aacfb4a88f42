"""The other end of a session: who it is, and the links that lead there."""

import asyncio
from collections import deque
from random import Random
from typing import Protocol

from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.relay import Relay
from p2pmatch.network.services import Services
from p2pmatch.network.session import Session
from p2pmatch.network.timing import Dialer, RoundTrip
from p2pmatch.network.traces import IncidentKind, LinkLog, Traffic
from p2pmatch.network.transport import Link, Transport
from p2pmatch.network.wire import VERSION, Envelope, Frame, Relayed, Reset, Route, encode

_MOST_LINKS = 3
"""Both ends may dial at once, and an old link may still deliver."""
_HOLD = 3.0
"""Seconds that another session's frame may wait for a link."""


class SessionEndedError(Exception):
    """The other end restarted, moved or forgot us. The request may be made again."""


class ContactTable(Protocol):
    """What a contact sees of the `SessionTable` that holds it."""

    name: str
    address: str
    boot: int
    usual_round_trip: float
    transport: Transport
    random: Random
    services: Services
    relay: Relay
    link_log: LinkLog
    links: dict[Link, "Contact"]
    by_name: dict[str, "Contact"]

    def remove(self, contact: "Contact") -> None: ...


class Contact:
    """A frame goes in an envelope until the other end knows which session its link carries."""

    def __init__(self, table: ContactTable, name: str, address: str, number: int) -> None:
        self.name = name
        """Empty until whoever listens at a bare address has answered."""
        self.address = address
        """Empty for a passing originator."""
        self.number = number
        self.remote_number = self.boot = 0
        self.failure: UnreachableError | None = None
        self.spoken = False
        self.traffic = Traffic()
        self._table = table
        self._link: Link | None = None
        self._links: dict[Link, bool] = {}
        """For each open link, whether the other end knows that it carries this session."""
        self._dialled: dict[Link, None] = {}
        self._held: deque[tuple[float, Relayed]] = deque(maxlen=4)
        self._clock = asyncio.get_running_loop().time
        trip = RoundTrip(table.usual_round_trip)
        self._dialer = Dialer(trip, self._start_link, self._hang_up, table.random.uniform)
        self.session = Session(self, table.services, trip)

    @property
    def linked(self) -> bool:
        return self._link is not None

    @property
    def lasting(self) -> bool:
        return bool(self.address) and self._table.by_name.get(self.name) is self

    def dial(self) -> None:
        if self.address:
            self._dialer.try_again()

    def relays(self, attempt: int) -> list[str]:
        return self._table.relay.candidates(self.name, attempt) if self.name else []

    def send(self, frame: Frame, route: Route, detours: int = 0) -> int:
        if route:
            self.spoken = True
            return self._table.relay.send(self._enclose(encode(frame)), route, self.name, detours)
        if self._link is None:
            return 0
        self.spoken = True
        data = encode(frame)
        if not self._links[self._link]:
            data = self._enclose(data)
        self._link.send(data)
        size = self._table.transport.socket_bytes(data)
        self.traffic.sent += size
        self._table.link_log.traffic.sent += size
        return size

    def note(self, incident: IncidentKind) -> None:
        self._table.link_log.note(self.name, incident)
        if incident == "retry":
            self.traffic.retries += 1
            self._table.link_log.traffic.retries += 1

    def carry(self, frame: Relayed) -> int:
        """Send another session's frame directly, as soon as there is a link."""
        if not self.linked:
            self._held.append((self._clock() + self.session.trip.stretch(_HOLD), frame))
            self.dial()
        return self.send(frame, ())

    def heard_on(self, link: Link, *, enclosed: bool) -> None:
        new = link not in self._links
        self._links[link] = self._links.get(link, False) or link in self._dialled or not enclosed
        self._link = link
        if new:
            self._table.links[link] = self
            self._take_up(dialled=False)

    def opened(self, link: Link) -> None:
        self._dialer.opened(link)
        self._link, self._links[link] = link, False
        self.session.calls.bill_upkeep(self._table.transport.handshake_bytes)
        self._take_up(dialled=True)

    def forgotten_on(self, link: Link) -> None:
        """The other end does not know whose link this is. Told, it will go on or reset."""
        if self._links.get(link):
            self._links[link] = False
            self.session.link_opened(dialled=True)

    def lost(self, link: Link, failure: UnreachableError) -> None:
        self.failure = failure
        self.note("link-lost")
        self._dialer.closed(link)
        self._hang_up(link)
        if not self.name:
            self.session.calls.fail(failure)
        elif not self.linked:
            self.session.link_closed()

    def close(self, error: Exception | None = None, *, tell: bool = True) -> None:
        if tell and self._link and self.remote_number:
            self._link.send(encode(Reset(self.remote_number)))
        for link in self._links | self._dialled:
            self._hang_up(link)
        self._table.remove(self)
        self.session.close(error or SessionEndedError())

    def _take_up(self, *, dialled: bool) -> None:
        self.failure = None
        if len(self._links) > _MOST_LINKS:
            self._hang_up(next(iter(self._links)))
        self.session.link_opened(dialled=dialled)
        while self._held:
            expiry, frame = self._held.popleft()
            if self._clock() < expiry:
                self.send(frame, ())

    def _enclose(self, frame: bytes) -> bytes:
        me, numbers = self._table, (self.number, self.remote_number)
        return encode(Envelope(VERSION, *numbers, me.name, me.address, me.boot, self.name, frame))

    def _start_link(self) -> Link:
        link = self._table.transport.dial(self.address)
        self._table.links[link] = self
        self._dialled[link] = None
        return link

    def _hang_up(self, link: Link) -> None:
        self._table.links.pop(link, None)
        self._links.pop(link, None)
        self._dialled.pop(link, None)
        link.close()
        if link == self._link:
            self._link = next(reversed(self._links), None)
