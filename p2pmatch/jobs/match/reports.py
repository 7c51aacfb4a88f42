"""What a searcher has found, as bits."""

import json
import zlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Bools, Floats, Keys, distinct, locate
from p2pmatch.jobs.borders.algorithm.mentions import ROW, SOURCE, Sharers
from p2pmatch.jobs.borders.codec import read_sharers, write_sharers
from p2pmatch.jobs.core.packing import BitReader, BitWriter, pack_ascending
from p2pmatch.jobs.match.algorithm.borders import Borders
from p2pmatch.jobs.match.algorithm.groups import Lines, Rows, returned_columns
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.codec import read_costs, write_costs
from p2pmatch.jobs.match.details_codec import MOST_UNPACKED

MATCHES_A_REPORT = 20_000


class Finding(NamedTuple):
    found: Found
    holders: Sharers | None
    """The shards, beside the searcher's, that may have a row or an edge of each node."""


class Holders:
    """Which shards to ask for the rows and edges of a match: all, unless a searcher knew better."""

    def __init__(self) -> None:
        self._told: list[Keys] = []
        self._by_shard: defaultdict[int, list[Keys]] = defaultdict(list)

    def note(self, searcher: int, finding: Finding) -> None:
        if (holders := finding.holders) is not None:
            self._told.append(keys := distinct(finding.found.keys.ravel()))
            self._by_shard[searcher].append(keys)
            for shard in distinct(holders.shards).tolist():
                self._by_shard[shard].append(holders.keys[holders.shards == shard])

    def concern(self, shard: int, found: Found) -> Bools:
        asked = _among(found.keys, self._by_shard[shard]) | ~_among(found.keys, self._told)
        concerned: Bools = (asked & (found.keys != 0)).any(axis=1)
        return concerned


def _among(keys: Keys, parts: list[Keys]) -> Bools:
    if len(parts) != 1:
        parts[:] = [distinct(np.concatenate([np.empty(0, np.uint64), *parts]))]
    return locate(parts[0], keys.ravel()).reshape(keys.shape) >= 0


def pack_matches(pattern: Pattern, found: Found, borders: Borders | None) -> bytes:
    bits = BitWriter()
    keys = _write_rows(bits, pattern, found.keys, found.costs)
    bits.number(borders is not None)
    if borders:
        roles = borders.roles(keys)
        # A node that is matched alone may have nothing but a mention to name it by.
        if pattern.size > 1 and not pattern.query.max_missing:
            roles &= ROW | SOURCE
        choices = np.isin(keys, found.keys[:, pattern.size : pattern.chosen])
        roles[borders.own] = roles[:, (keys == 0) | choices] = 0
        places, shards = np.nonzero(roles.T)
        write_sharers(bits, Sharers(keys[places], shards, roles[shards, places]), keys)
    return bits.finish()


def unpack_matches(pattern: Pattern, packed: bytes) -> Finding:
    bits = BitReader(packed)
    keys, rows, costs = _read_rows(bits, pattern, pattern.width)
    return Finding(Found(rows, costs), read_sharers(bits, keys) if bits.number() else None)


def pack_lines(pattern: Pattern, lines: Lines) -> list[bytes]:
    """In pages."""
    pages = []
    for start in range(0, len(lines), 5 * MATCHES_A_REPORT):
        bits, page = BitWriter(), lines.where(slice(start, start + 5 * MATCHES_A_REPORT))
        _write_rows(bits, pattern, page.keys, page.costs)
        bits.sized(page.counts)
        pages.append(bits.finish())
    return pages


def unpack_lines(pattern: Pattern, packed: bytes) -> Lines:
    bits = BitReader(packed)
    _, keys, costs = _read_rows(bits, pattern, len(returned_columns(pattern)))
    return Lines(keys, bits.sized(len(costs)), costs)


def pack_returned(rows: Rows) -> list[bytes]:
    """In pages, each by column. As JSON, since a sum may outgrow msgpack's integers."""
    pages = (rows[n : n + MATCHES_A_REPORT] for n in range(0, len(rows), MATCHES_A_REPORT))
    texts = (json.dumps([*zip(*page, strict=True)], separators=(",", ":")) for page in pages)
    return [zlib.compress(text.encode(), 4) for text in texts]


def unpack_returned(packed: bytes) -> Rows:
    columns = json.loads(zlib.decompressobj().decompress(packed, MOST_UNPACKED))
    return [*map(list, zip(*columns, strict=True))]


def _write_rows(bits: BitWriter, pattern: Pattern, rows: Keys, costs: Floats) -> Keys:
    """Good matches tend to share nodes, so each key goes once. Returns those keys."""
    keys = distinct(rows.ravel())
    bits.number(len(rows))
    bits.ascending(keys)
    bits.fixed(keys.searchsorted(rows.ravel()), len(keys).bit_length())
    write_costs(bits, costs, pattern.quantum)
    return keys


def _read_rows(bits: BitReader, pattern: Pattern, width: int) -> tuple[Keys, Keys, Floats]:
    count, keys = bits.number(), bits.ascending()
    rows = keys[bits.fixed(count * width, len(keys).bit_length())].reshape(count, -1)
    return keys, rows, read_costs(bits, count, pattern.quantum)


def pack_sets(hashes: Keys) -> list[bytes]:
    """The hashes of the counted sets that another searcher may count too, in pages."""
    pages = range(0, len(hashes), 10 * MATCHES_A_REPORT)
    return [pack_ascending(hashes[start : start + pages.step]) for start in pages]
