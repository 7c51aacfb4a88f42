"""The files that a running peer reads whole: its sources, and a folder of batches.

Both are polled, which works on every file system. A file is read once it has stopped changing.
"""

import asyncio
import os
import time
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote, unquote_to_bytes

from p2pmatch.device.batch_service import BatchService
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.readers import BadRow, ReadOptions, read_graph, source_files
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.store import Sources, Store, StoreError
from p2pmatch.jobs.add.messages import batch_name
from p2pmatch.network.logs import Complaints, Log

POLL = 1.0
"""Seconds between looks, and so how long a file must stay the same."""
_FULL_DISK_PAUSE = 10.0
_PAUSE_A_FILE = 0.001
"""Keeps the looking at a crowded inbox to a small share of one core."""
_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", "~")
_TAKEN, _SOURCES = "inbox/", "sources"
STILL_SERVING = "still serving the source files as they were"
_RESTLESS_CHANGES, _RESTLESS_SECONDS = 3, 600.0
_USE_FOLLOW = "a log that grows belongs under --follow"


class _Restless:
    """Logs files that keep changing, and names one in results while it is unread."""

    def __init__(self, service: BatchService, flag: str) -> None:
        self._service, self._flag = service, flag
        self._seen: dict[str, tuple[str, list[float]]] = {}
        self._logged: set[str] = set()

    def note(self, stamps: dict[str, str], unread: Container[str]) -> None:
        now, before, self._seen, stale = time.monotonic(), self._seen, {}, []
        self._logged &= stamps.keys()
        for name, stamp in stamps.items():
            last, changes = before.get(name, (stamp, []))
            changes = [at for at in changes if at > now - _RESTLESS_SECONDS]
            changes = (changes + [now] * (stamp != last))[-_RESTLESS_CHANGES:]
            self._seen[name] = stamp, changes
            if len(changes) == _RESTLESS_CHANGES:
                stale += [name] * (name in unread)
                if name not in self._logged:
                    self._logged.add(name)
                    self._service.log.warning(
                        "a file keeps changing", file=name, advice=_USE_FOLLOW
                    )
        lag = "keeps changing, so its latest lines were not searched"
        text = f"{self._flag} {batch_name(stale[0])} {lag}; {_USE_FOLLOW}" if stale else None
        self._service.warn(self._flag, text)


async def warn_once_changed(
    sources: Sources, stamp: str, warnings: dict[str, str], log: Log
) -> None:
    """For a peer without a state folder, which never reads its files again."""
    while True:
        await asyncio.sleep(POLL)
        with suppress(P2PMatchError, OSError):
            if await asyncio.to_thread(sources.stamp) != stamp:
                break
    advice = f"restart the peer or give it --state; {_USE_FOLLOW}"
    warnings["--data"] = f"--data {_named(sources)} has changed since it was read; {advice}"
    log.warning("the source files have changed", files=_named(sources), advice=advice)


def _named(sources: Sources) -> str:
    return batch_name(", ".join(path.name or str(path) for path in sources.paths))


def read_logging(sources: Sources, log: Log) -> Segment:
    """Read, with the readers' warnings and the number of skipped rows going to the log."""
    count, first = 0, ""

    def skip(row: BadRow) -> None:
        nonlocal count, first
        count, first = count + 1, first or str(row)

    def warn(text: str) -> None:
        log.warning("doubtful data", reason=text)

    shard = read_graph(
        sources.paths, sources.options, on_bad_row=skip, on_warning=warn, for_peer=True
    )
    if count:
        log.warning("skipped bad rows", count=count, first=first)
    return shard.merged


class SourcesVanishedError(InputError):
    """Files that the base was read from are gone, as when their volume is not mounted."""


def stamp_sources(sources: Sources, store: Store) -> str:
    """Raises `SourcesVanishedError` if reading the files now would lose some of the base."""
    if store.base_stamp and (gone := sources.vanished(store.memos.get(_SOURCES))):
        advice = "to drop a file's data, leave an empty file in its place"
        raise SourcesVanishedError(f"source files have vanished from {', '.join(gone)}; {advice}")
    return sources.stamp()


def remember_sources(listing: dict[str, list[str]], store: Store) -> None:
    """Call with the listing of the files that the base now matches."""
    if listing != store.memos.get(_SOURCES):
        with suppress(StoreError):  # On a full disk the older listing has to do.
            store.remember({_SOURCES: listing})


