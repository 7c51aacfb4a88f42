"""The bytes that panel members exchange. Frontiers are nearly all of them, so those count bits."""

from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys
from p2pmatch.jobs.centrality.algorithm.block import Links
from p2pmatch.jobs.centrality.algorithm.sweep import Level
from p2pmatch.jobs.core.packing import BitReader, BitWriter, pack_array, unpack_array

# Whole numbers below this are exact in a float, and so are their running sums.
_EXACT_INTEGERS = 2.0**53


def bundle(parcels: Sequence[bytes]) -> bytes:
    packed: bytes = msgpack.packb(parcels)
    return packed


def unbundle(packed: bytes) -> list[bytes]:
    parcels: list[bytes] = msgpack.unpackb(packed)
    return parcels


def pack_keys(keys: Keys) -> bytes:
    return pack_array(keys, np.uint64)


def unpack_keys(parcel: bytes) -> Keys:
    return unpack_array(parcel, np.uint64)


def pack_numbers(numbers: Ints) -> bytes:
    """Mostly small and never negative. As running sums, one large number does not widen all."""
    return _pack_ascending(numbers.cumsum(dtype=np.int64))


def unpack_numbers(parcel: bytes) -> Ints:
    return np.diff(_unpack_ascending(parcel), prepend=0)


def pack_links(links: Links) -> bytes:
    """The edges must be in order."""
    pairs = links.source.astype(np.int64) * len(links.keys) + links.target
    return bundle([pack_keys(links.keys), pack_numbers(links.homes), _pack_ascending(pairs)])


def unpack_links(parcel: bytes) -> Links:
    table, homes, pairs = unbundle(parcel)
    keys = unpack_keys(table)
    source, target = np.divmod(_unpack_ascending(pairs), len(keys))
    return Links(keys, unpack_numbers(homes), source.astype(np.int32), target.astype(np.int32))


def pack_level(level: Level) -> bytes:
    cells = _pack_ascending(level.cells)
    if level.paths.max() * len(level.paths) < _EXACT_INTEGERS:
        return bundle([cells, pack_numbers(level.paths.astype(np.int64) - 1), b""])
    return bundle([cells, b"", pack_array(level.paths, np.float64)])


def unpack_level(parcel: bytes, first_cell: int) -> Level:
    cells, few, many = unbundle(parcel)
    paths = unpack_numbers(few) + 1 if few else unpack_array(many, np.float64)
    return Level(_unpack_ascending(cells) + first_cell, paths.astype(np.float64))


def pack_dependency(dependency: Floats) -> bytes:
    """Most cells lie on no further path, and cost under a bit."""
    between = np.flatnonzero(dependency > 0)
    if not len(between):
        return b""
    return bundle([_pack_ascending(between), pack_array(dependency.take(between), np.float64)])


def unpack_dependency(parcel: bytes, cells: int) -> Floats:
    dependency = np.zeros(cells)
    if parcel:
        between, values = unbundle(parcel)
        dependency[_unpack_ascending(between)] = unpack_array(values, np.float64)
    return dependency


def _pack_ascending(values: Any) -> bytes:
    writer = BitWriter()
    writer.ascending(values)
    return writer.finish()


def _unpack_ascending(parcel: bytes) -> Ints:
    return BitReader(parcel).ascending().view(np.int64)
