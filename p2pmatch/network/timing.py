"""How long to wait, how much to send and when to dial, from what a link was measured to do."""

import asyncio
from collections import deque
from collections.abc import Callable

from p2pmatch.network.transport import Link
from p2pmatch.network.wire import MAX_PAYLOAD

FIRST_GUESS = 0.2
HANDSHAKE_TRIPS = 4
_SLACK = 0.4
"""Seconds that a busy peer may take over a reply before it is worth two frames to ask why."""
_PATIENT_TRIPS = 16
"""Time for about ten pings, which at 10% loss all fail once in ten million tries."""
_QUEUE_SECONDS = 0.5
"""How long our own bulk may keep a ping waiting."""
_SMALLEST_WINDOW = 1 << 10
_UNPROVEN_WINDOW = 32 << 10
_LARGEST_WINDOW = 512 << 10
LONGEST_HANDSHAKE = 60.0
_SHORTEST_WAIT = 3.0
_AFTER_FAILURE = 0.15
_AFTER_MANY_FAILURES = 1.5


class RoundTrip:
    def __init__(self, guess: float = FIRST_GUESS) -> None:
        self.smoothed = guess
        self._recent: deque[float] = deque(maxlen=8)

    @property
    def measured(self) -> bool:
        return bool(self._recent)

    @property
    def least(self) -> float:
        """Of late. Unlike `smoothed`, it ignores a passing stall."""
        return min(self._recent, default=self.smoothed)

    def sample(self, seconds: float) -> None:
        # Quick to believe in a slow link, since the cost of doubt is a false death.
        gain = 1 if not self.measured else 0.5 if seconds > self.smoothed else 0.25
        self.smoothed += gain * (seconds - self.smoothed)
        self._recent.append(seconds)

    def bound(self, seconds: float) -> None:
        """Take a time that may include the other end's thinking."""
        if seconds < self.smoothed:
            self.sample(seconds)

    def timeout(self, unanswered: int = 0) -> float:
        return 1.5 * self.smoothed + _SLACK * min(1 + unanswered / 4, 4)

    def stretch(self, patience: float) -> float:
        return max(patience, _PATIENT_TRIPS * self.least + 4 * self.smoothed)


class Window:
    """Bytes that may be unacknowledged: as many as keep the queue on the link short."""

    def __init__(self, trip: RoundTrip) -> None:
        self._trip = trip
        self._size: int | None = None
        self._empty_trip = float("inf")

    @property
    def size(self) -> int:
        return self._size or (8 << 10 if self._trip.smoothed < 1 else 2 << 10)

    @property
    def payload(self) -> int:
        return min(max(self.size // 4, 512), MAX_PAYLOAD)

    def restart(self) -> None:
        self._size, self._empty_trip = None, float("inf")

    def delivered(self, size: int, flying: int, seconds: float, *, urgent: bool) -> None:
        """A frame of `size` bytes, sent as the last of `flying`, was acknowledged.

        Only an urgent frame is acknowledged at once, so only its delay shows a queue.
        """
        if self.size == _SMALLEST_WINDOW:
            self._empty_trip = self._trip.least
        self._empty_trip = min(self._empty_trip, self._trip.least)
        goal = 1.25 * self._empty_trip + _QUEUE_SECONDS
        fitting = int(flying * goal / max(seconds, 1e-4))
        if seconds <= goal:
            ceiling = min(self.size + size, _LARGEST_WINDOW) if urgent else _UNPROVEN_WINDOW
            self._size = max(self.size, min(fitting, ceiling))
        elif urgent:
            self._size = max(min(fitting, self.size), self.size - size, _SMALLEST_WINDOW)


class Dialer:
    """When to dial again. An attempt that hangs may be slow or doomed, so the first is kept for a
    minute while later ones replace each other.
    """

    def __init__(
        self,
        trip: RoundTrip,
        dial: Callable[[], Link],
        hang_up: Callable[[Link], None],
        jitter: Callable[[float, float], float],
    ) -> None:
        self._trip, self._dial, self._hang_up, self._jitter = trip, dial, hang_up, jitter
        self._clock = asyncio.get_running_loop().time
        self._attempts: dict[Link, float] = {}
        self._not_before = float("-inf")
        self._pause = _AFTER_FAILURE

    def try_again(self) -> None:
        now = self._clock()
        if now < self._not_before:
            return
        for place, (link, began) in enumerate(list(self._attempts.items())):
            if place or now - began > LONGEST_HANDSHAKE:
                del self._attempts[link]
                self._hang_up(link)
        self._attempts[self._dial()] = now
        self._wait(max(_SHORTEST_WAIT, 3 * HANDSHAKE_TRIPS * self._trip.smoothed))

    def opened(self, link: Link) -> None:
        seconds = self._clock() - self._attempts.pop(link)
        if not self._trip.measured:
            self._trip.sample(seconds / HANDSHAKE_TRIPS)
        for other in self._attempts:
            self._hang_up(other)
        self._attempts.clear()
        self._pause = _AFTER_FAILURE
        self._wait(max(_SHORTEST_WAIT, 3 * seconds))

    def closed(self, link: Link) -> None:
        self._attempts.pop(link, None)
        if not self._attempts:
            self._wait(self._pause)
            self._pause = min(2 * self._pause, _AFTER_MANY_FAILURES)

    def _wait(self, seconds: float) -> None:
        self._not_before = self._clock() + seconds * self._jitter(1, 1.3)
