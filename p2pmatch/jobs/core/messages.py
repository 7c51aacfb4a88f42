"""The requests that every job is made of: open, ask, keep and close, and reserve if it waits."""

from typing import Any, Generic, TypeAlias

from p2pmatch.network.endpoint import Unreached
from p2pmatch.network.messages import Message, Operation, Q, R

LONGEST_LEASE = 3600.0
CLOSED = "closed"
"""The code of a refusal that means: the job is not open here, so open it again."""
FULL = "full"
"""The code of one that means: reserve a slot first."""
ViewId: TypeAlias = tuple[int, int]
"""A watch, and one of its rounds."""


class JobKind(Operation[Q, R]):
    """A kind of job, with the type of its arguments and of what each shard says when it opens."""


class JobSpec(Message, frozen=True):
    """What a job is. Whoever has it can open the job on a peer again."""

    id: int
    kind: str
    arguments: Any
    """Checked against the `JobKind`."""
    patience: float
    observed: bool = False
    """Somebody will ask how it went, step by step."""
    age: float = 0.0
    """Leave out the batches that were added in this many seconds before it opened."""
    view: ViewId | None = None
    """Use the shard as this round saw it, on a peer that still has that."""

    @property
    def lease(self) -> float:
        return min(2 * self.patience + 10, LONGEST_LEASE)


class Opened(Message, frozen=True):
    digest: bytes
    opening: Any
    """Checked against the `JobKind`."""
    roster: int = 0
    unreached: tuple[Unreached, ...] = ()
    """These two are the peer's `Endpoint`'s."""
    warnings: tuple[str, ...] = ()


class Ask(Message, frozen=True):
    job: int
    check: bytes
    """The `ReplicaSet.check` of the shard that is meant."""
    code: int
    request: Any
    """Checked against the operation of that code."""


class ReplicaSet(Message, frozen=True):
    """One distinct shard, and the peers that hold it."""

    check: bytes
    """The start of its digest: enough to notice that a restarted peer holds something else."""
    peers: tuple[str, ...]


class Metered(Message, Generic[R], frozen=True):
    """A reply, with what the peer's own requests to others have cost since its last such reply."""

    bytes: int
    messages: int
    value: R


OPEN = Operation[JobSpec, Opened]("open")
ASK = Operation[Ask, Any]("ask")
RESERVE = Operation[JobSpec, None]("reserve")
KEEP = Operation[int, None]("keep")
CLOSE = Operation[int, None]("close")
