"""What peers say to each other to learn their borders."""

from p2pmatch.jobs.core.messages import JobKind, Metered, ReplicaSet
from p2pmatch.network.messages import Message, Operation


class BorderOpening(Message, frozen=True):
    index: int
    slot: int
    nodes: int
    uncovered: int
    sample: bytes
    """The shard's lowest keys, from which the share of shared nodes is judged."""


class Scope(Message, frozen=True):
    """Which nodes are compared."""

    bits: int
    slices: int
    focus: bytes | None
    """The hashes of the nodes that are new to some shard; None to compare all."""


class Comparison(Message, frozen=True):
    shards: list[ReplicaSet]
    scope: Scope
    slice: int


class Adoption(Message, frozen=True):
    """Fetch your part of every slice, and make it your index."""

    shards: list[ReplicaSet]
    scope: Scope
    slot: int
    comparers: list[int]
    """For each slice, the shard that compared it."""
    base: int
    slots: list[int]
    """The index that this one extends, and each shard's slot there, or -1."""


BORDERS = JobKind[None, BorderOpening]("borders")
NEW = Operation[tuple[int, bool], bytes]("new", 0)
"""Originator to all: hashes of so many bits, of the uncovered nodes or, if true, of all."""
COMPARE = Operation[Comparison, Metered[None]]("compare", 1)
"""Originator to the comparer of one slice."""
HASHES = Operation[tuple[Scope, int], bytes]("hashes", 2)
"""Comparer to all: the hashes and roles in one slice."""
ADOPT = Operation[Adoption, Metered[None]]("adopt", 3)
"""Originator to every peer, replicas too."""
SHARERS = Operation[tuple[int, int], bytes]("sharers", 4)
"""Peer to comparer: in one slice, who shares the nodes of one shard."""
