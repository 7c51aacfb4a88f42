"""`--follow`: each complete new line of some logs becomes part of the shard, exactly once.

Lines and the cursor beyond them are one commit of the store, so no crash can part them.
"""

import asyncio
import dataclasses
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from threading import Lock
from typing import NoReturn

import msgspec
from msgspec.structs import replace

from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.retention import Retention
from p2pmatch.device.tails import Cursor, Tail, Tails
from p2pmatch.errors import InputError
from p2pmatch.graph.readers import BadRow, ReadOptions
from p2pmatch.graph.readers.feed import Feed, Piece
from p2pmatch.jobs.add.messages import batch_name

POLL = 0.5
PIECE = 2 << 20
"""Bytes that are taken at once, and so the longest line."""
_LONGEST_WAIT = 10.0
"""Seconds for the end of a quote or a line, before something is said."""
_MOST_DOUBTS = 20
_WARNING = "follow"


class Follower:
    def __init__(
        self,
        service: BatchService,
        patterns: Sequence[Path],
        options: ReadOptions,
        retention: Retention,
    ) -> None:
        self._service, self._options, self._retention = service, options, retention
        self._tails = Tails(patterns, service.store.memos)
        self._troubles: list[str] = []
        self._doubts: set[str] = set()
        self._turn = Lock()
        if options.keep_repeats:
            self._options = dataclasses.replace(options, keep_repeats=False)
            self._doubt("--follow", "--keep-repeats does not apply, so identical lines count once")

    async def follow(self) -> NoReturn:
        try:
            while True:
                if not await self.look():
                    await asyncio.sleep(POLL)
        finally:
            with self._turn:
                self._tails.close()

    async def look(self) -> bool:
        """Take a piece of each file that has grown. True if one has more already."""
        service, tails, behind = self._service, self._tails, []
        troubles: list[str] = []
        try:
            troubles, grown = await service.endpoint.compute(self._find_grown)
            for tail in grown:
                try:
                    if await service.change(partial(self._take, tail)):
                        behind.append(f"{tail.cursor.path}: has not been read to its end yet")
                except Exception as error:  # No one file may hold up the others.
                    troubles.append(f"{tail.cursor.path}: {error}")
            for tail in tails.open:
                if tail.trouble:
                    troubles.append(tail.trouble)
                elif tail.unfinished and time.monotonic() > tail.unfinished + _LONGEST_WAIT:
                    place = f"{tail.cursor.path}, line {tail.cursor.lines + 1}"
                    troubles.append(f"{place}: is not read until a line feed ends it")
            if tails.dropped:
                await service.change(partial(service.store.remember, dict.fromkeys(tails.dropped)))
                tails.dropped.clear()
        except Exception as error:
            troubles.append(str(error))
        for trouble in troubles:
            if trouble not in self._troubles:
                service.log.warning("cannot follow", reason=trouble)
        self._troubles = troubles
        service.warn(_WARNING, next((f"--follow {each}" for each in troubles + behind), None))
        return bool(behind)

    def _find_grown(self) -> tuple[list[str], list[Tail]]:
        with self._turn:
            troubles = list(self._tails.look())
            return troubles, [tail for tail in self._tails.open if tail.state() != tail.settled]

    def _take(self, tail: Tail) -> bool:
        with self._turn:
            if tail not in self._tails.open:
                return False
            state, cursor, content = tail.state(), tail.cursor, tail.read(PIECE)
            if content is None:
                return False
            try:
                tail.trouble, (piece, skipping) = None, self._read(tail, content)
            except InputError as error:
                tail.trouble, tail.settled = str(error), state
                return False
            if piece.taken:
                if not (moved := tail.after(content[: piece.taken])):
                    return False
                lines, bad = cursor.lines + piece.lines, cursor.bad_lines + len(piece.bad)
                moved = replace(moved, lines=lines, bad_lines=bad, skipping=skipping)
                self._commit(tail, replace(moved, layout=piece.layout), piece)
            more = len(content) == PIECE
            if not more and (piece.layout is None or b"\n" not in content[piece.taken :]):
                tail.settled = state
            cut = not more and content.rpartition(b"\n")[2].strip()
            tail.unfinished = time.monotonic() if cut else None
            return more and bool(piece.taken)

    def _read(self, tail: Tail, content: bytes) -> tuple[Piece, bool]:
        """Also returns whether the piece ends within a line that is being skipped."""
        cursor = tail.cursor
        # A writer that does not append leaves a hole when its file is truncated.
        if hole := len(content) - len(content.lstrip(b"\0")):
            text, full = content[hole:], len(content) == PIECE
            if full or b"\n" in text:
                piece = Piece(cursor.layout) if full else self._read(tail, text)[0]
                piece.taken += hole
                return piece, False
        end = content.find(b"\n") + 1
        if cursor.skipping:
            return Piece(cursor.layout, taken=end or len(content), lines=int(end > 0)), not end
        if not end and len(content) == PIECE:
            reason = f"the line is longer than the limit of {PIECE >> 20} MiB"
            bad = BadRow(cursor.path, f"line {cursor.lines + 1}", reason)
            return Piece(cursor.layout, taken=len(content), bad=[bad]), True
        feed = Feed(cursor.path, self._options, cursor.lines, partial(self._doubt, cursor.path))
        piece = feed.read(content, cursor.layout, cursor.former, patient=True)
        if piece.taken or b"\n" not in content:
            tail.waiting = None
        elif tail.waiting is None:
            tail.waiting = time.monotonic()
        elif time.monotonic() > tail.waiting + _LONGEST_WAIT:
            piece = feed.read(content, cursor.layout, cursor.former, patient=False)
        return piece, False

    def _commit(self, tail: Tail, cursor: Cursor, piece: Piece) -> None:
        service, retention = self._service, self._retention
        service.store.append(
            piece.segment,
            batch_name(Path(cursor.pattern).name),
            service.now(),
            {tail.key: msgspec.to_builtins(cursor)},
            span=retention.span,
            most=retention.lines_a_batch,
        )
        tail.cursor, tail.grown = cursor, time.monotonic()
        if piece.bad:
            counts = {"count": len(piece.bad), "in_file": cursor.bad_lines}
            service.log.warning("skipped bad lines", **counts, first=str(piece.bad[0]))

    def _doubt(self, path: str, text: str) -> None:
        if text not in self._doubts and len(self._doubts) < _MOST_DOUBTS:
            self._doubts.add(text)
            self._service.log.warning("doubtful data", reason=f"{path}: {text}")
