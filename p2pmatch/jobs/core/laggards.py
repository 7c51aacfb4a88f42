"""What to do while some peers have opened a job and others have not: say so, and go on without.

The job itself waits, since its answer needs every peer. Meanwhile a *preview*, the same job without
the laggards, gives whoever is watching an answer at the pace of the quick peers.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from p2pmatch.errors import NetworkError
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.timing import HANDSHAKE_TRIPS

_LAG_TRIPS, _LAG_SHARE, _SHORTEST_LAG = 2, 0.5, 0.1
"""A peer lags once it is this far behind the last to open: in round trips, as a share of the time
that the opening has taken, and in seconds."""
_WORTH_SAYING = 1.0
"""Seconds. A person is not told of a shorter wait."""


class Laggards:
    """Follows the opening of one job."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._clock = endpoint, asyncio.get_running_loop().time
        self._began = self._last = self._clock()
        self._waiting: set[str] = set()
        self._opened: set[str] = set()
        self._told: set[str] = set()
        self._previewed: set[str] = set()
        self._changed = asyncio.Event()

    def asked(self, peer: str) -> None:
        self._opened.discard(peer)
        self._waiting.add(peer)
        self._changed.set()

    def ended(self, peer: str, *, opened: bool) -> None:
        self._waiting.discard(peer)
        if opened:
            self._opened.add(peer)
            self._last = self._clock()
        self._changed.set()

    async def keep_telling(self, on_wait: Callable[[tuple[str, ...]], None]) -> None:
        while True:
            await self._lagging(lambda: not self._waiting <= self._told, _WORTH_SAYING)
            self._told |= self._waiting
            on_wait(tuple(sorted(self._waiting)))

    async def keep_previewing(self, preview: Callable[[tuple[str, ...]], Awaitable[None]]) -> None:
        """One at a time, each over more peers than the last. It is told whom to leave out."""
        while True:
            await self._lagging(lambda: not self._opened <= self._previewed, _SHORTEST_LAG)
            self._previewed |= self._opened
            others = (m.name for m in self._endpoint.members() if m.name not in self._opened)
            with suppress(NetworkError):  # Whatever is wrong, the job itself will report it.
                await preview(tuple(others))

    async def _lagging(self, is_news: Callable[[], bool], least: float) -> None:
        while True:
            self._changed.clear()
            due = self._due(least) if self._waiting and self._opened and is_news() else None
            try:
                async with asyncio.timeout_at(due):
                    await self._changed.wait()
            except TimeoutError:
                if not self._changed.is_set():
                    return

    def _due(self, least: float) -> float:
        trip, remote = self._endpoint.round_trip, self._opened - {self._endpoint.name}
        usual = max(map(trip, remote)) if remote else min(map(trip, self._waiting))
        # The first to open may be the one peer to which there was a link already.
        trips = _LAG_TRIPS + (HANDSHAKE_TRIPS if len(remote) <= 1 else 0)
        return self._last + max(trips * usual, _LAG_SHARE * (self._last - self._began), least)
