"""Graph files, and a cheap way to tell whether they have changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import blake2b
from importlib.metadata import version
from pathlib import Path

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions, source_files
from p2pmatch.graph.readers.files import stem
from p2pmatch.graph.readers.options import READERS_REVISION, USUAL

# Inboxes have stored stamps that start so. With any other start they would take every file again.
_FILES_ALONE = (
    "'0.1.0', ReadOptions(undirected=False, skip_bad_rows=False, data_format=None, encoding=None, "
    "delimiter=None, decimal=None, dates=None, id_column=None, source_column=None, "
    "target_column=None, label_column=None, columns=None)"
)


@cache
def _readers_version() -> str:
    return version("p2pmatch")


@dataclass(frozen=True)
class Sources:
    paths: Sequence[Path]
    options: ReadOptions = USUAL

    def listing(self) -> dict[str, list[str]]:
        """For each path, the files that it now stands for, without their formats' suffixes."""
        listing = {}
        for path in map(Path.absolute, self.paths):
            files = source_files([path]) if path.exists() else []
            listing[str(path)] = sorted(str(file.with_name(stem(file))) for file in files)
        return listing

    def vanished(self, before: Mapping[str, Sequence[str]] | None) -> list[str]:
        """The paths that lack a file of an earlier `listing`, or without one, have no files."""
        now = self.listing()
        if before is None:
            return [path for path in now if not now[path]]
        return [path for path in now if not set(before.get(path, ())) <= set(now[path])]

    def stamp(self) -> str:
        """Differs once reading could give something else. Take it before reading."""
        return self._stamp(ascii((_readers_version(), READERS_REVISION, self.options)))

    def files_stamp(self) -> str:
        """Differs only once the files do, whatever reads them."""
        return self._stamp(_FILES_ALONE)

    def _stamp(self, start: str) -> str:
        """The inode's time of change catches an edit that keeps the size and restores the date."""
        facts = [start]
        for path in source_files(self.paths):
            try:
                status = path.stat()
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
            fact = path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns
            facts.append(ascii(fact))
        return blake2b(f"[{', '.join(facts)}]".encode(), digest_size=12).hexdigest()
