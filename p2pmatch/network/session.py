"""One conversation with one other node, which outlives the links and relays that carry it.

Whoever waits asks why: after a timeout it pings, first by the route in use, then through other
peers too. The answer says which frames were lost, and which route works in both directions. A
session that nobody waits on sends nothing.
"""

import asyncio
from collections.abc import Iterable
from typing import Protocol

from p2pmatch.network.calls import Call, CallTable
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.services import Services
from p2pmatch.network.stream import Flight, Inbox, Outbox
from p2pmatch.network.timing import RoundTrip
from p2pmatch.network.traces import IncidentKind
from p2pmatch.network.wire import MAX_RELAYS, Ack, Chunk, Data, Frame, Ping, Route

# Counts of pings in a row without an answer.
_TRY_RELAYS = 2
_TRY_NEW_LINK = 4
_TRY_DETOURS = 4
_MAY_GIVE_UP = 3
_STOP_UNLESS_WAITING = 12

_STALL = 0.5
"""A timer this late means that we were not listening, so the silence is not the other end's."""
_SHORTEST_INTERVAL = 0.25
_LONGEST_KEEPALIVE = 60.0
_RETRY_DIRECT = 20.0
_FORGET_CALLER = 300.0
"""Silence after which a caller has vanished, and its handlers are cancelled."""
_FORGET_IDLE = 3600.0
"""A link between peers is kept this long unused, since a new one costs four round trips."""
_COLD = 30.0
"""Seconds without data after which the window says nothing about the link."""


class Carrier(Protocol):
    """Gets a session's frames to its other end."""

    name: str
    address: str

    @property
    def linked(self) -> bool: ...

    @property
    def lasting(self) -> bool:
        """Whether the session is worth keeping when idle."""

    @property
    def failure(self) -> UnreachableError | None: ...

    def send(self, frame: Frame, route: Route, detours: int = 0) -> int:
        """Returns the bytes that this puts on sockets."""

    def dial(self) -> None: ...

    def note(self, incident: IncidentKind) -> None: ...

    def relays(self, attempt: int) -> list[str]: ...

    def close(self) -> None: ...


