"""Asking one peer to take, list or drop batches. `device.batch_service` is the other half."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import increment_id
from p2pmatch.graph.store.batch import Batch
from p2pmatch.jobs.add.codec import pack_batch
from p2pmatch.jobs.add.messages import (
    ADD,
    BAD_INPUT,
    DELETE,
    LIST,
    OFFER,
    REMOVE,
    Addition,
    batch_name,
)
from p2pmatch.jobs.core.job import DEFAULT_PATIENCE, Outcome, Peers, Stats
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError, UnreachableError
from p2pmatch.network.messages import Operation, Q, R

_WORTH_OFFERING = 16 << 10
"""Before more bytes than this, a round trip finds out whether the peer needs and will take them."""


@dataclass(frozen=True)
class Receipt:
    """A peer's word that some rows and edges are on its disk."""

    outcome: Outcome
    batch: Batch | None
    """None if there was nothing to add."""
    new: bool
    """False if the peer held this batch already."""

    def to_json(self) -> dict[str, Any]:
        batch = self.batch.to_json() if self.batch else None
        return self.outcome.to_json() | {"batch": batch, "new": self.new}


@dataclass(frozen=True)
class BatchList:
    """The batches that a peer holds, oldest first, and those that it has just dropped."""

    outcome: Outcome
    batches: tuple[Batch, ...]
    removed: tuple[Batch, ...] = ()

    def to_json(self) -> dict[str, Any]:
        lists = {"batches": self.batches, "removed": self.removed}
        return self.outcome.to_json() | {
            key: [batch.to_json() for batch in batches] for key, batches in lists.items()
        }


@dataclass(frozen=True)
class Deletion:
    """A peer's word that so many rows and edges are gone for good."""

    outcome: Outcome
    rows: int
    edges: int

    def to_json(self) -> dict[str, Any]:
        return self.outcome.to_json() | {"rows": self.rows, "edges": self.edges}


class _Client:
    def __init__(self, endpoint: Endpoint, peer: str, patience: float | None) -> None:
        self._endpoint, self._peer, self._patience = endpoint, peer, patience or DEFAULT_PATIENCE
        self._clock, self._meter = asyncio.get_running_loop().time, Meter()
        self._started = self._clock()

    async def ask(self, operation: Operation[Q, R], request: Q) -> R:
        try:
            return await operation.send(
                self._endpoint, self._peer, request, patience=self._patience, meter=self._meter
            )
        except RefusedError as refusal:
            if refusal.code == BAD_INPUT:
                raise InputError(str(refusal)) from None
            raise

    def outcome(self) -> Outcome:
        stats = Stats(self._clock() - self._started, self._meter.bytes, self._meter.messages)
        return Outcome("complete", Peers((self._peer,), ()), stats)


async def send_batch(
    endpoint: Endpoint,
    peer: str,
    segment: Segment,
    name: str = "",
    patience: float | None = None,
    *,
    replace: bool = False,
) -> Receipt:
    """Returns once the batch is on the peer's disk, and in every query that starts afterwards."""
    client = _Client(endpoint, peer, patience)
    packed = await endpoint.compute(lambda: pack_batch(segment))
    if (len(packed) > _WORTH_OFFERING and not replace) or not segment.node_count:
        held = await client.ask(OFFER, increment_id(segment.digest))
        if held or not segment.node_count:
            return Receipt(client.outcome(), Batch(*held) if held else None, new=False)
    try:
        batch, new = await client.ask(ADD, Addition(batch_name(name), packed, replace))
    except UnreachableError as error:
        reason = f"{error}; it may or may not have the batch, and adding it again is safe"
        raise UnreachableError(reason) from None
    return Receipt(client.outcome(), Batch(*batch), new)


async def send_deletion(
    endpoint: Endpoint, peer: str, named: Segment, patience: float | None = None
) -> Deletion:
    client = _Client(endpoint, peer, patience)
    packed = await endpoint.compute(lambda: pack_batch(named))
    try:
        rows, edges = await client.ask(DELETE, packed)
    except UnreachableError as error:
        reason = f"{error}; it may or may not have deleted them, and asking again is safe"
        raise UnreachableError(reason) from None
    return Deletion(client.outcome(), rows, edges)


async def ask_for_batches(
    endpoint: Endpoint, peer: str, remove: Sequence[str] = (), patience: float | None = None
) -> BatchList:
    """First drops the batches whose ids are, or begin with, those in `remove`."""
    client = _Client(endpoint, peer, patience)
    removed = await client.ask(REMOVE, list(remove)) if remove else []
    held = await client.ask(LIST, None)
    return BatchList(
        client.outcome(), *(tuple(Batch(*fields) for fields in part) for part in (held, removed))
    )
