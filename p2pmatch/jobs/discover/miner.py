"""The work on one partition: mining it for proposals, and counting the proposals of all."""

from collections.abc import Iterator, Sequence
from functools import partial
from hashlib import blake2b
from itertools import chain, zip_longest

import numpy as np

from p2pmatch.arrays import Bools, Keys, distinct
from p2pmatch.jobs.discover.algorithm.beam import BeamRules, BeamSearch, ScoredMotif
from p2pmatch.jobs.discover.algorithm.chance import rewired
from p2pmatch.jobs.discover.algorithm.counting import InstanceCounter
from p2pmatch.jobs.discover.algorithm.join import Effort
from p2pmatch.jobs.discover.algorithm.length import graph_length, saving
from p2pmatch.jobs.discover.algorithm.motif import Motif, plain_kind
from p2pmatch.jobs.discover.algorithm.ranking import MOST_DIVED, MotifCount, PartitionSummary
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph
from p2pmatch.jobs.discover.partition_cache import ITEM_BYTES, Claim
from p2pmatch.jobs.discover.partition_client import PartitionClient
from p2pmatch.jobs.discover.partition_view import BorderedGraph, PartitionView

_TABLE_SIZES = 30_000, 200_000
"""A table may hold an instance for every other edge of the graph, within these bounds."""
_SEEDS = 16
"""A sample of the border starts from so many nodes at random, and of each good local motif."""
_SEEDING_SHAPES = 3
_SEED_TEXT = "Shape(kinds={0.kinds}, links={0.links}, directed={0.directed})"
"""Seeds the choice among a motif's instances. Other words would give a `--seed` other results."""
_LEAST_BORDER = 50_000
_BORDER_PER_ITEM = 20
"""Edges of border for each node or edge of a partition, so that cost follows a batch's size."""


