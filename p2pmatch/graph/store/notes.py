"""Notes in files, which outlast a restart and go when their increment does."""

import re
import shutil
import zlib
from collections.abc import Container
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

from p2pmatch.graph.shard import Notes
from p2pmatch.graph.store.disk import StoreError, discard, make_folder, write_whole

MOST_TOPICS = 16
"""For one increment. The oldest note makes way, so that varied jobs cannot fill the disk."""
_ID = re.compile("[0-9a-f]{16}")


class StoredNotes(Notes):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, increment: str, topic: str) -> bytes | None:
        try:
            content = self._path(increment, topic).read_bytes()
        except OSError:
            return None
        return content[4:] if content[:4] == _checksum(content[4:]) else None

    def put(self, increment: str, topic: str, note: bytes) -> None:
        path = self._path(increment, topic)
        with suppress(StoreError, OSError):
            make_folder(path.parent)
            write_whole(path, [_checksum(note), note])
            by_age = sorted(path.parent.iterdir(), key=lambda file: file.stat().st_mtime_ns)
            for old in by_age[:-MOST_TOPICS]:
                discard(old)

    def forget(self, increment: str) -> None:
        shutil.rmtree(self._folder / increment, ignore_errors=True)

    def keep_only(self, increments: Container[str]) -> None:
        for folder in self._folder.iterdir():
            if _ID.fullmatch(folder.name) and folder.name not in increments:
                self.forget(folder.name)

    def _path(self, increment: str, topic: str) -> Path:
        if not _ID.fullmatch(increment):
            raise ValueError(f"{increment!r} is not the id of an increment")
        return self._folder / increment / blake2b(topic.encode(), digest_size=8).hexdigest()


def _checksum(note: bytes) -> bytes:
    return zlib.crc32(note).to_bytes(4, "little")
