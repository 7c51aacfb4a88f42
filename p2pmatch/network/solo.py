"""A network of one peer: what a search in one process runs on."""

import asyncio
import math
from collections.abc import Callable, Mapping
from random import Random
from typing import Any

from p2pmatch.network.endpoint import Endpoint, Handler, Member, Meter, T

_PAUSE_EVERY = 0.1
_TURNS_A_PAUSE = 64
"""A stop passes through many tasks, one a turn of the loop. With a piece of work between each two
turns, it would take that many pieces."""


class SoloEndpoint(Endpoint):
    def __init__(self, *, threaded: bool = False) -> None:
        """`threaded` keeps the event loop free, for a program that has other work on it."""
        self._threaded = threaded
        self.name = "local"
        self.random = Random(0)
        self._handlers: dict[str, Handler] = {}
        self._summary: Mapping[str, Any] = {}
        self._paused = -math.inf

    def members(self) -> list[Member]:
        return [Member(self.name, "", "alive", self._summary)]

    async def refresh(self) -> None:
        """The directory is this peer alone, so it is never stale."""

    def publish(self, summary: Mapping[str, Any]) -> None:
        self._summary = summary

    def serve(self, kind: str, handler: Handler) -> None:
        self._handlers[kind] = handler

    async def request(
        self, peer: str, kind: str, body: Any, *, patience: float, meter: Meter | None = None
    ) -> Any:
        return await self._handlers[kind](body)

    def round_trip(self, peer: str) -> float:
        return 0.0

    async def compute(self, work: Callable[[], T]) -> T:
        if self._threaded:
            return await asyncio.to_thread(work)
        # Nobody waits for a ping here; yielding between pieces lets timeouts and Ctrl-C through.
        await asyncio.sleep(0)
        clock = asyncio.get_running_loop().time
        if clock() - self._paused > _PAUSE_EVERY:
            for _ in range(_TURNS_A_PAUSE):
                await asyncio.sleep(0)
            self._paused = clock()
        return work()
