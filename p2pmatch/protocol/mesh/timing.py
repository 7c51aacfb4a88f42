"""How long to wait and how much to send, from what a link was measured to do."""

from dataclasses import dataclass

from p2pmatch.protocol.mesh.wire import MAX_PAYLOAD

FIRST_GUESS = 0.2
HANDSHAKE_TRIPS = 4
_SLACK = 0.4
"""Seconds that a busy peer may take over a reply before it is worth two frames to ask why."""
_PATIENT_TRIPS = 20
"""Time for about ten pings, which at 10% loss all fail once in ten million tries."""
_QUEUE_SECONDS = 0.5
"""How long our own bulk may keep a ping waiting."""
_SMALLEST_WINDOW = 1 << 10
_UNPROVEN_WINDOW = 32 << 10
_LARGEST_WINDOW = 512 << 10


@dataclass
class RoundTrip:
    smoothed: float = FIRST_GUESS
    least: float = float("inf")

    @property
    def measured(self) -> bool:
        return self.least < float("inf")

    def sample(self, seconds: float) -> None:
        # Quick to believe in a slow link, since the cost of doubt is a false death.
        gain = 1 if not self.measured else 0.5 if seconds > self.smoothed else 0.2
        self.smoothed += gain * (seconds - self.smoothed)
        self.least = min(self.least, seconds)

    def bound(self, seconds: float) -> None:
        """Take a time that may include the other end's thinking."""
        if seconds < self.smoothed:
            self.sample(seconds)

    def timeout(self, unanswered: int = 0) -> float:
        return 1.5 * self.smoothed + _SLACK * min(1 + unanswered / 4, 4)

    def stretch(self, patience: float) -> float:
        return max(patience, _PATIENT_TRIPS * self.smoothed)


class Window:
    """Bytes that may be unacknowledged: as many as keep the queue on the link short."""

    def __init__(self, trip: RoundTrip) -> None:
        self._trip = trip
        self._size: int | None = None

    @property
    def size(self) -> int:
        return self._size or (8 << 10 if self._trip.smoothed < 1 else 2 << 10)

    @property
    def payload(self) -> int:
        return min(max(self.size // 4, 512), MAX_PAYLOAD)

    def restart(self) -> None:
        self._size = None

    def delivered(self, size: int, seconds: float, *, urgent: bool) -> None:
        """Only an urgent frame is acknowledged at once, so only its delay shows a queue."""
        if not urgent:
            shown = min(int(size * _QUEUE_SECONDS / max(seconds, 1e-4)), _UNPROVEN_WINDOW)
            if shown > self.size:
                self._size = shown
        elif seconds <= 1.5 * self._trip.least + _QUEUE_SECONDS:
            self._size = min(self.size + size, _LARGEST_WINDOW)
        else:
            self._size = max(self.size - size // 2, _SMALLEST_WINDOW)
