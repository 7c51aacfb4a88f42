"""Where a peer has got to in each followed file, whatever is done to the file.

A *cursor* is an offset with checksums of the bytes at the file's start and just before that offset.
It belongs to whichever file has those bytes: the same one under any name, or the copy that was made
before it was truncated. A file that no cursor fits is read from its start.
"""

import glob
import os
import stat
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from p2pmatch.graph.readers.feed import Layout

MEMO = "follow/"
MOST_FILES = 1000
"""Each holds a descriptor, so that it can be finished after it is moved away or deleted."""
_CHECKED = 1024
_LINGER = 300.0
"""Seconds of quiet after which a file that was rotated away is let go."""


class Cursor(msgspec.Struct, frozen=True):
    pattern: str
    path: str
    inode: int
    offset: int = 0
    lines: int = 0
    bad_lines: int = 0
    checksum: int = 0
    layout: Layout | None = None
    former: Layout | None = None
    """That of the file that had this path before."""
    skipping: bool = False
    """The offset is within a line that is too long."""


@dataclass(eq=False)
class Tail:
    key: str
    cursor: Cursor
    descriptor: int
    settled: tuple[int, int] | None = None
    """The file's size and time when there was last nothing to take."""
    grown: float = field(default_factory=time.monotonic)
    waiting: float | None = None
    """Since when a quote has been open."""
    unfinished: float | None = None
    """Since when the file has ended in the middle of a line, and not grown."""
    trouble: str | None = None
    """Why the file, as it is, cannot be read."""

    def state(self) -> tuple[int, int]:
        status = os.fstat(self.descriptor)
        return status.st_size, status.st_mtime_ns

    def read(self, most: int) -> bytes | None:
        """The bytes after the cursor, or None if the file no longer has those before it."""
        content = os.pread(self.descriptor, most, self.cursor.offset)
        return content if _fits(self.descriptor, self.cursor) else None

    def after(self, taken: bytes) -> Cursor | None:
        """The cursor beyond these bytes, or None if the file was rewritten meanwhile."""
        offset = self.cursor.offset + len(taken)
        checksum, end = _checksum(self.descriptor, offset), taken[-_CHECKED:]
        if os.pread(self.descriptor, len(end), offset - len(end)) != end or checksum is None:
            return None
        return replace(self.cursor, offset=offset, checksum=checksum)


