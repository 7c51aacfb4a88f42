"""A job's state on one peer, and how its methods come to answer requests."""

import asyncio
from abc import ABC
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import iscoroutinefunction
from typing import Any, ClassVar, Protocol, TypeVar

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.messages import JobSpec, Metered, ReplicaSet
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError, T, Tasks
from p2pmatch.network.messages import Operation, Q, R, to_plain

Owner = TypeVar("Owner", bound="Responder")


@dataclass(frozen=True)
class JobLimits:
    jobs: int = 16
    """Jobs open at once. More serve more users, and each may take `memory`."""
    memory: int = 2 << 30
    """Bytes of arrays that one job may hold."""
    capacity: float = 1.0
    """Its part of a divided query, relative to the peers that hold the same data."""


class Host(Protocol):
    """What a worker sees of the `JobHost` that runs it."""

    endpoint: Endpoint
    limits: JobLimits

    @property
    def workers(self) -> Mapping[int, "Worker"]: ...


def answers(
    operation: Operation[Q, R],
) -> Callable[[Callable[[Owner, Q], Awaitable[R]]], Callable[[Owner, Q], Awaitable[R]]]:
    """Marks the coroutine method that replies to an operation."""
    return partial(_mark, operation)


def computes(
    operation: Operation[Q, R],
) -> Callable[[Callable[[Owner, Q], R]], Callable[[Owner, Q], R]]:
    """Marks a plain method that replies to an operation. It runs under `Endpoint.compute`."""
    return partial(_mark, operation)


def _mark(operation: Operation[Any, Any], method: T) -> T:
    vars(method)["operation"] = operation
    return method


class Responder:
    """Replies to the operations that its methods, or its bases', are marked with."""

    endpoint: Endpoint
    operations: ClassVar[dict[int, tuple[Operation[Any, Any], str]]] = {}
    """By code, each with the name of its method."""

    def __init_subclass__(cls) -> None:
        cls.operations = {}
        for base in reversed(cls.__mro__):
            for name, method in vars(base).items():
                if isinstance(operation := getattr(method, "operation", None), Operation):
                    if cls.operations.get(operation.code, (operation,))[0] is not operation:
                        raise TypeError(f"{cls.__name__} has two operations {operation.code}")
                    cls.operations[operation.code] = operation, name

    def operation(self, code: int) -> Operation[Any, Any]:
        if code not in self.operations:
            raise RefusedError(f"{self.endpoint.name} knows no operation {code}; upgrade it")
        return self.operations[code][0]

    async def respond(self, operation: Operation[Any, Any], plain: object) -> object:
        method = getattr(self, self.operations[operation.code][1])
        reply = partial(method, operation.read_request(plain))
        computed = reply() if iscoroutinefunction(method) else self.endpoint.compute(reply)
        return to_plain(await computed)


class Worker(Responder, ABC):
    """One job's state on one peer.

    It sees only the shard as it was when the job opened. Unless it is a `GroupWorker`, replicas
    must give the same reply to the same request, for any may stand in for another at any time.
    """

    within: int | None = None
    """The job of which this one is a step, and whose slot it shares."""

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        self.host, self.spec, self.shard = host, spec, shard
        self.endpoint = host.endpoint
        self.opened = asyncio.get_running_loop().time()
        self.tasks = Tasks()
        self.meter = Meter()
        """What its `client`s have sent, and `metered` has not yet reported."""

    async def opening(self) -> object:
        """What the originator learns of this shard when the job opens, as its `JobKind` says."""
        return None

    def close(self) -> None:
        self.tasks.cancel()

    def client(self, shards: Sequence[ReplicaSet]) -> ShardClient:
        """A way to ask the job's other shards."""
        return ShardClient(self.endpoint, self.spec, shards, self.meter)

    def metered(self, value: R) -> Metered[R]:
        reply = Metered(self.meter.bytes, self.meter.messages, value)
        self.meter.bytes = self.meter.messages = 0
        return reply
