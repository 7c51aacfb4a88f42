"""The peer's half. It keeps only its shard's summaries, so a replica can take over at any point."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.messages import JobSpec
from p2pmatch.jobs.core.worker import Host, Worker
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn.algorithm import local
from p2pmatch.jobs.learn.algorithm.learner import Learner, Settings
from p2pmatch.jobs.learn.algorithm.parts import tally
from p2pmatch.jobs.learn.algorithm.seeds import collect_seeds
from p2pmatch.jobs.learn.algorithm.source import Holdings, is_symmetric
from p2pmatch.jobs.learn.algorithm.template import Proposal
from p2pmatch.jobs.learn.messages import Operation
from p2pmatch.network.endpoint import RefusedError

_OWN_PATTERNS = 2


class LearnWorker(Worker):
    _holdings: Holdings

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self._prepared = False
        self._room = host.limits.memory
        self._proposing: asyncio.Task[Any] | None = None

    async def opening(self) -> Any:
        def describe() -> Any:
            segment = self.shard.merged
            tables = [[list(each) for each in table] for table in local.profiles(segment)]
            return [segment.node_count, *tables]

        return await self.endpoint.compute(describe)

    async def handle(self, operation: Any, body: Any) -> Any:
        if operation == Operation.PREPARE:
            return await self.endpoint.compute(lambda: self._prepare(body))
        if not self._prepared:
            raise RefusedError(f"{self.endpoint.name} needs the schema first", wire.UNPREPARED)
        if operation == Operation.PROPOSE:
            self.close()
            self._proposing = asyncio.create_task(self._propose(*body))
            return await self._proposing
        answers: dict[int, Callable[..., Any]] = {
            Operation.SURVEY: self._survey,
            Operation.SAMPLE: self._sample,
            Operation.NODES_LIKE: self._nodes_like,
            Operation.DESCRIBE: self._describe,
            Operation.EDGES_AT: self._edges_at,
            Operation.ADD_UP: self._add_up,
            Operation.NAME: self._name,
        }
        if operation not in answers:
            raise RefusedError(f"{self.endpoint.name} knows no step {operation!r}; upgrade it")
        return await self.endpoint.compute(lambda: answers[operation](*body))

    def close(self) -> None:
        if self._proposing:
            self._proposing.cancel()

    def _prepare(self, packed: Any) -> None:
        schema, segment = wire.unpack_schema(packed), self.shard.merged
        needed, allowed = local.bytes_needed(segment, schema), self.host.limits.memory
        if needed > allowed:
            raise RefusedError(
                f"{self.endpoint.name} needs {needed / 1e6:.1f} MB to summarise its shard, but "
                f"allows a job {allowed / 1e6:.1f} MB; raise that limit, or add peers"
            )
        self._holdings = local.summarise(segment, schema)
        self._room = allowed - 2 * self._holdings.piece.nbytes
        self._prepared = True

    def _survey(self) -> Any:
        """For nodes and for edges: how many, how often each code occurs, and the lowest hashes."""
        schema, piece = self._holdings.schema, self._holdings.piece
        tables = [
            (schema.nodes, piece.nodes, piece.keys << 62 - schema.key_bits),
            (schema.edges, piece.edges, np.sort(piece.hashes() >> np.uint64(2))),
        ]
        return [
            [
                len(codes),
                [counts.astype(int).tolist() for counts in tally(fields, codes)],
                wire.pack_keys(
                    hashes[: wire.SKETCH_SIZE].astype(np.int64) >> 62 - wire.SKETCH_BITS
                ),
            ]
            for fields, codes, hashes in tables
        ]

    async def _propose(self, seed: int, partial: bool, fewest: int, most_nodes: int) -> Any:
        """Clusters of this shard's summaries and, among other shards, what they grow into here."""
        holdings, compute = self._holdings, self.endpoint.compute
        random = np.random.default_rng([seed, *self.shard.digest[:4]])
        world = await compute(lambda: local.own_world(holdings, partial=partial))
        proposals = await collect_seeds(holdings.piece, world, self._room, random, compute)
        if partial and proposals:
            source = local.OwnShard(holdings, compute)
            sample = holdings.sample(local.SAMPLED_EDGES / world.edges.count)
            world = replace(world, symmetric=await is_symmetric(source, sample))
            settings = Settings(_OWN_PATTERNS, fewest, most_nodes, self._room)
            learner = Learner(source, world, settings, random)
            await learner.pursue(proposals, census=False)
            grown = (each for each in learner.best() if len(each.template.links) > 1)
            proposals += [Proposal(each.template, each.instances, each.gain) for each in grown]
        return [wire.pack_proposal(proposal) for proposal in proposals]

    def _sample(self, share: float) -> Any:
        return wire.pack_piece(self._holdings.sample(share))

    def _nodes_like(self, part: Any, start: int, most: int) -> Any:
        piece, stop = self._holdings.nodes_like(wire.unpack_part(part), start, most)
        return [wire.pack_piece(piece), stop]

    def _describe(self, packed: bytes) -> Any:
        keys = wire.unpack_wanted(packed, self._holdings.piece.keys)
        return wire.pack_piece(self._holdings.describe(keys))

    def _edges_at(self, packed: bytes, side: int, part: Any, most: int) -> Any:
        keys = wire.unpack_wanted(packed, self._holdings.piece.keys)
        return wire.pack_piece(self._holdings.edges_at(keys, side, wire.unpack_part(part), most))

    def _add_up(self, *asked: Any) -> Any:
        replies = []
        for of_edges, position, centre, packed in asked:
            keys, doubts, *tags = wire.unpack_keys(packed, 1 + of_edges)
            named, weights = (keys, tags[0] if tags else None), 1 - doubts / wire.WEIGHT_STEPS
            sums = local.add_up(self.shard.merged, self._holdings, position, named, weights, centre)
            replies.append(list(sums))
        return replies

    def _name(self, keys: bytes) -> Any:
        return local.ids_of(self.shard.merged, self._holdings.schema, *wire.unpack_keys(keys))
