"""The messages of a `learn` job. Summaries are most of the bytes, so those count bits."""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Ints, distinct, spans
from p2pmatch.jobs.core.messages import JobKind
from p2pmatch.jobs.core.packing import BitReader, BitWriter, pack_ascending, unpack_ascending
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph
from p2pmatch.jobs.learn.algorithm.fields import CodedField, Codes, ColumnProfile
from p2pmatch.jobs.learn.algorithm.local import Sums
from p2pmatch.jobs.learn.algorithm.parts import Part
from p2pmatch.jobs.learn.algorithm.source import Schema
from p2pmatch.network.messages import Message, Operation

SKETCH_SIZE, SKETCH_BITS = 128, 40
"""A shard reports its lowest hashes, from which the size of the union is estimated."""
SPARE_KEY_BITS, _UNASKED_BITS = 16, 13
"""Keys travel shortened, so that at most one node in 2^16 is mistaken for another."""
WEIGHT_STEPS = 64
UNPREPARED = "unprepared"
"""The code of a refusal that means: this peer has not been told the schema, or has restarted."""


class ShardProfile(Message, frozen=True):
    node_count: int
    nodes: list[ColumnProfile]
    edges: list[ColumnProfile]


class Propose(Message, frozen=True):
    seed: int
    partial: bool
    """There are other shards."""
    fewest_instances: int
    most_nodes: int


class Proposed(Message, frozen=True):
    parts: tuple[Part, ...]
    ends: list[tuple[int, int]]
    """With `parts`, as `Template.of` takes them."""
    instances: float
    gain: float


class NodesLike(Message, frozen=True):
    part: Part
    start: int
    most: int


class EdgesAt(Message, frozen=True):
    wanted: bytes
    side: int
    part: Part
    most: int


class AddUp(Message, frozen=True):
    of_edges: bool
    field: int
    centre: float
    keyed: bytes
    """Keys, each with the steps by which its weight is under 1 and, for an edge, its tag."""


LEARN = JobKind[None, ShardProfile]("learn")
PREPARE = Operation[Schema, None]("prepare", 0)
SURVEY = Operation[None, list[tuple[int, list[list[int]], bytes]]]("survey", 1)
"""Of the nodes and then the edges: their `Totals`, and the sketch of their lowest hashes."""
PROPOSE = Operation[Propose, list[Proposed]]("propose", 2)
# These four are the methods of `CodedShard`. Keys go by `pack_wanted`, and replies by `pack_graph`.
SAMPLE = Operation[float, bytes]("sample", 3)
NODES_LIKE = Operation[NodesLike, tuple[bytes, int]]("nodes_like", 4)
DESCRIBE = Operation[bytes, bytes]("describe", 5)
EDGES_AT = Operation[EdgesAt, bytes]("edges_at", 6)
ADD_UP = Operation[list[AddUp], list[Sums]]("add_up", 7)
NAME = Operation[bytes, list[str | None]]("name", 8)


def pack_wanted(keys: Ints) -> bytes:
    """Keys to ask about, cut shorter still. A peer then answers about a few nodes too many."""
    return pack_ascending(distinct(keys >> _UNASKED_BITS))


def unpack_wanted(packed: bytes, held: Ints) -> Ints:
    """Those of a shard's keys that may have been meant."""
    prefixes = unpack_ascending(packed)
    starts, stops = (held.searchsorted(prefixes + step << _UNASKED_BITS) for step in (0, 1))
    return held[spans(starts, stops)[1]]


def pack_graph(graph: CodedGraph) -> bytes:
    writer = BitWriter()
    writer.ascending(graph.keys)
    described = graph.nodes.any(axis=1)
    writer.flags(np.asarray(described))
    writer.ascending(graph.source)
    for column in (*graph.nodes[described].T, graph.target, *graph.edges.T):
        writer.sized(column)
    return writer.finish()


def unpack_graph(packed: bytes, schema: Schema, shard: int) -> CodedGraph:
    reader = BitReader(packed)
    keys = reader.ascending().astype(np.int64)
    described = reader.flags(len(keys))
    source = reader.ascending().astype(np.int64)
    nodes = np.zeros((len(keys), len(schema.nodes)), np.uint16)
    nodes[described] = _read_codes(reader, schema.nodes, int(described.sum()))
    target = reader.sized(len(source))
    edges = _read_codes(reader, schema.edges, len(source))
    origins = np.full(nodes.shape, shard, np.int32), np.full(len(source), shard, np.int32)
    return CodedGraph(keys, nodes, source, target, edges, *origins)


def _read_codes(reader: BitReader, fields: Sequence[CodedField], count: int) -> Codes:
    codes = np.zeros((count, len(fields)), np.uint16)
    for column in codes.T:
        column[:] = reader.sized(count)
    return codes
