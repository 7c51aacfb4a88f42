"""The bodies of a `learn` job's messages. Summaries are most of the bytes, so those count bits."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from p2pmatch.arrays import Ints, distinct, spans
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.learn.algorithm.coded_graph import Piece
from p2pmatch.jobs.learn.algorithm.fields import Codes, Field
from p2pmatch.jobs.learn.algorithm.parts import Part, Trait
from p2pmatch.jobs.learn.algorithm.source import Schema
from p2pmatch.jobs.learn.algorithm.template import Proposal, Template, Tie

SKETCH_SIZE, SKETCH_BITS = 128, 40
"""A shard reports its lowest hashes, from which the size of the union is estimated."""
SPARE_KEY_BITS, _UNASKED_BITS = 16, 13
"""Keys travel shortened, so that at most one node in 2^16 is mistaken for another."""
WEIGHT_STEPS = 64
UNPREPARED = "unprepared"
"""The code of a refusal that means: this peer has not been told the schema, or has restarted."""


class Operation(IntEnum):
    PREPARE = 0
    SURVEY = 1
    PROPOSE = 2
    SAMPLE = 3
    NODES_LIKE = 4
    DESCRIBE = 5
    EDGES_AT = 6
    ADD_UP = 7
    NAME = 8


def pack_schema(schema: Schema) -> Any:
    tables = (
        [[f.name, f.kind, f.words, f.points] for f in t] for t in (schema.nodes, schema.edges)
    )
    return [*tables, schema.key_bits]


def unpack_schema(packed: Any) -> Schema:
    nodes, edges = (
        tuple(Field(name, kind, tuple(words), tuple(points)) for name, kind, words, points in table)
        for table in packed[:2]
    )
    return Schema(nodes, edges, packed[2])


def pack_part(part: Part) -> Any:
    return [list(trait) for trait in part]


def unpack_part(packed: Any) -> Part:
    return tuple(Trait(*trait) for trait in packed)


def pack_proposal(proposal: Proposal) -> Any:
    parts = [pack_part(part) for part in proposal.template.parts]
    links = [[link.source, link.target] for link in proposal.template.links]
    return [parts, links, proposal.instances, proposal.gain]


def unpack_proposal(packed: Any, shard: int) -> Proposal:
    parts, links, instances, gain = packed
    shape = Template(((),) * (len(parts) - len(links)), tuple(Tie(a, b, ()) for a, b in links))
    template = shape.with_parts([unpack_part(part) for part in parts])
    return Proposal(template, instances, gain, frozenset([shard]))


def pack_keys(keys: Ints, *columns: Ints) -> bytes:
    """Ascending keys, and columns of small numbers that go with them."""
    writer = BitWriter()
    writer.ascending(keys)
    for column in columns:
        writer.sized(column)
    return writer.finish()


def unpack_keys(packed: bytes, columns: int = 0) -> list[Ints]:
    reader = BitReader(packed)
    keys = reader.ascending().astype(np.int64)
    return [keys, *(reader.sized(len(keys)) for _ in range(columns))]


def pack_wanted(keys: Ints) -> bytes:
    """Keys to ask about, cut shorter still. A peer then answers about a few nodes too many."""
    return pack_keys(distinct(keys >> _UNASKED_BITS))


def unpack_wanted(packed: bytes, held: Ints) -> Ints:
    """Those of a shard's keys that may have been meant."""
    (prefixes,) = unpack_keys(packed)
    starts, stops = (held.searchsorted(prefixes + step << _UNASKED_BITS) for step in (0, 1))
    return held[spans(starts, stops)[1]]


def pack_piece(piece: Piece) -> bytes:
    writer = BitWriter()
    writer.ascending(piece.keys)
    described = piece.nodes.any(axis=1)
    writer.flags(np.asarray(described))
    writer.ascending(piece.source)
    for column in (*piece.nodes[described].T, piece.target, *piece.edges.T):
        writer.sized(column)
    return writer.finish()


def unpack_piece(packed: bytes, schema: Schema, shard: int) -> Piece:
    reader = BitReader(packed)
    keys = reader.ascending().astype(np.int64)
    described = reader.flags(len(keys))
    source = reader.ascending().astype(np.int64)
    nodes = np.zeros((len(keys), len(schema.nodes)), np.uint16)
    nodes[described] = _read_codes(reader, schema.nodes, int(described.sum()))
    target = reader.sized(len(source))
    edges = _read_codes(reader, schema.edges, len(source))
    origins = np.full(nodes.shape, shard, np.int32), np.full(len(source), shard, np.int32)
    return Piece(keys, nodes, source, target, edges, *origins)


def _read_codes(reader: BitReader, fields: Sequence[Field], count: int) -> Codes:
    codes = np.zeros((count, len(fields)), np.uint16)
    for position in range(len(fields)):
        codes[:, position] = reader.sized(count)
    return codes