class Session:
    """Delivers each message once. A call fails for silence only after pings go unanswered."""

    def __init__(self, carrier: Carrier, services: Services, trip: RoundTrip) -> None:
        self.trip = trip
        self.route: Route = ()
        self.unanswered = 0
        self._carrier = carrier
        self._loop = asyncio.get_running_loop()
        self._outbox, self._inbox = Outbox(trip), Inbox()
        self.calls = CallTable(services, self._outbox, self._inbox, self._flush_soon)
        now = self._loop.time()
        self.heard = now
        """When the other end last showed that it is there."""
        self._touched = self._active = self._progressed = self._tried_direct = now
        self._pinged = float("-inf")
        self._turn = self._last_ping = self._last_answered = 0
        self._pings: dict[int, tuple[int, float]] = {}
        self._owes_ack = self._expecting = self._closed = False
        self._flusher: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._due = float("inf")
        self._wake_by(now + _FORGET_CALLER)

    async def call(self, request: Chunk, call: Call) -> Chunk:
        if not self._usable:
            self._carrier.dial()
        self._wake_by(call.started + self._interval(call.patience))
        return await self.calls.call(request, call)

    def close(self, error: Exception) -> None:
        self._closed = True
        for handle in (self._timer, self._flusher):
            if handle:
                handle.cancel()
        self.calls.close(error)

    def link_opened(self, *, dialled: bool) -> None:
        """A handshake has just crossed the direct route both ways."""
        self.route = ()
        self._outbox.window.restart()
        self.unanswered = min(self.unanswered, 1)
        if dialled:
            self._progressed = self._loop.time()
            if self._outbox.flights or not self._outbox.expects_ack:
                self._ping([()])
        self._flush_soon()

    def link_closed(self) -> None:
        if self.calls.waiting and not self.route:
            self.unanswered = max(self.unanswered, _TRY_RELAYS)
            self._wake_by(self._loop.time() + self.trip.timeout())

    def receive(self, frame: Data | Ack | Ping, route: Route, size: int) -> None:
        now = self._touched = self._loop.time()
        if not self._usable:
            self.route = route
        if self._outbox.acknowledge(frame.ack, frame.ahead if type(frame) is Ack else b"", now):
            self._confirm(now)
        if isinstance(frame, Data):
            self._receive_data(frame, size, now)
        elif isinstance(frame, Ack):
            self._receive_ack(frame, route, size, now)
        else:
            self._receive_ping(frame, route, now)
        self._expecting = self._outbox.expects_ack
        if self._expecting or self._owes_ack:
            self._flush_soon()

    @property
    def tried_every_route(self) -> bool:
        """Relays and detours have had their turn, and nothing has answered."""
        return self.unanswered > _TRY_DETOURS + 1

    @property
    def _usable(self) -> bool:
        return bool(self.route) or self._carrier.linked

    def _confirm(self, now: float) -> None:
        self.heard = self._progressed = now
        self.unanswered = 0

    def _receive_data(self, frame: Data, size: int, now: float) -> None:
        self.calls.bill(frame.chunks, size, sent=False)
        had_gap = self._inbox.has_gap
        if self._inbox.accept(frame):
            self.heard = self._active = now
            if not self._outbox.expects_ack:
                self.unanswered = 0
            for message in self._inbox.messages():
                self.calls.deliver(message, self._carrier.name)
        else:
            self._carrier.note("late")
        self._owes_ack |= frame.urgent or had_gap or self._inbox.has_gap
        if self.calls.waiting:
            self._wake_by(now + 2 * self.trip.timeout())

    def _receive_ack(self, frame: Ack, route: Route, size: int, now: float) -> None:
        self.calls.bill_upkeep(size)
        turn = 0
        if frame.ping > self._last_answered and frame.ping in self._pings:
            turn, sent = self._pings[frame.ping]
            if route and route != self.route:
                self._carrier.note("relay")
            self._last_answered, self.route = frame.ping, route
            self.trip.sample(now - sent)
            self._confirm(now)
        elif frame.ping and frame.ping == self._last_answered and len(route) < len(self.route):
            self.route = route
        for flight in self._outbox.overtaken(turn):
            self._repeat(flight, now)

    def _receive_ping(self, frame: Ping, route: Route, now: float) -> None:
        self._carrier.send(Ack(self._inbox.ack, self._inbox.ahead, frame.number), route)
        if frame.prompted or now - self._pinged < self.trip.smoothed:
            return
        # The other end misses something: a reply of ours, or the route that we use.
        oldest = next(iter(self._outbox.flights.values()), None)
        overdue = oldest is not None and now - oldest.sent > self.trip.timeout()
        if oldest and overdue and not oldest.urgent and route == self.route:
            self._repeat(oldest, now)
        if overdue or self.unanswered or route != self.route:
            self._ping({self.route: None, route: None}, prompted=True)

    def _flush_soon(self) -> None:
        if not self._flusher and not self._closed:
            self._flusher = self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flusher = None
        now = self._loop.time()
        if now - self._active > _COLD:
            self._outbox.window.restart()
        # During an outage messages stay queued, where a cancelled one can still be taken back.
        if self._usable and self.unanswered <= _TRY_RELAYS:
            for flight in self._outbox.launch():
                self._active = now
                self._transmit(flight, now)
        if self._owes_ack:
            self._owes_ack = False
            self._send_upkeep(Ack(self._inbox.ack, self._inbox.ahead, 0), self.route)
        if self.route and now - self._tried_direct > max(_RETRY_DIRECT, self.trip.stretch(0)):
            self._tried_direct = now
            self._carrier.dial()
            self._ping([self.route, ()])
        if self._outbox.expects_ack:
            if not self._expecting:
                self._expecting, self._progressed = True, now
            self._wake_by(now + self.trip.timeout())

    def _transmit(self, flight: Flight, now: float) -> None:
        self._turn += 1
        flight.turn, flight.sent = self._turn, now
        frame = Data(flight.sequence, self._inbox.ack, flight.chunks, flight.urgent)
        self.calls.bill(flight.chunks, self._carrier.send(frame, self.route), sent=True)
        self._owes_ack &= self._inbox.has_gap

    def _repeat(self, flight: Flight, now: float) -> None:
        flight.repeated = True
        self._carrier.note("retry")
        self._transmit(flight, now)

    def _send_upkeep(self, frame: Ack | Ping, route: Route, detours: int = 0) -> None:
        if size := self._carrier.send(frame, route, detours):
            self.calls.bill_upkeep(size)

    def _ping(self, routes: Iterable[Route], *, prompted: bool = False, detours: int = 0) -> None:
        self._turn += 1
        self._last_ping += 1
        self._pinged = self._loop.time()
        self._pings[self._last_ping] = self._turn, self._pinged
        self._pings.pop(self._last_ping - 32, None)
        for route in routes:
            self._send_upkeep(Ping(self._inbox.ack, self._last_ping, prompted), route, detours)

    def _ask_why(self) -> None:
        if self.unanswered:
            self._carrier.note("silence")
        routes = [self.route]
        searching = self.unanswered >= _TRY_RELAYS
        if searching:
            routes.append(())
        if searching and any(call.relay for call in self.calls.waiting.values()):
            routes += [(relay,) for relay in self._carrier.relays(self.unanswered - _TRY_RELAYS)]
        if self.unanswered >= _TRY_NEW_LINK or (
            not self._carrier.linked and (searching or not self.route)
        ):
            self._carrier.dial()
        detours = MAX_RELAYS - 1 if self.unanswered >= _TRY_DETOURS else 0
        self.unanswered += 1
        self._ping(dict.fromkeys(routes), detours=detours)

    def _wake_by(self, due: float) -> None:
        if due < self._due and not self._closed:
            if self._timer:
                self._timer.cancel()
            # uvloop rounds to milliseconds, and would spin on a deadline just ahead.
            self._due, self._timer = due, self._loop.call_at(due + 0.002, self._tick)

    def _tick(self) -> None:
        now = self._loop.time()
        if now - self._due > _STALL:
            self.unanswered = min(self.unanswered, 1)
        self._due = float("inf")
        deadline = self._give_up_on_overdue(now)
        if now >= self._next_ping():
            self._ask_why()
        idle = self._carrier.lasting and not self.calls.serving and not self._outbox.backlog
        lifetime = _FORGET_IDLE if idle else _FORGET_CALLER
        if not self.calls.waiting and now >= self._touched + lifetime:
            self._carrier.close()
        self._wake_by(min(deadline, self._next_ping(), now + _FORGET_CALLER / 4))

    def _give_up_on_overdue(self, now: float) -> float:
        """Returns when the next call falls due."""
        soonest = float("inf")
        for call in self.calls.waiting.values():
            since = max(self.heard, call.started)
            deadline = since + self.trip.stretch(call.patience)
            if deadline > now:
                soonest = min(soonest, deadline)
            elif self.unanswered >= _MAY_GIVE_UP and not call.answer.done():
                call.answer.set_exception(self._silence(now - since))
        return soonest

    def _silence(self, seconds: float) -> UnreachableError:
        carrier, cause = self._carrier, self._carrier.failure
        reason = f"no answer from {carrier.name or carrier.address} for {seconds:.0f} s"
        if cause is None:
            return UnreachableError(reason)
        return UnreachableError(f"{reason} ({cause})", refused=cause.refused, speaks=cause.speaks)

    def _interval(self, patience: float) -> float:
        longest = max(self.trip.stretch(patience) / 8, _SHORTEST_INTERVAL)
        return min(self.trip.timeout(self.unanswered), longest)

    def _next_ping(self) -> float:
        waiting = self.calls.waiting.values()
        if not waiting and (not self._expecting or self.unanswered >= _STOP_UNLESS_WAITING):
            return float("inf")
        patience = min((call.patience for call in waiting), default=float("inf"))
        if self._expecting or self.unanswered:
            return max(self._progressed, self._pinged) + self._interval(patience)
        # All was delivered and a handler is thinking. The longer it has, the less often we ask.
        quiet = max(self.heard - self._active, 2 * self.trip.timeout())
        longest = min(self.trip.stretch(patience) / 5, _LONGEST_KEEPALIVE)
        return max(self.heard, self._pinged) + min(quiet, longest)
