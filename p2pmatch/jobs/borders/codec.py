"""Mentions and sharers as bits."""

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.jobs.borders.algorithm.mentions import (
    ANY_ROLE,
    NO_MENTIONS,
    ROLE_BITS,
    Mentions,
    Sharers,
)
from p2pmatch.jobs.core.packing import BitReader, BitWriter


def pack_hashes(hashes: Mentions, width: int) -> bytes:
    """Hashes of `width` bits. Most nodes have every role, which takes one bit to say."""
    bits, values = BitWriter(), hashes.keys >> np.uint64(64 - width)
    first = int(values[0]) if len(values) else 0
    bits.number(first)
    bits.ascending(values - np.uint64(first))
    bits.flags(unusual := hashes.roles != ANY_ROLE)
    bits.fixed(hashes.roles[unusual], ROLE_BITS)
    return bits.finish()


def unpack_hashes(packed: bytes, width: int) -> Mentions:
    bits = BitReader(packed)
    keys = (np.uint64(bits.number()) + bits.ascending()) << np.uint64(64 - width)
    roles, unusual = np.full(len(keys), ANY_ROLE, np.uint8), bits.flags(len(keys))
    roles[unusual] = bits.fixed(int(unusual.sum()), ROLE_BITS)
    return Mentions(keys, roles)


def write_sharers(bits: BitWriter, sharers: Sharers, known: Keys) -> None:
    """The reader must have `known`: sorted keys, among which are all the sharers'."""
    bits.ascending(known.searchsorted(sharers.keys))
    bits.sized(sharers.shards + 1)
    bits.fixed(sharers.roles, ROLE_BITS)


def read_sharers(bits: BitReader, known: Keys) -> Sharers:
    keys = known[bits.ascending()]
    shards = (bits.sized(len(keys)) - 1).astype(np.int16)
    return Sharers(keys, shards, bits.fixed(len(keys), ROLE_BITS).astype(np.uint8))


def joined_hashes(packed: list[bytes], width: int) -> bytes:
    """Several shards' hashes as one list, without their roles."""
    keys = distinct(
        np.concatenate([NO_MENTIONS.keys, *(unpack_hashes(p, width).keys for p in packed)])
    )
    return pack_hashes(Mentions(keys, np.full(len(keys), ANY_ROLE, np.uint8)), width)
