"""WorkerGroup members swap parcels in numbered turns. Each pulls its own, so a silent peer is noticed.

A member may be a turn ahead of another. Its request then waits there, and costs no round trip.
"""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from itertools import count
from typing import Any

from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.group import RESET
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import RefusedError

# A parcel travels in pages, so that no graph is too large for a message.
_PAGE = 1 << 20


class Exchange:
    def __init__(self, client: ShardClient, attempt: int, seat: int) -> None:
        self.client, self.attempt, self.seat = client, attempt, seat
        self._turns = count()
        self._closed = False
        self._parcels: dict[tuple[int, int], bytes] = {}
        self._ready: defaultdict[tuple[int, int], asyncio.Event] = defaultdict(asyncio.Event)

    async def swap(self, parcels: Mapping[int, bytes]) -> dict[int, bytes]:
        """Leave a parcel for each of these seats, and return the one that each left for us."""
        turn = next(self._turns)
        others = [seat for seat in parcels if seat != self.seat]
        for seat in others:
            self._parcels[turn, seat] = parcels[seat]
            self._ready[turn, seat].set()
        pulled = await gather(self._pull(turn, seat) for seat in others)
        return {**parcels, **dict(zip(others, pulled, strict=True))}

    async def hand_over(self, turn: int, seat: int, offset: int) -> Any:
        """One page of a parcel, and whether it is the last."""
        if not self._closed:
            await self._ready[turn, seat].wait()
        if self._closed:
            raise RefusedError("that exchange has ended", RESET)
        parcel = self._parcels[turn, seat]
        if last := offset + _PAGE >= len(parcel):
            del self._parcels[turn, seat], self._ready[turn, seat]
        return [parcel[offset : offset + _PAGE], last]

    def close(self) -> None:
        self._closed = True
        self._parcels.clear()
        for ready in self._ready.values():
            ready.set()

    async def _pull(self, turn: int, seat: int) -> bytes:
        pages: list[bytes] = []
        last = False
        while not last:
            asked = [self.attempt, turn, self.seat, len(pages) * _PAGE]
            page, last = await self.client.ask(seat, "pull", asked)
            pages.append(page)
        return b"".join(pages)
