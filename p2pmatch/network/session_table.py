"""All the sessions of one node: hands each frame to its session, and each request to one.

Like a TCP connection, a session is known by a number from each end. A frame for a number that
nobody has draws a reset, which is how a restart is noticed without a clock.
"""

import asyncio
from collections.abc import Callable
from random import Random
from typing import Any

from p2pmatch.network import wire
from p2pmatch.network.calls import Call
from p2pmatch.network.contact import Contact, SessionEndedError
from p2pmatch.network.directory import Directory, Record
from p2pmatch.network.endpoint import Meter, UnreachableError
from p2pmatch.network.logs import Log
from p2pmatch.network.messages import Operation, Q, R, to_plain
from p2pmatch.network.relay import Relay
from p2pmatch.network.services import Services
from p2pmatch.network.timing import FIRST_GUESS, RoundTrip
from p2pmatch.network.traces import LinkLog
from p2pmatch.network.transport import Link, RejectedError, Transport
from p2pmatch.network.wire import Chunk, Envelope, Relayed, Reset, Route, WireError

MAX_SESSIONS = 4096
"""At this many, a new session replaces the one that has been silent longest."""
_MOST_RESETS = 8
_STALE_LINK = 4
"""Pings without an answer."""
_COMPLAIN_EVERY = 10.0


