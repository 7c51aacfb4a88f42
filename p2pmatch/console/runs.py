"""One job that the page started, and what can be shown of it so far."""

import asyncio
from abc import ABC, abstractmethod
from itertools import count
from typing import Any, ClassVar

from p2pmatch.console.failures import describe_failure
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.model import Query

MOST_SHOWN = 200
"""The page gets a whole list again whenever it changes."""
_ids = count(1)


class Run(ABC):
    """A subclass reads its request in `__init__`, so a wrong one is refused before it starts."""

    kind: ClassVar[str]
    query: Query | None = None

    def __init__(self, control: Control) -> None:
        self.id, self.control = next(_ids), control
        self.progress = "Asking the peers"
        self.outcome: Outcome | None = None
        self.error: str | None = None
        self.task: asyncio.Task[None] | None = None

    @abstractmethod
    async def work(self, endpoint: Endpoint) -> Outcome: ...

    @abstractmethod
    def shown(self) -> dict[str, Any]:
        """For the page: the `result` once there is one, and whatever else its view draws."""

    async def attempt(self, endpoint: Endpoint) -> None:
        try:
            self.outcome = await self.work(endpoint)
        except Exception as error:
            self.error = describe_failure(error)

    def to_json(self) -> dict[str, Any]:
        running = not (self.task and self.task.done())
        state = {"id": self.id, "running": running, "progress": self.progress, "error": self.error}
        return state | self.shown()


def check_listed(k: int | None, command: str) -> None:
    if k is None or k > MOST_SHOWN:
        raise InputError(f"the console lists up to {MOST_SHOWN}; `p2pmatch {command}` lists more")
