"""How many jobs a peer runs at once, and the line in which the others wait.

A job first tries every peer at once. If one is full, it gives back all that it holds, and then
waits for a slot on one peer after another, in order of name. So no two jobs wait for each other.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from p2pmatch.jobs.core.messages import FULL
from p2pmatch.network.endpoint import RefusedError

WAITING_A_SLOT = 16
"""How many jobs may wait for each that may run."""


class Slots:
    """No more jobs hold one than the limit, and none takes one while an earlier job waits."""

    def __init__(self, name: str, limit: Callable[[], int]) -> None:
        self._name, self._limit = name, limit
        self._held: set[int] = set()
        self._reserved: dict[int, tuple[asyncio.TimerHandle, float]] = {}
        """The slots of jobs that have yet to open, each with its expiry and its lease."""
        self._line: deque[asyncio.Event] = deque()

    def take(self, job: int) -> None:
        """For a job that opens, until it is released."""
        if job not in self._held and (self._line or len(self._held) >= self._limit()):
            raise self._refusal(FULL)
        self._held.add(job)
        self._end_reservation(job)

    async def reserve(self, job: int, lease: float) -> None:
        """Wait for a slot. It is lost unless the job opens, or is renewed, within the lease."""
        if job in self._held:
            return
        if len(self._line) >= WAITING_A_SLOT * self._limit():
            raise self._refusal("busy")
        self._line.append(turn := asyncio.Event())
        try:
            while self._line[0] is not turn or len(self._held) >= self._limit():
                turn.clear()
                await turn.wait()
            self._held.add(job)
            self._expire(job, lease)
        finally:
            self._line.remove(turn)
            self._call_next()

    def renew(self, job: int) -> None:
        if job in self._reserved:
            self._expire(job, self._reserved[job][1])

    def release(self, job: int) -> None:
        self._held.discard(job)
        self._end_reservation(job)
        self._call_next()

    def _expire(self, job: int, lease: float) -> None:
        self._end_reservation(job)
        self._reserved[job] = asyncio.get_running_loop().call_later(lease, self.release, job), lease

    def _end_reservation(self, job: int) -> None:
        if job in self._reserved:
            self._reserved.pop(job)[0].cancel()

    def _call_next(self) -> None:
        if self._line:
            self._line[0].set()

    def _refusal(self, code: str) -> RefusedError:
        return RefusedError(
            f"{self._name} is at its limit of {self._limit()} queries at once, and "
            f"{len(self._line)} are waiting; try again, or raise its --max-queries",
            code,
        )
