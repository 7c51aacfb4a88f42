"""How every job runs and stops, seen from the command that started it."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from typing import Generic, TypeVar

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Job, Opening
from p2pmatch.network.endpoint import Tasks

Result = TypeVar("Result")

_GRACE_SECONDS, _GRACE_TRIPS = 1.0, 4
"""How long a stopped job may take to make something of what it has."""


class Originator(ABC, Generic[Opening, Result]):
    """One run of one job.

    There is one way to stop. At the timeout or the user's stop `attempt` is cancelled, and
    `salvage` gets a short grace. However a run ends, its tasks end and its job is closed.
    """

    def __init__(self, job: Job[Opening]) -> None:
        self.job = job
        self.tasks = Tasks()
        """They outlast an attempt and the grace."""

    @abstractmethod
    async def attempt(self) -> None:
        """Do the work on the live shards. After a `ShardLostError` this is called again."""

    async def salvage(self, grace: float) -> None:
        """Improve the result of a stopped job. It is cancelled after `grace` seconds."""

    @abstractmethod
    def result(self) -> Result:
        """The best so far, which must rest on no shard that is lost."""

    async def run(self, meanwhile: AbstractAsyncContextManager[None] | None = None) -> Result:
        """`meanwhile` is entered and left while the job is open."""
        async with self.job, meanwhile or nullcontext():
            try:
                await self.job.run(self.attempt)
                if self.job.stopped:
                    await self._salvage_briefly()
            finally:
                self.tasks.cancel()
        return self.result()

    async def _salvage_briefly(self) -> None:
        job = self.job
        # The loop's clock moves on only between turns, and the work so far must not use the grace.
        await asyncio.sleep(0)
        peers = [peer for shard in job.live for peer in job.shards[shard].peers]
        grace = _GRACE_SECONDS + _GRACE_TRIPS * max(map(job.endpoint.round_trip, peers), default=0)
        with suppress(TimeoutError, NetworkError):
            async with asyncio.timeout(grace):
                await self.salvage(grace)
