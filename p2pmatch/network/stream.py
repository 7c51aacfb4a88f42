"""Messages delivered once, over frames that may be lost, repeated or reordered.

Small messages share a frame, and large ones take turns in chunks. A frame is sent again only when
something sent after it is known to have arrived, so a link that merely stalls carries no repeats.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from p2pmatch.network.bodies import MAX_BODY
from p2pmatch.network.timing import RoundTrip, Window
from p2pmatch.network.wire import MAX_CHUNKS, SPAN, Chunk, Data, WireError

MAX_BACKLOG = 4 * MAX_BODY
"""Bytes that may wait for one peer, or lie half received from it."""

Key: TypeAlias = tuple[bool, int]
"""Whether a message is an answer, and its call."""


@dataclass(slots=True)
class Flight:
    """A data frame that is not yet acknowledged."""

    sequence: int
    chunks: list[Chunk]
    size: int
    flying: int
    """Bytes unacknowledged once it was launched."""
    urgent: bool
    turn: int = 0
    """Its latest place among all that the session sent, pings included."""
    sent: float = 0.0
    repeated: bool = False


class Outbox:
    """Keeps each frame until it is acknowledged, and launches none past the window."""

    def __init__(self, trip: RoundTrip) -> None:
        self.window = Window(trip)
        self.flights: dict[int, Flight] = {}
        self.backlog = 0
        self._trip = trip
        self._queue: dict[Key, tuple[Chunk, int]] = {}
        self._flying = 0
        self._next = 0
        self._acked = 0
        self._awaited = 0
        self._arrived_turn = 0

    @property
    def expects_ack(self) -> bool:
        """A reply alone expects none: whoever waits for it will ask again."""
        return self._acked < self._awaited or bool(self._queue)

    def put(self, message: Chunk) -> None:
        key = message.answers, message.call
        self.withdraw(key)
        self._queue[key] = message, 0
        self.backlog += len(message.data)

    def withdraw(self, key: Key) -> int | None:
        """Drop what is left of a message. Returns the bytes already sent, if any was left."""
        if key not in self._queue:
            return None
        message, sent = self._queue.pop(key)
        self.backlog -= len(message.data) - sent
        return sent

    def launch(self) -> Iterator[Flight]:
        """The new frames that the window has room for."""
        while self._queue and self._flying < self.window.size and self._next - self._acked < SPAN:
            chunks = self._fill(self.window.payload)
            size = sum(len(chunk.data) + 8 for chunk in chunks)
            self._flying += size
            urgent = 2 * self._flying > self.window.size or 2 * (self._next - self._acked) > SPAN
            flight = Flight(self._next, chunks, size, self._flying, urgent)
            self.flights[self._next] = flight
            self._next += 1
            if urgent or not all(chunk.answers for chunk in chunks):
                self._awaited = self._next
            yield flight

    def _fill(self, room: int) -> list[Chunk]:
        chunks: list[Chunk] = []
        while self._queue and room > 0 and len(chunks) < MAX_CHUNKS:
            key = next(iter(self._queue))
            message, sent = self._queue.pop(key)
            part = message.data[sent : sent + room]
            more = sent + len(part) < len(message.data)
            if more:
                self._queue[key] = message, sent + len(part)
            chunks.append(Chunk(message.verb, message.call, part, message.deflated, more))
            room -= len(part)
            self.backlog -= len(part)
        return chunks

    def acknowledge(self, ack: int, ahead: bytes, now: float) -> bool:
        """Forget the frames that have arrived. Returns whether any had not been known to."""
        if ack > self._next or len(ahead) > SPAN // 8:
            raise WireError("an acknowledgement of frames that were never sent")
        self._acked = max(self._acked, ack)
        bits = int.from_bytes(ahead, "little")
        last = ack + bits.bit_length()
        arrived = []
        for sequence, flight in self.flights.items():
            if sequence >= last:
                break
            if sequence < ack or bits >> (sequence - ack) & 1:
                arrived.append(flight)
        for flight in arrived:
            self._land(flight, now - flight.sent)
        return bool(arrived)

    def _land(self, flight: Flight, seconds: float) -> None:
        del self.flights[flight.sequence]
        self._flying -= flight.size
        if flight.repeated:
            return
        self._arrived_turn = max(self._arrived_turn, flight.turn)
        (self._trip.sample if flight.urgent else self._trip.bound)(seconds)
        self.window.delivered(flight.size, flight.flying, seconds, urgent=flight.urgent)

    def overtaken(self, ping_turn: int) -> list[Flight]:
        """The frames that a later frame or this ping has overtaken, and so are lost."""
        turn = max(self._arrived_turn, ping_turn)
        return [flight for flight in self.flights.values() if flight.turn < turn]


class Inbox:
    """Gives out each message once and whole, and holds at most `MAX_BACKLOG` of parts."""

    def __init__(self) -> None:
        self.ack = 0
        self._early: dict[int, list[Chunk]] = {}
        self._parts: dict[Key, tuple[int, bytearray]] = {}
        self._held = 0

    @property
    def ahead(self) -> bytes:
        bits = sum(1 << (sequence - self.ack) for sequence in self._early)
        return bits.to_bytes((bits.bit_length() + 7) // 8, "little")

    @property
    def has_gap(self) -> bool:
        return bool(self._early)

    def accept(self, frame: Data) -> bool:
        """Returns whether the frame is new."""
        if frame.sequence >= self.ack + SPAN:
            raise WireError("a frame beyond the window")
        if frame.sequence < self.ack or frame.sequence in self._early:
            return False
        self._early[frame.sequence] = frame.chunks
        return True

    def messages(self) -> Iterator[Chunk]:
        """The messages that are now whole, in the order in which they were finished."""
        while self.ack in self._early:
            self.ack += 1
            for chunk in self._early.pop(self.ack - 1):
                if message := self._assemble(chunk):
                    yield message

    def discard(self, key: Key) -> bool:
        """Drop the start of a message. Returns whether there was one."""
        _, parts = self._parts.pop(key, (0, b""))
        self._held -= len(parts)
        return bool(parts)

    def _assemble(self, chunk: Chunk) -> Chunk | None:
        key = chunk.answers, chunk.call
        verb, parts = self._parts.get(key, (chunk.verb, None))
        # Another verb is a cancellation or a refusal, which cuts the message short.
        if verb != chunk.verb and chunk.more:
            raise WireError("two messages at once for one call")
        if verb != chunk.verb or (parts is None and not chunk.more):
            return chunk
        if parts is None:
            parts = bytearray()
            self._parts[key] = verb, parts
        parts += chunk.data
        self._held += len(chunk.data)
        if not parts or len(parts) > MAX_BODY or self._held > MAX_BACKLOG:
            raise WireError("a message past the limit")
        if chunk.more:
            return None
        self.discard(key)
        return chunk._replace(data=bytes(parts))
