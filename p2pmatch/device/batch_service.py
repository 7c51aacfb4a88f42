"""The peer's half of live data: takes, erases, lists and expires batches, and has them merged."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from functools import partial
from typing import NoReturn

from p2pmatch.device.retention import Retention
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Batch, Store
from p2pmatch.jobs.add.codec import unpack_batch
from p2pmatch.jobs.add.messages import (
    ADD,
    BAD_INPUT,
    DELETE,
    LIST,
    OFFER,
    REMOVE,
    Addition,
    BatchFields,
)
from p2pmatch.network.endpoint import Endpoint, RefusedError, T
from p2pmatch.network.logs import Complaints, Log

SHORTEST_PREFIX = 4


def refuse_batches(endpoint: Endpoint) -> None:
    """For a peer without a store, which could not keep its word that a batch is on disk."""

    async def refuse(_: object) -> NoReturn:
        reason = f"{endpoint.name} has no disk to keep batches on; start it with --state DIR"
        raise RefusedError(reason, "no-state")

    for operation in (OFFER, ADD, DELETE, LIST, REMOVE):
        endpoint.serve(operation.name, refuse)


class BatchService:
    """Changes the store in turn, and gives `on_shard` each new shard before the asker hears."""

    def __init__(
        self,
        endpoint: Endpoint,
        store: Store,
        on_shard: Callable[[Shard], None],
        log: Log,
        *,
        read_only: bool = False,
        now: Callable[[], float] | None = None,
        warnings: dict[str, str] | None = None,
    ) -> None:
        self.now = now or endpoint.wall_time
        """Call it only within a `change`."""
        self._warnings = {} if warnings is None else warnings
        self.endpoint, self.store, self.log = endpoint, store, log
        self._on_shard, self._read_only = on_shard, read_only
        self._served, self._changed = store.shard, asyncio.Event()
        # Writers would queue for the store anyway, and here they do so without a thread each.
        self._writing = asyncio.Lock()
        OFFER.serve(endpoint, self._on_offer)
        ADD.serve(endpoint, self._on_add)
        DELETE.serve(endpoint, self._on_delete)
        LIST.serve(endpoint, self._on_list)
        REMOVE.serve(endpoint, self._on_remove)

    async def change(self, work: Callable[[], T]) -> T:
        """Do something to the store, and serve the result."""
        async with self._writing:
            return await self._apply(work)

    def warn(self, subject: str, text: str | None) -> None:
        """Set or clear what every result says of this peer's data."""
        if text:
            self._warnings[subject] = text
        else:
            self._warnings.pop(subject, None)

    async def add(
        self, read: Callable[[], Segment], name: str, *, replacing: bool = False
    ) -> tuple[Batch, bool]:
        batch, new = await self.change(
            lambda: self.store.add(read(), name, self.now(), replacing=replacing)
        )
        if new:
            self._note("added a batch", batch)
        return batch, new

    async def keep_merging(self) -> NoReturn:
        while True:
            self._changed.clear()
            if not await self._apply(self.store.merge):
                await self._changed.wait()

    async def keep_expiring(self, retention: Retention) -> NoReturn:
        complaints = Complaints(self.log, "cannot expire batches")
        while True:
            await asyncio.sleep(retention.pause)
            try:
                # One change, so that no batch is sent again between being chosen and going.
                for batch in await self.change(lambda: retention.sweep(self.store, self.now())):
                    self._note("a batch expired", batch)
                complaints.clear()
            except (P2PMatchError, OSError) as error:
                complaints.about(error)

    async def _apply(self, work: Callable[[], T]) -> T:
        # A thread cannot be stopped, so what it commits is served even if the asker has gone.
        working = asyncio.ensure_future(self.endpoint.compute(work))
        working.add_done_callback(self._serve_latest)
        return await asyncio.shield(working)

    def _serve_latest(self, _: object) -> None:
        if (shard := self.store.shard) is not self._served:
            self._served = shard
            self._on_shard(shard)
            self._changed.set()

    def _note(self, event: str, batch: Batch) -> None:
        self.log.info(event, id=batch.id, name=batch.name, rows=batch.rows, edges=batch.edges)

    def _check_writable(self) -> None:
        if self._read_only:
            reason = f"{self.endpoint.name} runs with --read-only, and takes no remote changes"
            raise RefusedError(reason, "read-only")

    async def _on_offer(self, batch_id: str) -> BatchFields | None:
        # In turn with the writers, so that a batch that is held is also being served.
        with self._refusing("refused a batch", "added nothing"):
            held = await self.change(lambda: self.store.renew(batch_id, self.now()))
        return astuple(held) if held else None

    async def _on_add(self, addition: Addition) -> tuple[BatchFields, bool]:
        with self._refusing("refused a batch", "added nothing"):
            read = partial(unpack_batch, addition.packed)
            batch, new = await self.add(read, addition.name, replacing=addition.replace)
        return astuple(batch), new

    async def _on_delete(self, packed: bytes) -> tuple[int, int]:
        with self._refusing("refused a deletion", "deleted nothing"):
            rows, edges = await self.change(lambda: self.store.delete(unpack_batch(packed)))
        self.log.info("deleted", rows=rows, edges=edges)
        return rows, edges

    @contextmanager
    def _refusing(self, event: str, result: str) -> Iterator[None]:
        self._check_writable()
        try:
            yield
        except P2PMatchError as error:
            self.log.warning(event, reason=str(error))
            code = BAD_INPUT if isinstance(error, InputError) else "failed"
            raise RefusedError(f"{self.endpoint.name} {result}: {error}", code) from error

    async def _on_list(self, _: None) -> list[BatchFields]:
        batches = self.store.batches
        return await self.endpoint.compute(lambda: list(map(astuple, batches)))

    async def _on_remove(self, prefixes: list[str]) -> list[BatchFields]:
        self._check_writable()
        ids = await self.endpoint.compute(lambda: list(map(self._identify, prefixes)))
        removed = await self.change(lambda: self.store.remove(ids))
        for batch in removed:
            self._note("removed a batch", batch)
        return list(map(astuple, removed))

    def _identify(self, prefix: str) -> str:
        if self.store.find(prefix):
            return prefix
        found = [batch.id for batch in self.store.batches if batch.id.startswith(prefix)]
        if len(found) == 1 and len(prefix) >= SHORTEST_PREFIX:
            return found[0]
        fault = "needs more of the id than" if found else "has no batch"
        reason = f"{self.endpoint.name} {fault} {prefix[:40]!r}, and removed nothing"
        raise RefusedError(reason, BAD_INPUT)