class PartitionMiner:
    """Counts no instance that shares a node with one that an earlier partition took."""

    def __init__(self, client: PartitionClient, position: int, memory: int) -> None:
        self._client, self.position, self._memory = client, position, memory
        self._server, self._compute = client.server, client.compute
        options, plan = self._server.options, self._server.plan
        # Blocks are found by their own links, so later rounds must be exact.
        max_cost = 0 if plan.layers else options.max_cost
        self._rules = BeamRules(
            options.measure, options.beam, options.max_links, max_cost, plan.layers
        )
        self._cache_key = plan.places[position].slot, plan.directed, len(plan.layers)
        self._view: PartitionView | None = None
        self._border: BorderedGraph | None = None
        self._finds: list[list[tuple[Motif, MotifCount]]] = []
        self._dived: list[list[tuple[Motif, MotifCount]]] = []
        self.summary: PartitionSummary | None = None
        """Of the mining so far."""
        self.relabels = False

    async def mine(self) -> None:
        """Search the partition and a sample of its border, where the cut instances are.

        A large border is searched apart, or the partition's many fragments would crowd it out.
        """
        view, plan = await self._open(), self._server.plan
        if plan.recalled and view.relabels:
            self.relabels = True
            return
        graph = await view.graph([], with_partition=True)
        length = await self._length(graph)
        head = self.position, len(plan.places), plan.digest
        summary = self.summary = PartitionSummary(*head, length, graph.labels)
        random, joint = self._random("'border'"), view.mostly_new
        if joint and len(view.old):
            graph = await view.sample(view.old, random, with_partition=True)
        search = await self._search(graph, summary)
        if not joint and len(view.edges):
            seeds = _seeds(view.old, graph, search, random)
            await self._search(await view.sample(seeds, random, with_partition=False), summary)
        self._server.cache.begin(self._cache_key, summary)
        await self._compute(lambda: self._server.cache.save(self._cache_key, with_claims=False))

    async def fetch_border(self, motifs: Sequence[Motif]) -> BorderedGraph:
        if self._border is None:
            options, size = self._server.options, self._server.plan.places[self.position].size
            room = max(size * (1 if options.partitions > 1 else _BORDER_PER_ITEM), _LEAST_BORDER)
            room = min(room, 2 * self._memory // ITEM_BYTES)
            view = await self._open()
            self._border = await view.reach(motifs, room, exact=not self._rules.max_cost)
        return self._border

    async def count(self, motifs: Sequence[Motif]) -> list[MotifCount]:
        """Take the instances that this partition completes. Earlier ones must have counted."""
        border = await self.fetch_border(motifs)
        graph, self._border = border.graph, None
        taken = await (await self._open()).taken(border, motifs)
        cache, rules = self._server.cache, self._rules
        summary = cache.summaries[self._cache_key]
        claims = await self._compute(lambda: cache.claims(self._cache_key))
        by_chance = await self._compute(lambda: rewired(graph, self._random("'chance'")))
        for bit, motif in enumerate(motifs):
            free = taken >> bit & 1 == 0
            counter = await self._counted(graph, motif, free)
            expected = len((await self._counted(by_chance, motif, free)).chosen)
            chosen = counter.chosen
            saved = await self._compute(partial(saving, rules.measure, graph, motif, chosen))
            claims[motif] = Claim.of(graph.keys[chosen.nodes])
            complete = border.complete and counter.complete
            summary.counted[motif] = MotifCount(len(chosen), saved, complete, expected=expected)
        await self._compute(lambda: cache.save(self._cache_key, with_claims=True))
        return [summary.counted[motif] for motif in motifs]

    async def _counted(self, graph: Subgraph, motif: Motif, free: Bools) -> InstanceCounter:
        effort = self._effort(graph, _SEED_TEXT.format(motif), tables=4)
        counter = InstanceCounter(graph, motif, free, effort)
        steps = counter.steps(self._rules.allowance(motif))
        while await self._compute(partial(_advance, steps)):
            pass
        return counter

    async def _open(self) -> PartitionView:
        self._view = self._view or await PartitionView.of(self._client, self.position)
        return self._view

    async def _search(self, graph: Subgraph, summary: PartitionSummary) -> BeamSearch:
        options = self._server.options
        scale = summary.length / max(await self._length(graph), 1)
        effort = self._effort(graph, len(self._finds), tables=4 * options.beam)
        search = BeamSearch(graph, self._rules, effort, options.proposals)
        steps, more, proposed = search.steps(), True, list[ScoredMotif]()
        self._finds.append([])
        self._dived.append([])
        while more:
            more = await self._compute(partial(_advance, steps))
            if search.best + search.dived != proposed:
                proposed = search.best + search.dived
                self._finds[-1] = [_proposal(find, scale) for find in search.best]
                dived = search.dived[:MOST_DIVED]
                self._dived[-1] = [_proposal(find, scale, dived=True) for find in dived]
                self._propose(summary)
        summary.bounded |= effort.sampled or search.exhausted
        return search

    async def _length(self, graph: Subgraph) -> float:
        return await self._compute(lambda: graph_length(self._rules.measure, graph))

    def _propose(self, summary: PartitionSummary) -> None:
        """The searches take turns to name their best, as their counts cannot be compared."""
        proposed: dict[Motif, MotifCount] = {}
        for motif, count in filter(None, chain.from_iterable(zip_longest(*self._finds))):
            if motif in proposed:
                proposed[motif] = max(proposed[motif], count, key=lambda t: t.saving * t.scale)
            elif len(proposed) < self._server.options.proposals:
                proposed[motif] = count
        for motif, count in chain.from_iterable(self._dived):
            proposed.setdefault(motif, count)
        known = self._server.vocabulary.spellings
        names = sorted({plain_kind(kind) for motif in proposed for kind in motif.all_kinds})
        summary.proposed = proposed
        summary.spellings = {name: known[name] for name in names if known.get(name, name) != name}

    def _effort(self, graph: Subgraph, subject: object, tables: int) -> Effort:
        """With room for so many tables of the widest motif, and the copies that a join makes."""
        least, most = _TABLE_SIZES
        widest = self._rules.max_links + 1 + sum(len(layer.kinds) for layer in self._rules.layers)
        affordable = self._memory // 2 // (4 * widest * (tables + 24))
        size = min(max(len(graph.source) // 2, least), most, max(affordable, 64))
        return Effort(size, self._random(subject))

    def _random(self, subject: object) -> np.random.Generator:
        topic = f"({self._server.options.seed}, {self.position}, {subject})".encode()
        return np.random.default_rng(list(blake2b(topic, digest_size=8).digest()))


def _proposal(find: ScoredMotif, scale: float, *, dived: bool = False) -> tuple[Motif, MotifCount]:
    count = len(find.chosen)
    expected = round(count * (1 - find.excess)) if dived else None
    return find.motif, MotifCount(count, find.saving, scale=scale, expected=expected)


def _advance(steps: Iterator[None]) -> bool:
    """Take one step, if there is one."""
    return next(steps, False) is None


def _seeds(old: Keys, graph: Subgraph, search: BeamSearch, random: np.random.Generator) -> Keys:
    """A common fragment in the partition is the likeliest part of a common motif that it cuts."""
    pools = [distinct(graph.keys[find.chosen.nodes[0]]) for find in search.best[:_SEEDING_SHAPES]]
    return np.concatenate([random.permutation(pool)[:_SEEDS] for pool in (old, *pools)])
