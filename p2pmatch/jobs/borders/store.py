"""Where a peer keeps its border index.

The file is a checksum and one msgpack array that starts with its format. It only spares work, so a
file that is damaged, or of another format, is passed over and the borders are learned again.
"""

import zlib
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

import msgspec
import numpy as np

from p2pmatch.graph.store.disk import StoreError, write_whole
from p2pmatch.jobs.borders.algorithm.index import BorderIndex, IndexedShard
from p2pmatch.jobs.borders.algorithm.mentions import Mentions, Sharers
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Host

FORMAT = 1


class _File(msgspec.Struct, array_like=True):
    format: int
    id: int
    slot: int
    shards: tuple[IndexedShard, ...]
    covered: tuple[bytes, bytes]
    sharers: tuple[bytes, bytes, bytes]


class BorderStore:
    def __init__(self) -> None:
        self.index = BorderIndex()
        self.outvoted = False
        """A query found that most shards have another index."""
        self._path: Path | None = None

    def keep_in(self, path: Path) -> None:
        """Take the index that this file holds, and save later ones there."""
        self._path = path
        with suppress(OSError, ValueError, msgspec.MsgspecError):
            content = path.read_bytes()
            if content[:4] == _checksum(content[4:]):
                self.index = _read(msgspec.msgpack.decode(content[4:], type=_File))

    def replace(self, index: BorderIndex) -> None:
        self.index, self.outvoted = index, False
        if self._path:
            covered, sharers = index.covered, index.sharers
            file = _File(
                FORMAT,
                index.id,
                index.slot,
                index.shards,
                (pack_array(covered.keys, "u8"), covered.roles.tobytes()),
                (
                    pack_array(sharers.keys, "u8"),
                    pack_array(sharers.shards, "i2"),
                    sharers.roles.tobytes(),
                ),
            )
            content = msgspec.msgpack.encode(file)
            with suppress(StoreError):
                write_whole(self._path, [_checksum(content), content])


_stores: WeakKeyDictionary[Host, BorderStore] = WeakKeyDictionary()


def store_of(host: Host) -> BorderStore:
    return _stores.setdefault(host, BorderStore())


def _read(file: _File) -> BorderIndex:
    if file.format != FORMAT:
        raise ValueError("another format")
    covered = Mentions(*map(unpack_array, file.covered, (np.uint64, np.uint8)))
    sharers = Sharers(*map(unpack_array, file.sharers, (np.uint64, np.int16, np.uint8)))
    return BorderIndex(file.id, file.slot, file.shards, covered, sharers)


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")
