"""Members swap payloads in numbered turns. Each pulls its own, so a silent peer is noticed."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from itertools import count

from msgspec import msgpack

from p2pmatch.jobs.centrality.messages import PULL, Pull
from p2pmatch.jobs.core.group import GroupMember
from p2pmatch.jobs.core.job import gather
from p2pmatch.network.endpoint import T

# A payload travels in pages, so that no graph is too large for a message.
_PAGE = 1 << 20


class TurnExchange:
    """Keeps each payload until its last page is pulled.

    A member may be a turn ahead of another. Its request then waits there, and costs no round trip.
    """

    def __init__(self, member: GroupMember) -> None:
        self.member = member
        self._turns = count()
        self._left = defaultdict[tuple[int, int], asyncio.Future[bytes]](asyncio.Future)

    async def swap(self, payloads: Mapping[int, T], kind: type[T]) -> dict[int, T]:
        """Leave a payload for each of these members, and return the one that each left for us."""
        turn = next(self._turns)
        others = [other for other in payloads if other != self.member.number]
        for other in others:
            self._left[turn, other].set_result(msgpack.encode(payloads[other]))
        pulled = await gather(self._pull(turn, other, kind) for other in others)
        return {**payloads, **dict(zip(others, pulled, strict=True))}

    async def hand_over(self, pull: Pull) -> tuple[bytes, bool]:
        payload = await self.member.finish(self._left[pull.turn, pull.member])
        if last := pull.offset + _PAGE >= len(payload):
            del self._left[pull.turn, pull.member]
        return payload[pull.offset : pull.offset + _PAGE], last

    def close(self) -> None:
        for payload in self._left.values():
            payload.cancel()

    async def _pull(self, turn: int, other: int, kind: type[T]) -> T:
        payload, last = bytearray(), False
        while not last:
            pull = Pull(turn, self.member.number, len(payload))
            page, last = await self.member.ask(other, PULL, pull)
            payload += page
        return msgpack.decode(payload, type=kind)