async def follow_sources(service: BatchService, sources: Sources) -> NoReturn:
    """Read the source files again when they change. If that fails, the old data is served."""
    complaints = Complaints(service.log, STILL_SERVING)
    previous = refused = ""
    restless, name = _Restless(service, "--data"), _named(sources)
    while True:
        await asyncio.sleep(POLL)
        try:
            stamp = await service.endpoint.compute(lambda: stamp_sources(sources, service.store))
            settled, previous = stamp == previous, stamp
            if settled and stamp not in (service.store.base_stamp, refused):
                refused = stamp
                await _reload(service, sources, stamp)
            if current := stamp == service.store.base_stamp:
                complaints.clear()
            restless.note({name: stamp}, () if current else [name])
        except Exception as error:
            complaints.about(error)
            if isinstance(error, StoreError):
                refused = ""
                await asyncio.sleep(_FULL_DISK_PAUSE)


async def _reload(service: BatchService, sources: Sources, stamp: str) -> None:
    listing = await service.endpoint.compute(sources.listing)
    segment = await service.endpoint.compute(lambda: read_logging(sources, service.log))
    if await service.endpoint.compute(sources.stamp) != stamp:
        return  # What was read may be half of one version and half of the next.
    await service.change(lambda: service.store.set_base(segment, stamp))
    await service.change(lambda: remember_sources(listing, service.store))
    counts = {"rows": segment.row_count, "edges": segment.edge_count}
    service.log.info("read the changed source files", **counts)


def _read_regular(sources: Sources, log: Log) -> Segment:
    for path in source_files(sources.paths):
        if not path.is_file():
            raise InputError(f"{path}: is a pipe or a device, whose reading might never end")
    return read_logging(sources, log)


class InboxFolder:
    """Each file or folder in it becomes a batch, once. The folder itself is never written to."""

    def __init__(self, service: BatchService, folder: Path, options: ReadOptions) -> None:
        self._service, self._folder, self._options = service, folder, options
        self._complaints = Complaints(service.log, "cannot take from the inbox yet")
        self._stamps: dict[str, str] = {}
        self._refused: dict[str, str] = {}
        self._restless = _Restless(service, "--inbox")

    async def follow(self) -> NoReturn:
        while True:
            try:
                await self._look()
                self._complaints.clear()
            except Exception as error:
                self._complaints.about(error)
                await asyncio.sleep(_FULL_DISK_PAUSE)
            await asyncio.sleep(max(POLL, _PAUSE_A_FILE * len(self._stamps)))

    async def _look(self) -> None:
        store = self._service.store
        before, self._stamps = self._stamps, await self._service.endpoint.compute(self._read_stamps)
        self._refused = {name: self._refused[name] for name in self._refused.keys() & self._stamps}
        failure = None
        for name, stamp in self._stamps.items():
            dealt_with = store.memos.get(_TAKEN + name), self._refused.get(name)
            if stamp == before.get(name) and stamp not in dealt_with:
                try:
                    await self._take(name, stamp)
                except StoreError as error:  # A smaller file may still fit.
                    failure = error
        unread = {n for n, stamp in self._stamps.items() if store.memos.get(_TAKEN + n) != stamp}
        self._restless.note(self._stamps, unread)
        taken = (memo for memo in store.memos if memo.startswith(_TAKEN))
        if gone := [memo for memo in taken if memo.removeprefix(_TAKEN) not in self._stamps]:
            await self._service.change(lambda: store.remember(dict.fromkeys(gone)))
        if failure:
            raise failure

    def _read_stamps(self) -> dict[str, str]:
        """The stamp of each entry, by its name in a form that can be stored."""
        stamps = {}
        for path in sorted(self._folder.iterdir()):
            if not path.name.startswith(".") and not path.name.endswith(_UNFINISHED):
                name = quote(os.fsencode(path.name))
                try:
                    stamps[name] = Sources([path]).files_stamp()
                except Exception as error:
                    stamps[name] = str(error)
        return stamps

    async def _take(self, name: str, stamp: str) -> None:
        service, path = self._service, self._folder / os.fsdecode(unquote_to_bytes(name))
        sources = Sources([path], self._options)
        try:
            segment = await service.endpoint.compute(lambda: _read_regular(sources, service.log))
            if await service.endpoint.compute(Sources([path]).files_stamp) != stamp:
                return
            if segment.node_count:
                await service.add(lambda: segment, batch_name(path.name))
        except StoreError:
            raise
        except Exception as error:  # No one file may put an end to the inbox.
            self._refused[name] = stamp
            service.log.warning("refused a batch", name=path.name, reason=str(error))
        else:
            # Remembered so that a batch that is removed or expires does not come back.
            await service.change(lambda: service.store.remember({_TAKEN + name: stamp}))
