"""All the live shards as one source: a question goes to each, and the answers are merged."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn.algorithm.coded_graph import Piece
from p2pmatch.jobs.learn.algorithm.fields import Profile, agree
from p2pmatch.jobs.learn.algorithm.local import SAMPLED_EDGES, world_of
from p2pmatch.jobs.learn.algorithm.parts import Part, World
from p2pmatch.jobs.learn.algorithm.source import Schema, is_symmetric
from p2pmatch.jobs.learn.messages import Operation
from p2pmatch.network.endpoint import RefusedError

_FEWEST_OF_A_WORD = 3
_KEYS_A_MESSAGE = 1 << 14


class Shards:
    def __init__(self, job: Job) -> None:
        self._job, self.live = job, job.live
        counts, *tables = zip(*(job.openings[shard] for shard in self.live), strict=True)
        nodes, edges = (
            agree((Profile(*each) for shard in table for each in shard), _FEWEST_OF_A_WORD)
            for table in tables
        )
        self.schema = Schema(nodes, edges, max(sum(counts).bit_length(), 12) + wire.SPARE_KEY_BITS)

    async def ask(self, shard: int, operation: Operation, *arguments: Any) -> Any:
        """A replica that stands in, or a peer that restarted, is told the schema first."""
        while True:
            try:
                return await self._job.ask(shard, int(operation), list(arguments))
            except RefusedError as refusal:
                if refusal.code != wire.UNPREPARED:
                    raise
            await self._prepare(shard)

    async def ask_all(self, operation: Operation, *arguments: Any) -> list[Any]:
        return await gather(self.ask(shard, operation, *arguments) for shard in self.live)

    async def survey(self) -> World:
        """The graph at large, from the shards' tallies and a small sample."""
        await gather(map(self._prepare, self.live))
        tables = zip(*await self.ask_all(Operation.SURVEY), strict=True)
        (node_count, node_tallies), (edge_count, edge_tallies) = map(_combine, tables)
        sample = await self.sample(SAMPLED_EDGES / max(edge_count, 1))
        tallies, counts = (node_tallies, edge_tallies), (node_count, edge_count)
        world = world_of(self.schema, tallies, sample, counts)
        return replace(world, symmetric=await is_symmetric(self, sample))

    async def sample(self, share: float) -> Piece:
        """About this share of the edges, with both ends described."""
        edges = self._merge(await self.ask_all(Operation.SAMPLE, share))
        lacking = edges.keys[~edges.nodes.all(axis=1)]
        return Piece.merge([edges, await self.describe(lacking)])

    async def nodes_like(self, part: Part, start: int, most: int) -> tuple[Piece, int]:
        each = most // len(self.live) + 1
        replies = await self.ask_all(Operation.NODES_LIKE, wire.pack_part(part), start, each)
        pieces, stops = zip(*replies, strict=True)
        return self._merge(pieces), min(stops)

    async def describe(self, keys: Ints) -> Piece:
        return await self._about(keys, Operation.DESCRIBE)

    async def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> Piece:
        return await self._about(keys, Operation.EDGES_AT, side, wire.pack_part(part), most)

    async def _about(self, keys: Ints, operation: Operation, *arguments: Any) -> Piece:
        pieces = [self.schema.blank()]
        for start in range(0, len(keys), _KEYS_A_MESSAGE):
            packed = wire.pack_wanted(keys[start : start + _KEYS_A_MESSAGE])
            pieces.append(self._merge(await self.ask_all(operation, packed, *arguments)))
        return pieces[1] if len(pieces) == 2 else Piece.merge(pieces)

    async def _prepare(self, shard: int) -> None:
        await self._job.ask(shard, int(Operation.PREPARE), wire.pack_schema(self.schema))

    def _merge(self, replies: Sequence[bytes]) -> Piece:
        pairs = zip(replies, self.live, strict=True)
        return Piece.merge([wire.unpack_piece(reply, self.schema, shard) for reply, shard in pairs])


def _combine(reports: Sequence[Any]) -> tuple[float, list[Floats]]:
    """How many nodes or edges the shards hold between them, and their tallies."""
    counts, tallies, sketches = zip(*reports, strict=True)
    lowest = [wire.unpack_keys(sketch)[0] for sketch in sketches]
    union = distinct(np.concatenate(lowest))
    # Up to the lowest horizon every sketch is complete, so there the overlap is seen exactly.
    horizon = min((int(each[-1]) for each in lowest if len(each) == wire.SKETCH_SIZE), default=None)
    if horizon is None:
        total = float(len(union))
    else:
        total = sum(counts) * (union <= horizon).sum() / sum((h <= horizon).sum() for h in lowest)
    return float(total), [np.sum(each, axis=0, dtype=float) for each in zip(*tallies, strict=True)]
