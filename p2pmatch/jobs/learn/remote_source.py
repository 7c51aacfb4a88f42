"""All the live shards as one source: a question goes to each, and the answers are merged."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from p2pmatch.arrays import Ints, distinct
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.packing import unpack_ascending
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph
from p2pmatch.jobs.learn.algorithm.fields import agree
from p2pmatch.jobs.learn.algorithm.parts import GraphStatistics, Part, Totals
from p2pmatch.jobs.learn.algorithm.source import Schema, statistics
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.messages import Operation, Q, R

_FEWEST_OF_A_WORD = 3
_KEYS_A_MESSAGE = 1 << 14


class RemoteSource:
    """The shards that were live when it was made, under one schema. Repeats count once."""

    def __init__(self, job: Job[wire.ShardProfile]) -> None:
        self._job, self.live, held = job, job.live, [job.openings[shard] for shard in job.live]
        self.schema = Schema(
            agree((column for each in held for column in each.nodes), _FEWEST_OF_A_WORD),
            agree((column for each in held for column in each.edges), _FEWEST_OF_A_WORD),
            max(sum(each.node_count for each in held).bit_length(), 12) + wire.SPARE_KEY_BITS,
        )

    async def ask(self, shard: int, operation: Operation[Q, R], request: Q) -> R:
        """A replica that stands in, or a peer that restarted, is told the schema first."""
        while True:
            try:
                return await self._job.ask(shard, operation, request)
            except RefusedError as refusal:
                if refusal.code != wire.UNPREPARED:
                    raise
            await self._job.ask(shard, wire.PREPARE, self.schema)

    async def ask_all(self, operation: Operation[Q, R], request: Q) -> list[R]:
        return await gather(self.ask(shard, operation, request) for shard in self.live)

    async def statistics(self) -> GraphStatistics:
        """The graph at large, from the shards' tallies and a small sample."""
        await self._job.ask_all(wire.PREPARE, self.schema)
        nodes, edges = map(_combine, zip(*await self.ask_all(wire.SURVEY, None), strict=True))
        return await statistics(self, nodes, edges)

    async def sample(self, share: float) -> CodedGraph:
        edges = self._merge(await self.ask_all(wire.SAMPLE, share))
        lacking = edges.keys[~edges.nodes.all(axis=1)]
        return CodedGraph.merge([edges, await self.describe(lacking)])

    async def nodes_like(self, part: Part, start: int, most: int) -> tuple[CodedGraph, int]:
        asked = wire.NodesLike(part, start, most // len(self.live) + 1)
        graphs, stops = zip(*await self.ask_all(wire.NODES_LIKE, asked), strict=True)
        return self._merge(graphs), min(stops)

    async def describe(self, keys: Ints) -> CodedGraph:
        return await self._about(wire.DESCRIBE, _in_batches(keys))

    async def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> CodedGraph:
        requests = (wire.EdgesAt(wanted, side, part, most) for wanted in _in_batches(keys))
        return await self._about(wire.EDGES_AT, requests)

    async def pause(self) -> None:
        await asyncio.sleep(0)

    async def _about(self, operation: Operation[Q, bytes], requests: Iterable[Q]) -> CodedGraph:
        graphs = [self._merge(await self.ask_all(operation, request)) for request in requests]
        return graphs[0] if len(graphs) == 1 else CodedGraph.merge([self.schema.blank(), *graphs])

    def _merge(self, replies: Sequence[bytes]) -> CodedGraph:
        pairs = zip(replies, self.live, strict=True)
        return CodedGraph.merge(
            [wire.unpack_graph(reply, self.schema, shard) for reply, shard in pairs]
        )


def _in_batches(keys: Ints) -> Iterator[bytes]:
    for start in range(0, len(keys), _KEYS_A_MESSAGE):
        yield wire.pack_wanted(keys[start : start + _KEYS_A_MESSAGE])


def _combine(reports: Sequence[tuple[int, list[list[int]], bytes]]) -> Totals:
    """How many nodes or edges the shards hold between them, and their tallies."""
    counts, tallies, sketches = zip(*reports, strict=True)
    lowest = list(map(unpack_ascending, sketches))
    union = distinct(np.concatenate(lowest))
    # Up to the lowest horizon every sketch is complete, so there the overlap is seen exactly.
    horizon = min((int(each[-1]) for each in lowest if len(each) == wire.SKETCH_SIZE), default=None)
    if horizon is None:
        total = float(len(union))
    else:
        total = sum(counts) * (union <= horizon).sum() / sum((h <= horizon).sum() for h in lowest)
    return Totals(float(total), [np.sum(each, 0).tolist() for each in zip(*tallies, strict=True)])