class SessionTable:
    """A link carries one session, and all requests to one name use one session."""

    def __init__(
        self, address: str, transport: Transport, directory: Directory, random: Random, log: Log
    ) -> None:
        self.name, self.address, self.boot = directory.owner, address, 1 + random.getrandbits(31)
        self.transport, self.directory, self.random = transport, directory, random
        self.services = Services(self.name, transport, log)
        self.link_log = LinkLog()
        self.links: dict[Link, Contact] = {}
        self.by_name: dict[str, Contact] = {}
        """The session that requests to each node use."""
        self.relay = Relay(directory, random, self._near, self._carry)
        self.contacts: dict[int, Contact] = {}
        self._by_remote: dict[int, Contact] = {}
        self._last_heard: dict[str, Contact] = {}
        """The session of each node that last brought a frame directly."""
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._complained = float("-inf")
        self.usual_round_trip = FIRST_GUESS
        """The best guess for a peer that was never measured."""
        self.on_other_version: Callable[[str, str, int], None] = lambda *_: None
        """Hears the name, if known, and the address and version of a peer that speaks another."""
        self._closed = False
        transport.receiver = self
        directory.watchers.append(self._follow_move)

    async def request(
        self, peer: str, kind: str, body: Any, patience: float, meter: Meter | None, relay: bool
    ) -> Any:
        request = await self.services.request(kind, body)
        for _ in range(_MOST_RESETS):
            contact = self.contact(peer)
            if contact is None:
                raise UnreachableError(f"{self.name} knows no peer called {peer}")
            try:
                return await self._call(contact, request, patience, meter, relay)
            except SessionEndedError:
                continue
        raise UnreachableError(f"{peer} keeps dropping the connection")

    async def ask(
        self, peer: str, operation: Operation[Q, R], request: Q, patience: float, relay: bool = True
    ) -> R:
        reply = await self.request(peer, operation.name, to_plain(request), patience, None, relay)
        return operation.read_reply(reply)

    async def ask_at(
        self, address: str, operation: Operation[Q, R], request: Q, patience: float
    ) -> tuple[str, R]:
        """The name and reply of whoever listens at an address. Fails as soon as a link does."""
        message = await self.services.request(operation.name, to_plain(request))
        contact = self._add("", address)
        try:
            reply = await self._call(contact, message, patience, None, False)
        except SessionEndedError:
            raise UnreachableError(f"{address} dropped the connection") from None
        finally:
            if not contact.remote_number and contact.number in self.contacts:
                contact.close()
        return contact.name, operation.read_reply(reply)

    def contact(self, name: str) -> Contact | None:
        if name in self.by_name or self._closed:
            return self.by_name.get(name)
        address = self.directory.address_of(name)
        if address is None or name == self.name:
            return None
        known = (c for c in reversed(self.contacts.values()) if c.name == name)
        contact = next((c for c in known if c.address == address), None)
        self.by_name[name] = contact or self._add(name, address)
        return self.by_name[name]

    def _follow_move(self, _: Record | None, record: Record) -> None:
        """Requests that wait for a peer at an old address start again at the new one."""
        contact = self.by_name.get(record.name)
        if contact and contact.address != record.address:
            contact.close()

    def shortest_patience(self, name: str) -> float:
        contact = self.by_name.get(name)
        return (contact.session.trip if contact else RoundTrip(self.usual_round_trip)).stretch(0)

    def refuses(self, name: str) -> bool:
        contact = self.by_name.get(name)
        if contact is None or contact.failure is None:
            return False
        return contact.failure.refused and contact.session.tried_every_route

    def round_trip(self, name: str) -> float:
        contact = self.by_name.get(name)
        return contact.session.trip.smoothed if contact else self.usual_round_trip

    def remove(self, contact: Contact) -> None:
        self.contacts.pop(contact.number, None)
        if self._by_remote.get(contact.remote_number) is contact:
            del self._by_remote[contact.remote_number]
        for table in (self.by_name, self._last_heard):
            if table.get(contact.name) is contact:
                del table[contact.name]

    def move_to(self, address: str) -> None:
        """Sessions know their ends by address, so all start afresh, and repeat their requests."""
        self.address = address
        for contact in list(self.contacts.values()):
            contact.close()

    def close(self) -> None:
        self._closed = True
        for contact in list(self.contacts.values()):
            contact.close(UnreachableError(f"{self.name} is closing"))

    def opened(self, link: Link) -> None:
        if contact := self.links.get(link):
            contact.opened(link)

    def closed(self, link: Link, failure: UnreachableError) -> None:
        if contact := self.links.get(link):
            contact.lost(link, failure)

    def received(self, link: Link, frame: bytes) -> None:
        if self._closed:
            return
        size = self.transport.socket_bytes(frame)
        self.link_log.traffic.received += size
        try:
            self._dispatch(link, wire.decode(frame), size)
            if contact := self.links.get(link):
                contact.traffic.received += size
                self._prefer(contact)
        except WireError as error:
            if isinstance(error, wire.VersionError):
                link.send(wire.encode(wire.WrongVersion(wire.VERSION)))
                if error.sender:
                    self.on_other_version(*error.sender)
            if self._loop.time() - self._complained > _COMPLAIN_EVERY:
                self._complained = self._loop.time()
                self._log.warning("dropped a frame", reason=str(error))

    async def _call(
        self, contact: Contact, request: Chunk, patience: float, meter: Meter | None, relay: bool
    ) -> Any:
        call = Call(self._loop.create_future(), self._loop.time(), patience, meter, relay)
        answer = await contact.session.call(request, call)
        trip = contact.session.trip.smoothed
        self.usual_round_trip += (trip - self.usual_round_trip) * (
            1 if len(self.contacts) == 1 else 0.25
        )
        return await self.services.read_answer(contact.name, answer)

    def _carry(self, name: str, frame: Relayed) -> int:
        # A session that its other end abandoned can look sound, and a relay would never find out.
        contact = self._last_heard.get(name)
        if not (contact and contact.linked):
            contact = self.contact(name)
        return contact.carry(frame) if contact else 0

    def _prefer(self, contact: Contact) -> None:
        """A node behind NAT can be reached only on a session that it dialled."""
        other = self.by_name.get(contact.name)
        if other is None or other.address != contact.address:
            return
        self._last_heard[contact.name] = contact
        stale = other.session.unanswered >= _STALE_LINK
        if other is not contact and (stale or not other.linked):
            self.by_name[contact.name] = contact
            if stale or not other.remote_number:
                other.close()

    def _near(self, excluded: Route) -> list[str]:
        """The peers that answered directly when last asked, the latest first."""
        near = [
            contact
            for name, contact in self.by_name.items()
            if contact.address and contact.linked and name not in excluded
            if not contact.session.route and contact.session.unanswered <= 1
        ]
        return [contact.name for contact in sorted(near, key=lambda near: -near.session.heard)]

    def _add(self, name: str, address: str) -> Contact:
        if len(self.contacts) >= MAX_SESSIONS:
            min(self.contacts.values(), key=lambda contact: contact.session.heard).close()
        number = 1 + self.random.getrandbits(48)
        self.contacts[number] = Contact(self, name, address, number)
        return self.contacts[number]

    def _dispatch(self, link: Link, frame: wire.Frame, size: int) -> None:
        contact = self.links.get(link)
        if isinstance(frame, Envelope):
            self._open_envelope(frame, link, (), size)
        elif isinstance(frame, Reset):
            if frame.session in self.contacts:
                self.contacts[frame.session].close(tell=False)
            elif contact and not frame.session:
                contact.forgotten_on(link)
        elif isinstance(frame, wire.WrongVersion):
            if contact:
                versions = f"version {frame.version} of the protocol, and this is {wire.VERSION}"
                reason = f"{contact.address} speaks {versions}; upgrade the older one"
                self.on_other_version(contact.name, contact.address, frame.version)
                contact.lost(link, RejectedError(reason, speaks=frame.version))
        elif contact and contact.remote_number:
            contact.heard_on(link, enclosed=False)
            self._deliver(contact, frame, (), size)
        else:
            link.send(wire.encode(Reset(0)))

    def _open_envelope(
        self, envelope: Envelope, link: Link | None, route: Route, size: int
    ) -> None:
        frame = wire.decode(envelope.frame)
        if not envelope.sender_session or not envelope.name:
            raise WireError("a frame from nobody")
        if envelope.recipient not in ("", self.name):
            return
        contact = self._addressee(envelope)
        if contact is None:
            reset = wire.encode(Reset(envelope.sender_session))
            if link:
                link.send(reset)
            else:
                self.relay.send(reset, route, envelope.name, 0)
            return
        if link:
            if self.links.get(link, contact) is not contact:
                raise WireError("two sessions on one link")
            contact.heard_on(link, enclosed=True)
        self._deliver(contact, frame, route, size)

    def _addressee(self, envelope: Envelope) -> Contact | None:
        if envelope.recipient_session:
            contact = self.contacts.get(envelope.recipient_session)
        else:
            contact = self._by_remote.get(envelope.sender_session) or self._add("", "")
        if contact and not contact.remote_number:
            self._introduce(contact, envelope)
        return contact if contact and contact.remote_number == envelope.sender_session else None

    def _introduce(self, contact: Contact, envelope: Envelope) -> None:
        contact.remote_number, contact.boot = envelope.sender_session, envelope.boot
        self._by_remote[contact.remote_number] = contact
        if contact.name:
            return
        contact.name, contact.address = envelope.name, envelope.address
        listed = self.directory.address_of(contact.name) or contact.address
        if contact.name == self.name or listed != contact.address:
            return
        other = self.by_name.get(contact.name)
        if other and other.address == contact.address:
            restarted = other.boot not in (0, contact.boot)
            if restarted or not other.spoken:
                other.close(tell=False)
        self.by_name.setdefault(contact.name, contact)

    def _deliver(self, contact: Contact, frame: wire.Frame, route: Route, size: int) -> None:
        if isinstance(frame, wire.Data | wire.Ack | wire.Ping):
            try:
                contact.session.receive(frame, route, size)
            except WireError:
                contact.close()
                raise
        elif not isinstance(frame, Relayed) or route or not frame.behind:
            raise WireError("a frame out of place")
        elif frame.ahead:
            self.relay.forward(frame)
        else:
            self._receive_relayed(frame, size)

    def _receive_relayed(self, relayed: Relayed, size: int) -> None:
        frame, route = wire.decode(relayed.frame), relayed.behind[:0:-1]
        if isinstance(frame, Envelope) and route:
            self._open_envelope(frame, None, route, size * len(relayed.behind))
        elif isinstance(frame, Reset) and frame.session in self.contacts:
            self.contacts[frame.session].close(tell=False)
