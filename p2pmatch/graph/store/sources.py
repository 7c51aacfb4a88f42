"""Graph files, and a cheap way to tell whether they have changed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import blake2b
from importlib.metadata import version
from pathlib import Path

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions, source_files
from p2pmatch.graph.readers.options import USUAL


@cache
def _readers_version() -> str:
    return version("p2pmatch")


@dataclass(frozen=True)
class Sources:
    paths: Sequence[Path]
    options: ReadOptions = USUAL

    def stamp(self) -> str:
        """Differs once reading could give something else. Take it before reading.

        The inode's time of change catches an edit that keeps the size and restores the date.
        """
        facts: list[object] = [_readers_version(), self.options]
        for path in source_files(self.paths):
            try:
                status = path.stat()
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
            facts.append((path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return blake2b(ascii(facts).encode(), digest_size=12).hexdigest()
