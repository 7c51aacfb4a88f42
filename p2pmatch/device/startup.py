"""From settings to a peer that holds its data and is ready to start."""

import asyncio
import ctypes
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NoReturn

import structlog

from p2pmatch.device.files import (
    STILL_SERVING,
    SourcesVanishedError,
    read_logging,
    remember_sources,
    stamp_sources,
    warn_once_changed,
)
from p2pmatch.device.peer import Peer
from p2pmatch.device.retention import Clock
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.upkeep import Upkeep
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import DamageError, Sources, Store, StoreError
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.network.logs import Log

_M_ARENA_MAX = -8
_COLLECT_EVERY = 10.0


@contextmanager
def prepare_peer(
    settings: PeerSettings, log: Log | None = None, read: Callable[[], Segment] | None = None
) -> Iterator[Peer]:
    """Holds the state folder until the block ends. `read` replaces the reading of `data`.

    with prepare_peer(PeerSettings("127.0.0.1:7001", state=Path("state"))) as peer:
        async with peer:
            await peer.serve_forever()
    """
    logger: Log = log or structlog.get_logger()
    # The addresses and the key are checked before the data is read, which may take a while.
    peer = Peer(
        Shard(),
        settings.listen,
        name=settings.name,
        join=settings.join,
        advertise=settings.advertise,
        key_file=settings.key,
        insecure=settings.insecure,
        limits=JobLimits(settings.max_queries, settings.max_query_memory, settings.capacity),
        metrics=settings.metrics,
        transient=settings.transient,
        lan=settings.lan,
        log=logger,
    )
    sources = Sources(settings.data, settings.reading)
    read = read or (lambda: read_logging(sources, logger))
    if settings.state is None:
        if settings.data:
            peer.duty = partial(warn_once_changed, sources, sources.stamp(), peer.warnings, logger)
            peer.shard = Shard((read(),))
        yield peer
        return
    if not settings.state.exists():
        sources.stamp()  # A mistyped path leaves no folder behind.
    with _open_store(settings.state, settings, logger) as store:
        if settings.data:
            _update_base(store, sources, read, logger)
        clock = Clock(store, settings.keep)
        if expired := settings.retention.sweep(store, clock.now()):
            logger.info("batches expired", count=len(expired))
        peer.shard = store.shard
        peer.upkeep = Upkeep(store, settings, logger, clock.now, peer.warnings)
        yield peer


def _update_base(store: Store, sources: Sources, read: Callable[[], Segment], log: Log) -> None:
    try:
        stamp, listing = stamp_sources(sources, store), sources.listing()
    except SourcesVanishedError as error:
        log.warning(STILL_SERVING, reason=str(error))
        return
    if stamp != store.base_stamp:
        if store.base_stamp:
            log.info("the source files have changed; reading them again")
        store.set_base(read(), stamp)
    remember_sources(listing, store)


def _open_store(folder: Path, settings: PeerSettings, log: Log) -> Store:
    def warn(reason: str) -> None:
        log.warning("trouble in the state folder", reason=reason)

    try:
        return Store(folder, has_sources=bool(settings.data), salvage=settings.salvage, warn=warn)
    except DamageError as error:
        advice = "restore the folder from a copy, or pass --salvage to drop what is damaged"
        raise StoreError(f"{error}; {advice}") from error


def prepare_memory() -> None:
    """Keep a peer's process from creeping up in size. Not for a process that is someone else's.

    Call after the imports, and before any thread starts or data is read.
    """
    gc.freeze()  # So that a full collection need not visit the imported modules.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt and "MALLOC_ARENA_MAX" not in os.environ:
        # glibc gives each thread a heap, and each heap grows to the largest job that it ever saw.
        mallopt(_M_ARENA_MAX, 1)


async def keep_collecting() -> NoReturn:
    """A finished job is a cycle of few objects and large arrays. Python's collector counts only
    objects, so left to itself it lets the arrays of hundreds of jobs pile up.
    """
    while True:
        await asyncio.sleep(_COLLECT_EVERY)
        gc.collect()