class Tails:
    """One tail for each file that a pattern matches, or did until lately. Not for two threads."""

    def __init__(self, patterns: Sequence[Path], memos: Mapping[str, Any]) -> None:
        self._patterns = [str(pattern.absolute()) for pattern in patterns]
        self.open: list[Tail] = []
        self.dropped: list[str] = []
        """The memos that are of no more use."""
        self._unplaced = {
            key: msgspec.convert(value, Cursor)
            for key, value in memos.items()
            if key.startswith(MEMO)
        }
        self._count = max((int(key.removeprefix(MEMO)) for key in self._unplaced), default=0)
        self._layouts = {c.path: c.layout or c.former for c in self._unplaced.values()}

    def look(self) -> Iterator[str]:
        """Bring `open` up to date, the oldest file first. Yields each trouble."""
        matched = self._matched()
        for tail in list(self.open):
            cursor = tail.cursor
            if cursor.layout:
                self._layouts[cursor.path] = cursor.layout
            if tail.state() != tail.settled and not _fits(tail.descriptor, cursor):
                self._unplaced[tail.key] = cursor
                self._close(tail)
        paths = {path for _, path in matched.values()}
        for key, cursor in list(self._unplaced.items()):
            # The cursor of a log that is no longer followed waits, in case it is again.
            wanted = cursor.pattern in self._patterns or cursor.path in paths
            if wanted and not self._attach(key, cursor, Path(cursor.path), same=True):
                self._place(key, cursor, paths)
        self._layouts = dict(list(self._layouts.items())[-2 * MOST_FILES :])
        held = {_identity(os.fstat(tail.descriptor)): tail for tail in self.open}
        for identity, tail in held.items():
            if identity in matched:
                pattern, path = matched[identity]
                tail.cursor = replace(tail.cursor, pattern=pattern, path=path)
            elif tail.state() == tail.settled and time.monotonic() > tail.grown + _LINGER:
                if tail.state()[0] > tail.cursor.offset:
                    yield f"{tail.cursor.path}: was rotated with a last line that has no end"
                self.dropped.append(tail.key)
                self._close(tail)
        for identity in [each for each in matched if each not in held]:
            pattern, path = matched[identity]
            if len(self.open) >= MOST_FILES:
                yield f"{pattern}: over the limit of {MOST_FILES:,} files; move old ones away"
                break
            try:
                descriptor = _open(path)
            except OSError as error:
                yield f"{path}: {error.strerror}"
                continue
            self._count += 1
            cursor = Cursor(pattern, path, identity[1], former=self._layouts.pop(path, None))
            self.open.append(Tail(f"{MEMO}{self._count}", cursor, descriptor))
        for pattern in set(self._patterns) - {pattern for pattern, _ in matched.values()}:
            yield f"{pattern}: matches no file yet"

    def close(self) -> None:
        for tail in list(self.open):
            self._close(tail)

    def _close(self, tail: Tail) -> None:
        self.open.remove(tail)
        os.close(tail.descriptor)

    def _matched(self) -> dict[tuple[int, int], tuple[str, str]]:
        found = []
        for pattern in self._patterns:
            # A name may hold brackets and mean only itself.
            for path in [pattern] if Path(pattern).is_file() else glob.glob(pattern):  # noqa: PTH207
                with suppress(OSError):
                    if stat.S_ISREG((status := Path(path).stat()).st_mode):
                        found.append((status.st_mtime_ns, _identity(status), pattern, path))
        return {identity: (pattern, path) for _, identity, pattern, path in sorted(found)}

    def _place(self, key: str, cursor: Cursor, matched: Iterable[str]) -> None:
        """Give a cursor to the file that it fits: a matched one, or one beside its path."""
        beside: list[Path] = []
        with suppress(OSError):
            beside = list(Path(cursor.path).parent.iterdir())
        if not beside:
            return  # Its volume may not be mounted yet.
        # Any log of the kind begins with the same header, so that alone identifies none.
        telling = cursor.layout and cursor.offset > len(cursor.layout.header)
        paths, name = sorted({*map(Path, matched), *beside}), Path(cursor.path).stem
        copies = [path for path in paths if telling and path.name.startswith(name)]
        if not (
            any(self._attach(key, cursor, path, same=True) for path in paths)
            or any(self._attach(key, cursor, path, same=False) for path in copies)
        ):
            del self._unplaced[key]
            self.dropped.append(key)

    def _attach(self, key: str, cursor: Cursor, path: Path, *, same: bool) -> bool:
        """If `same`, only to the very file that the cursor was in."""
        with suppress(OSError):
            status = path.stat()
            if not stat.S_ISREG(status.st_mode) or (same and status.st_ino != cursor.inode):
                return False
            rivals = (tail for tail in self.open if tail.cursor.inode == status.st_ino)
            if any(os.path.samestat(os.fstat(tail.descriptor), status) for tail in rivals):
                return False
            descriptor = _open(str(path))
            if _fits(descriptor, cursor):
                self.open.insert(0, Tail(key, replace(cursor, inode=status.st_ino), descriptor))
                del self._unplaced[key]
                return True
            os.close(descriptor)
        return False


def _open(path: str) -> int:
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK)


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino


def _checksum(descriptor: int, offset: int) -> int | None:
    size = min(offset, _CHECKED)
    ends = os.pread(descriptor, size, 0) + os.pread(descriptor, size, offset - size)
    return zlib.crc32(ends) if len(ends) == 2 * size else None


def _fits(descriptor: int, cursor: Cursor) -> bool:
    return _checksum(descriptor, cursor.offset) == cursor.checksum
