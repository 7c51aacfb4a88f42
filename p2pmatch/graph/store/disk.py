"""Writing files that survive a crash, and what can go wrong with them."""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkstemp

from p2pmatch.errors import InputError, P2PMatchError

FORMAT = 2
"""Of the catalogue. One of format 1 is read as it is, and becomes 2 with its first change."""
UNFINISHED = ".part"


class StoreError(P2PMatchError):
    """The state folder cannot be used or written. What it held is unharmed."""


class DamageError(StoreError):
    """A file of the state folder is not what was written."""

    def __init__(self, path: Path, reason: str) -> None:
        super().__init__(f"{path} is damaged: {reason}")


def write_whole(path: Path, parts: Iterable[bytes | memoryview]) -> None:
    """Once this returns the file is on disk. Until then nothing has its name."""
    with writing(path):
        descriptor, draft = mkstemp(UNFINISHED, dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.writelines(parts)
                file.flush()
                os.fsync(descriptor)
            Path(draft).replace(path)
        finally:
            discard(Path(draft))
        _sync_folder(path.parent)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        with writing(folder):
            folder.mkdir(exist_ok=True)
            _sync_folder(folder.parent)


def discard(path: Path) -> None:
    """For files that nothing refers to. One that stays is swept away at the next start."""
    with suppress(OSError):
        path.unlink()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """The kernel holds the lock, so it needs no room on the disk and ends with the process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--state {folder} is not a folder")
    make_folder(folder)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            reason = f"the state folder {folder} is in use by another peer"
            raise StoreError(f"{reason}; give each peer its own --state") from None
        yield
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
