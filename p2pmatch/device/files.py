"""A running peer's eye on files: its sources, and a folder into which batches are dropped.

Both are polled, which works on every file system. A file is read once it has stopped changing.
"""

import asyncio
import os
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote, unquote_to_bytes

from p2pmatch.device.batch_service import Keeper
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.readers import BadRow, ReadOptions, read_graph
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.store import Sources, StoreError
from p2pmatch.jobs.add.originator import batch_name
from p2pmatch.network.logs import Log

POLL = 1.0
"""Seconds between looks, and so how long a file must stay the same."""
_FULL_DISK_PAUSE = 10.0
_PAUSE_A_FILE = 0.001
"""Keeps the looking at a crowded inbox to a small share of one core."""
_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", "~")
_TAKEN = "inbox/"


class _Complaints:
    """Logs a lasting trouble once, not at every look."""

    def __init__(self, log: Log, event: str) -> None:
        self._log, self._event, self._last = log, event, ""

    def about(self, error: Exception) -> None:
        if str(error) != self._last:
            self._last = str(error)
            self._log.warning(self._event, reason=self._last)

    def clear(self) -> None:
        self._last = ""


def read_logging(sources: Sources, log: Log) -> Segment:
    """Read, with the readers' warnings and the number of skipped rows going to the log."""
    count, first = 0, ""

    def skip(row: BadRow) -> None:
        nonlocal count, first
        count, first = count + 1, first or str(row)

    def warn(text: str) -> None:
        log.warning("doubtful data", reason=text)

    shard = read_graph(sources.paths, sources.options, on_bad_row=skip, on_warning=warn)
    if count:
        log.warning("skipped bad rows", count=count, first=first)
    return shard.merged


async def follow_sources(keeper: Keeper, sources: Sources) -> NoReturn:
    """Read the source files again when they change. If that fails, the old data is served."""
    complaints = _Complaints(keeper.log, "still serving the source files as they were")
    previous = refused = ""
    while True:
        await asyncio.sleep(POLL)
        try:
            stamp = await keeper.endpoint.compute(sources.stamp)
            settled, previous = stamp == previous, stamp
            if settled and stamp not in (keeper.store.base_stamp, refused):
                refused = stamp
                await _reload(keeper, sources, stamp)
                complaints.clear()
        except (P2PMatchError, OSError) as error:
            complaints.about(error)
            if isinstance(error, StoreError):
                refused = ""
                await asyncio.sleep(_FULL_DISK_PAUSE)


async def _reload(keeper: Keeper, sources: Sources, stamp: str) -> None:
    segment = await keeper.endpoint.compute(lambda: read_logging(sources, keeper.log))
    if await keeper.endpoint.compute(sources.stamp) != stamp:
        return  # What was read may be half of one version and half of the next.
    await keeper.change(lambda: keeper.store.set_base(segment, stamp))
    counts = {"rows": segment.row_count, "edges": segment.edge_count}
    keeper.log.info("read the changed source files", **counts)


class Inbox:
    """Each file or folder in it becomes a batch, once. The folder itself is never written to."""

    def __init__(self, keeper: Keeper, folder: Path, options: ReadOptions) -> None:
        self._keeper, self._folder, self._options = keeper, folder, options
        self._complaints = _Complaints(keeper.log, "cannot take from the inbox yet")
        self._stamps: dict[str, str] = {}
        self._refused: dict[str, str] = {}

    async def follow(self) -> NoReturn:
        while True:
            try:
                await self._look()
                self._complaints.clear()
            except (P2PMatchError, OSError) as error:
                self._complaints.about(error)
                await asyncio.sleep(_FULL_DISK_PAUSE)
            await asyncio.sleep(max(POLL, _PAUSE_A_FILE * len(self._stamps)))

    async def _look(self) -> None:
        store = self._keeper.store
        before, self._stamps = self._stamps, await self._keeper.endpoint.compute(self._survey)
        self._refused = {name: self._refused[name] for name in self._refused.keys() & self._stamps}
        for name, stamp in self._stamps.items():
            dealt_with = store.memos.get(_TAKEN + name), self._refused.get(name)
            if stamp == before.get(name) and stamp not in dealt_with:
                await self._take(name, stamp)
        taken = (memo for memo in store.memos if memo.startswith(_TAKEN))
        if gone := [memo for memo in taken if memo.removeprefix(_TAKEN) not in self._stamps]:
            await self._keeper.change(lambda: store.remember(dict.fromkeys(gone)))

    def _survey(self) -> dict[str, str]:
        """The stamp of each entry, by its name in a form that can be stored."""
        stamps = {}
        for path in sorted(self._folder.iterdir()):
            if not path.name.startswith(".") and not path.name.endswith(_UNFINISHED):
                name = quote(os.fsencode(path.name))
                try:
                    stamps[name] = Sources([path]).stamp()
                except InputError as error:
                    stamps[name] = str(error)
        return stamps

    async def _take(self, name: str, stamp: str) -> None:
        keeper, path = self._keeper, self._folder / os.fsdecode(unquote_to_bytes(name))
        sources = Sources([path], self._options)
        try:
            segment = await keeper.endpoint.compute(lambda: read_logging(sources, keeper.log))
            if await keeper.endpoint.compute(Sources([path]).stamp) != stamp:
                return
            if segment.node_count:
                await keeper.add(lambda: segment, batch_name(path.name))
        except StoreError:
            raise
        except Exception as error:  # No one file may put an end to the inbox.
            self._refused[name] = stamp
            keeper.log.warning("refused a batch", name=path.name, reason=str(error))
        else:
            # Remembered so that a batch that is removed or expires does not come back.
            await keeper.change(lambda: keeper.store.remember({_TAKEN + name: stamp}))
