"""What a job sees of the network: who is there, and requests with replies.

A peer, a passing originator and a search in one process all offer this, on sockets or simulated.
Time is the running event loop's, so the simulator's loop makes it virtual.
"""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from random import Random
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

from p2pmatch.errors import NetworkError
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.traces import TraceStore

T = TypeVar("T")
State: TypeAlias = Literal["alive", "suspect", "dead", "left"]
Handler: TypeAlias = Callable[[Any], Awaitable[Any]]
"""Turns a request's body into the reply's. Bodies are whatever msgpack carries."""
_PAUSE_EVERY = 0.1
_TURNS_A_PAUSE = 64
"""A stop passes through many tasks, one a turn of the loop. With a piece of work between each two
turns, it would take that many pieces."""


class UnreachableError(NetworkError):
    """Nothing came from a peer, directly or through another, for as long as the caller waited."""

    def __init__(self, reason: object, *, refused: bool = False, speaks: int = 0) -> None:
        super().__init__(reason)
        self.refused = refused
        """The device is there, and says that nothing listens on the port."""
        self.speaks = speaks
        """The other version of the protocol that is spoken there, or 0."""


class RefusedError(NetworkError):
    """A peer would not serve a request. A handler raises this to tell the caller why."""

    def __init__(self, reason: str, code: str = "refused") -> None:
        super().__init__(reason)
        self.code = code


@dataclass(frozen=True)
class Member:
    name: str
    address: str
    state: State
    summary: Mapping[str, Any] = field(default_factory=dict)
    """What the peer last published about its shard. It may lag, unless the shard is `fixed`."""
    belongs: bool = True
    """Whether a proof must cover it."""
    fixed: bool = False
    """Its shard cannot change: it takes no batches and follows no files."""
    holdings: Holdings = field(default_factory=Holdings)
    since: int = 0
    """When it fell silent or left, in seconds since 1970; 0 if unknown."""
    speaks: int = 0
    """The other version of the protocol that it was found to speak, or 0."""


class Unreached(NamedTuple):
    """A peer or `--join` address with which a peer has yet to compare directories."""

    name: str
    since: int
    speaks: int


@dataclass
class Meter:
    """Traffic that requests caused in both directions, with framing, retries and relays."""

    bytes: int = 0
    messages: int = 0


class Tasks:
    """Background tasks that end with their owner."""

    def __init__(self, on_failure: Callable[[BaseException], object] = lambda _: None) -> None:
        self._on_failure = on_failure
        self._running: dict[asyncio.Task[Any], None] = {}

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._forget)
        return task

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    def _forget(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and (failure := task.exception()):
            self._on_failure(failure)


class Endpoint(ABC):
    name: str
    random: Random

    @cached_property
    def traces(self) -> TraceStore:
        """What this node asked and answered in its recent jobs."""
        return TraceStore()

    @abstractmethod
    def members(self) -> list[Member]:
        """Every peer in the directory, by name; this one too, unless it is only passing."""

    @property
    def roster(self) -> int:
        """Equal on two nodes that agree on whose data a proof must cover."""
        return 0

    async def reconcile(self, peer: str, patience: float, meter: Meter) -> Holdings:
        """Add to `members` what that peer knows. Returns what it says of its own state folder."""
        return Holdings()

    def unreached(self) -> list[Unreached]:
        """Empty unless this peer has reason to doubt that it knows the whole network."""
        return []

    def shortest_patience(self, peer: str) -> float:
        """What any patience is stretched to on the link to that peer."""
        return 0.0

    def refuses(self, peer: str) -> bool:
        """Whether its port refuses connections, and no other peer has a way to it either."""
        return False

    def wall_time(self) -> float:
        """Seconds since 1970. For people, and for ages on one device: clocks need not agree."""
        return time.time()

    @abstractmethod
    async def refresh(self) -> None:
        """Bring a passing originator's copy of the directory up to date."""

    def dial_all(self) -> None:  # noqa: B027 - only a passing originator has no links yet
        """Open links to all peers at once, ahead of the requests that will need them."""

    @abstractmethod
    def publish(self, summary: Mapping[str, Any]) -> None:
        """Replace this peer's summary in the directory."""

    @abstractmethod
    def serve(self, kind: str, handler: Handler) -> None:
        """Run `handler` in a task of its own for each request of this kind, once per request."""

    @abstractmethod
    async def request(
        self, peer: str, kind: str, body: Any, *, patience: float, meter: Meter | None = None
    ) -> Any:
        """Return the peer's reply, however long its handler takes.

        Raises `UnreachableError` once the peer has been silent for `patience` seconds (longer on
        a link measured to be slow), and `RefusedError` if it declines.
        """

    @abstractmethod
    def round_trip(self, peer: str) -> float:
        """The smoothed round trip to a peer in seconds, or a guess before any was measured."""

    @abstractmethod
    async def compute(self, work: Callable[[], T]) -> T:
        """Run long array work without stalling liveness."""


class SoloEndpoint(Endpoint):
    """A network of one peer: what a search in one process runs on."""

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
