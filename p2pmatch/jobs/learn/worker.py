"""The peer's half of `learn`."""

import asyncio

import numpy as np

from p2pmatch.arrays import Ints
from p2pmatch.jobs.core.packing import pack_ascending, unpack_ascending, unpack_keyed
from p2pmatch.jobs.core.worker import answers, computes
from p2pmatch.jobs.gathering.worker import GatheringWorker
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph
from p2pmatch.jobs.learn.algorithm.learner import Learner, LearnerLimits
from p2pmatch.jobs.learn.algorithm.local import CodedShard, Sums, bytes_needed, profiles
from p2pmatch.jobs.learn.algorithm.parts import Part
from p2pmatch.jobs.learn.algorithm.seeds import collect_seeds
from p2pmatch.jobs.learn.algorithm.source import Compute, Schema, statistics
from p2pmatch.jobs.learn.algorithm.template import Proposal
from p2pmatch.jobs.learn.originator import LearnRecipe
from p2pmatch.network.endpoint import RefusedError

_OWN_PATTERNS = 2


class LearnWorker(GatheringWorker):
    """Keeps only its shard's summaries, so a replica that is told the schema can take over."""

    recipe = LearnRecipe()
    _prepared: CodedShard | None = None
    _room = 0
    """Bytes that are left for learning."""

    async def opening(self) -> wire.ShardProfile:
        def profile() -> wire.ShardProfile:
            segment = self.shard.merged
            tables = map(profiles, (segment.node_columns, segment.edge_columns))
            return wire.ShardProfile(segment.node_count, *tables)

        return await self.endpoint.compute(profile)

    @property
    def _coded(self) -> CodedShard:
        if self._prepared is None:
            raise RefusedError(f"{self.endpoint.name} needs the schema first", wire.UNPREPARED)
        return self._prepared

    @computes(wire.PREPARE)
    def _prepare(self, schema: Schema) -> None:
        needed, allowed = bytes_needed(self.shard.merged, schema), self.host.limits.memory
        if needed > allowed:
            raise RefusedError(
                f"{self.endpoint.name} needs {needed / 1e6:.1f} MB to summarise its shard, but "
                f"allows a job {allowed / 1e6:.1f} MB; raise that limit, or add peers"
            )
        coded = CodedShard(self.shard.merged, schema)
        self._room, self._prepared = allowed - 2 * coded.graph.nbytes, coded

    @computes(wire.SURVEY)
    def _survey(self, _: None) -> list[tuple[int, list[list[int]], bytes]]:
        coded = self._coded
        nodes = coded.graph.keys << 62 - coded.schema.key_bits
        edges = np.sort(coded.graph.hashes() >> np.uint64(2)).astype(np.int64)
        lowest = (hashes[: wire.SKETCH_SIZE] >> 62 - wire.SKETCH_BITS for hashes in (nodes, edges))
        pairs = zip(coded.totals(), lowest, strict=True)
        return [(int(size), tallies, pack_ascending(sketch)) for (size, tallies), sketch in pairs]

    @answers(wire.PROPOSE)
    async def _propose(self, asked: wire.Propose) -> list[wire.Proposed]:
        self.tasks.cancel()  # The originator has begun again, and wants no earlier answer.
        proposals = await self.tasks.start(self._proposals(asked))
        return [
            wire.Proposed(p.template.parts, p.template.ends, p.instances, p.gain) for p in proposals
        ]

    async def _proposals(self, asked: wire.Propose) -> list[Proposal]:
        """Clusters of this shard's summaries and, among other shards, what they grow into here."""
        coded, compute = self._coded, self.endpoint.compute
        random = np.random.default_rng([asked.seed, *self.shard.digest[:4]])
        source, totals = _LocalSource(coded, compute), await compute(coded.totals)
        overall = await statistics(source, *totals, partial=asked.partial)
        proposals = await collect_seeds(coded.graph, overall, self._room, random, compute)
        if asked.partial and proposals:
            limits = _OWN_PATTERNS, asked.fewest_instances, asked.most_nodes, self._room
            learner = Learner(source, overall, LearnerLimits(*limits), random)
            await learner.pursue(proposals, recount=False)
            grown = (each for each in learner.best() if len(each.template.links) > 1)
            proposals += [Proposal(each.template, each.instances, each.gain) for each in grown]
        return proposals

    @computes(wire.SAMPLE)
    def _sample(self, share: float) -> bytes:
        return wire.pack_graph(self._coded.sample(share))

    @computes(wire.NODES_LIKE)
    def _nodes_like(self, asked: wire.NodesLike) -> tuple[bytes, int]:
        graph, stop = self._coded.nodes_like(asked.part, asked.start, asked.most)
        return wire.pack_graph(graph), stop

    @computes(wire.DESCRIBE)
    def _describe(self, wanted: bytes) -> bytes:
        keys = wire.unpack_wanted(wanted, self._coded.graph.keys)
        return wire.pack_graph(self._coded.describe(keys))

    @computes(wire.EDGES_AT)
    def _edges_at(self, asked: wire.EdgesAt) -> bytes:
        keys = wire.unpack_wanted(asked.wanted, self._coded.graph.keys)
        return wire.pack_graph(self._coded.edges_at(keys, asked.side, asked.part, asked.most))

    @computes(wire.ADD_UP)
    def _add_up(self, asked: list[wire.AddUp]) -> list[Sums]:
        sums = []
        for each in asked:
            keys, doubts, *tags = unpack_keyed(each.keyed, 1 + each.of_edges)
            weights, tagged = 1 - doubts / wire.WEIGHT_STEPS, tags[0] if tags else None
            sums.append(self._coded.add_up(each.field, keys, tagged, weights, each.centre))
        return sums

    @computes(wire.NAME)
    def _name(self, keys: bytes) -> list[str | None]:
        return self._coded.ids_of(unpack_ascending(keys))


class _LocalSource:
    """A shard as the `SummarySource` of a learner that sees no other."""

    def __init__(self, coded: CodedShard, compute: Compute) -> None:
        self.schema, self._coded, self._compute = coded.schema, coded, compute

    async def nodes_like(self, part: Part, start: int, most: int) -> tuple[CodedGraph, int]:
        return await self._compute(lambda: self._coded.nodes_like(part, start, most))

    async def describe(self, keys: Ints) -> CodedGraph:
        return self._coded.describe(keys)

    async def edges_at(self, keys: Ints, side: int, part: Part, most: int) -> CodedGraph:
        return await self._compute(lambda: self._coded.edges_at(keys, side, part, most))

    async def sample(self, share: float) -> CodedGraph:
        return await self._compute(lambda: self._coded.sample(share))

    async def pause(self) -> None:
        await asyncio.sleep(0)
