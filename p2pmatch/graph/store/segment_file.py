"""A segment as one file: a seal, a table of contents in JSON, and the arrays as they are used."""

import errno
import json
import mmap
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import increment_id
from p2pmatch.graph.store.disk import DamageError, StoreError, write_whole
from p2pmatch.graph.strings import Strings

SUFFIX = ".seg"
_MAGIC = b"p2pmseg\x01"
"""The last byte is the format."""
_SEAL = struct.Struct("<8sI")
"""The magic, and the CRC-32 of everything after the seal."""
_HEAD = struct.Struct("<I16s")
"""The length of the table of contents, and the segment's digest."""
_CONTENTS_AT = _SEAL.size + _HEAD.size
_ALIGNMENT = 8
_WORTH_MAPPING = 1 << 20
"""A mapping holds a descriptor, so smaller files are read instead."""
_CHUNK = 1 << 20
_BAD_MEDIUM = (errno.EIO, errno.EBADMSG, errno.EISDIR)
_STRUCTURE = (
    "keys",
    "row_node",
    "row_starts",
    "source",
    "target",
    "out_starts",
    "in_edges",
    "in_starts",
)


def save_segment(segment: Segment, path: Path) -> None:
    arrays = [getattr(segment, name) for name in _STRUCTURE]
    arrays += [segment.ids.utf8, segment.ids.offsets]
    for column in (*segment.node_columns.values(), *segment.edge_columns.values()):
        arrays += [column.codes, column.values.utf8, column.values.offsets]
    contents = json.dumps(
        {
            "node_columns": list(segment.node_columns),
            "edge_columns": list(segment.edge_columns),
            "arrays": [[array.dtype.str, len(array)] for array in arrays],
        }
    ).encode()
    parts: list[bytes | memoryview] = [_HEAD.pack(len(contents), segment.digest)]
    views = [np.ascontiguousarray(array).view(np.uint8).data for array in arrays]
    for view in (memoryview(contents), *views):
        parts += [view, bytes(-len(view) % _ALIGNMENT)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    write_whole(path, [_SEAL.pack(_MAGIC, checksum), *parts])


def check_segment(path: Path, expected_id: str | None = None) -> None:
    """Raises `DamageError` unless every byte is as it was written."""
    with _checked(path, expected_id):
        pass


def load_segment(path: Path, expected_id: str | None = None) -> Segment:
    """Checks the whole file first."""
    with _checked(path, expected_id) as file:
        if os.fstat(file.fileno()).st_size < _WORTH_MAPPING:
            return _parse(file.read())
        return _parse(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


@contextmanager
def _checked(path: Path, expected_id: str | None) -> Iterator[IO[bytes]]:
    # Read, not mapped, so that a bad sector is an error instead of a signal.
    try:
        with path.open("rb", buffering=0) as file:
            start = file.read(_CONTENTS_AT)
            if len(start) < _CONTENTS_AT or not start.startswith(_MAGIC):
                raise DamageError(path, "it does not begin as a segment file does")
            checksum = zlib.crc32(start[_SEAL.size :])
            while chunk := file.read(_CHUNK):
                checksum = zlib.crc32(chunk, checksum)
            if checksum != _SEAL.unpack_from(start)[1]:
                raise DamageError(path, "its checksum is wrong")
            if expected_id not in (None, increment_id(_HEAD.unpack_from(start, _SEAL.size)[1])):
                raise DamageError(path, "it holds other data than the catalogue says")
            file.seek(0)
            yield file
    except FileNotFoundError:
        raise DamageError(path, "it is missing") from None
    except OSError as error:
        # Lacking permission, memory or descriptors says nothing against the file.
        if error.errno not in _BAD_MEDIUM:
            raise StoreError(f"cannot read {path}: {error.strerror}") from error
        raise DamageError(path, error.strerror or "it cannot be read") from error


def _parse(content: bytes | mmap.mmap) -> Segment:
    length, digest = _HEAD.unpack_from(content, _SEAL.size)
    contents = json.loads(content[_CONTENTS_AT : _CONTENTS_AT + length])
    arrays = _arrays(content, _CONTENTS_AT + length, contents["arrays"])

    def strings() -> Strings:
        return Strings(next(arrays), next(arrays))

    def columns(table: str) -> Mapping[str, Column]:
        return {name: Column(next(arrays), strings()) for name in contents[table]}

    structure = {name: next(arrays) for name in _STRUCTURE}
    return Segment(
        digest=digest,
        ids=strings(),
        node_columns=columns("node_columns"),
        edge_columns=columns("edge_columns"),
        **structure,
    )


def _arrays(
    content: bytes | mmap.mmap, position: int, shapes: list[tuple[str, int]]
) -> Iterator[NDArray[Any]]:
    for dtype, count in shapes:
        position += -position % _ALIGNMENT
        array = np.frombuffer(content, dtype, count, position)
        position += array.nbytes
        yield array
