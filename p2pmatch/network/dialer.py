"""When to dial again. An attempt that hangs may be slow or doomed, so the first is kept for a
minute while later ones replace each other.
"""

import asyncio
from collections.abc import Callable

from p2pmatch.network.timing import HANDSHAKE_TRIPS, RoundTrip
from p2pmatch.network.transport import Link

LONGEST_HANDSHAKE = 60.0
_SHORTEST_WAIT = 3.0
_AFTER_FAILURE = 0.15
_AFTER_MANY_FAILURES = 1.5


class Dialer:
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
