"""The originator's hold on one replica of each shard, for one attempt."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.protocol.centrality.exchange import RESET
from p2pmatch.protocol.endpoint import RefusedError, UnreachableError
from p2pmatch.protocol.job import Job, gather
from p2pmatch.protocol.roster import Holding, Roster, ShardLostError

# Each restart of a peer costs all the work so far, so one that keeps restarting ends the job.
_RESETS = 5


class Crew:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._attempt = 0
        self._seats: list[tuple[int, str]] = []
        self._reported: dict[str, tuple[int, int]] = {}

    @property
    def seats(self) -> range:
        return range(len(self._seats))

    async def persevere(self, work: Callable[[], Awaitable[None]]) -> None:
        """Seat a crew and do the work; begin again if a member falls silent or restarts."""
        resets = 0
        while True:
            try:
                await self._seat()
                return await work()
            except UnreachableError:
                continue
            except RefusedError as refusal:
                resets += 1
                if refusal.code != RESET or resets > _RESETS:
                    raise

    async def ask(self, seats: Iterable[int], operation: str, *arguments: Any) -> list[Any]:
        return await gather(self._ask(seat, operation, *arguments) for seat in seats)

    async def halt(self) -> None:
        """End the members' work and learn what it sent, if they answer soon."""

        async def halt_one(seat: int) -> None:
            with suppress(NetworkError):
                await self._ask(seat, "halt")

        self._attempt += 1
        trips = [self._job.endpoint.round_trip(peer) for _, peer in self._seats]
        with suppress(TimeoutError):
            async with asyncio.timeout(0.3 + 2 * max(trips, default=0)):
                await gather(map(halt_one, self.seats))

    async def _seat(self) -> None:
        job = self._job
        self._attempt += 1
        self._seats = [(shard, self._replica(shard)) for shard in job.live]
        holdings = [Holding(job.shards[shard].check, (peer,)) for shard, peer in self._seats]
        crew = Roster(job.endpoint, job.charter, holdings).pack()
        await gather(self._ask(seat, "sit", crew, seat) for seat in self.seats)

    def _replica(self, shard: int) -> str:
        peers = self._job.shards[shard].peers
        for peer in peers:
            if peer not in self._job.silent:
                return peer
        raise ShardLostError(shard, peers)

    async def _ask(self, seat: int, operation: str, *arguments: Any) -> Any:
        shard, peer = self._seats[seat]
        reply = await self._job.ask_peer(shard, peer, operation, [self._attempt, *arguments])
        sent, messages, silent, result = reply
        self._account(peer, sent, messages)
        if silent is not None:
            unreachable = self._seats[silent][1]
            self._job.silent.add(unreachable)
            raise UnreachableError(f"{peer} cannot reach {unreachable}")
        return result

    def _account(self, peer: str, sent: int, messages: int) -> None:
        """Add a member's running totals to the job's. They begin again if it restarts."""
        before = self._reported.get(peer, (0, 0))
        if sent < before[0]:
            before = 0, 0
        self._job.meter.bytes += sent - before[0]
        self._job.meter.messages += messages - before[1]
        self._reported[peer] = sent, messages
