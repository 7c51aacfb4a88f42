"""One replica of each shard, seated for one attempt at a job whose workers keep state."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.client import Holding, Roster
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.network.endpoint import RefusedError, UnreachableError

RESET = "reset"
"""The code of a refusal that means: the state you ask about is gone, so begin again."""
# Each restart of a peer costs all the work so far, so one that keeps restarting ends the job.
_RESETS = 5


class Panel:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._attempt = 0
        self._seats: list[tuple[int, str]] = []
        self._broken: list[tuple[str, str]] = []
        """A peer that could not be reached, and the member that said so."""
        self._cut_off: set[str] = set()
        self._reported: dict[str, tuple[int, int]] = {}

    @property
    def seats(self) -> range:
        return range(len(self._seats))

    async def run(self, work: Callable[[], Awaitable[None]]) -> None:
        """As `Job.run`, with the members seated first, and halted if the job is stopped."""
        await self._job.run(lambda: self._persevere(work))
        if self._job.stopped:
            await self._halt()

    async def _persevere(self, work: Callable[[], Awaitable[None]]) -> None:
        """Seat a panel and do the work; begin again if a member falls silent or restarts."""
        resets = 0
        while True:
            try:
                await self._seat()
                return await work() if self._seats else None
            except UnreachableError:
                continue
            except RefusedError as refusal:
                resets += 1
                if refusal.code != RESET or resets > _RESETS:
                    raise

    async def ask(self, seats: Iterable[int], operation: str, *arguments: Any) -> list[Any]:
        return await gather(self._ask(seat, operation, *arguments) for seat in seats)

    async def _halt(self) -> None:
        """End the members' work and learn what it sent, if they answer soon."""

        async def halt_one(seat: int) -> None:
            with suppress(NetworkError):
                await self._ask(seat, "halt")

        self._attempt += 1
        await self._job.briefly([peer for _, peer in self._seats], map(halt_one, self.seats))

    async def _seat(self) -> None:
        """One replica of each shard, leaving out peers that are silent or cut off from others."""
        job = self._job
        job.silent -= self._cut_off
        self._cut_off = _culprits([link for link in self._broken if job.silent.isdisjoint(link)])
        job.silent |= self._cut_off
        able = [[peer for peer in shard.peers if peer not in job.silent] for shard in job.shards]
        job.lost = {shard for shard, peers in enumerate(able) if not peers}
        self._attempt += 1
        self._seats = [(shard, able[shard][0]) for shard in job.live]
        holdings = [Holding(job.shards[shard].check, (peer,)) for shard, peer in self._seats]
        panel = Roster(job.endpoint, job.charter, holdings).pack()
        await gather(self._ask(seat, "sit", panel, seat) for seat in self.seats)

    async def _ask(self, seat: int, operation: str, *arguments: Any) -> Any:
        shard, peer = self._seats[seat]
        reply = await self._job.ask_peer(shard, peer, operation, [self._attempt, *arguments])
        sent, messages, silent, result = reply
        self._account(peer, sent, messages)
        if silent is not None:
            unreachable = self._seats[silent][1]
            self._broken.append((unreachable, peer))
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


def _culprits(broken: list[tuple[str, str]]) -> set[str]:
    """Few peers to leave out so that no link is broken. A peer that reaches nobody blames all."""
    culprits = set()
    while broken:
        ((worst, _),) = Counter(peer for link in broken for peer in link).most_common(1)
        culprits.add(worst)
        broken = [link for link in broken if worst not in link]
    return culprits
