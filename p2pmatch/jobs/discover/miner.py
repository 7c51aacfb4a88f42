"""The work on one piece: mining it for proposals, and counting the proposals of all."""

from collections.abc import Iterator, Sequence
from functools import partial
from hashlib import blake2b
from itertools import chain, zip_longest

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.jobs.discover.algorithm.beam import BeamSearch, Rules
from p2pmatch.jobs.discover.algorithm.counting import Count
from p2pmatch.jobs.discover.algorithm.graph import Graph
from p2pmatch.jobs.discover.algorithm.join import Effort
from p2pmatch.jobs.discover.algorithm.length import graph_length, saving
from p2pmatch.jobs.discover.algorithm.ranking import Summary, Tally
from p2pmatch.jobs.discover.algorithm.shape import Shape, plain_kind
from p2pmatch.jobs.discover.partition_cache import ITEM_BYTES, Claim
from p2pmatch.jobs.discover.partition_client import PartitionClient
from p2pmatch.jobs.discover.partition_view import Border, View

_TABLE_SIZES = 30_000, 200_000
"""A table may hold an instance for every other edge of the graph, within these bounds."""
_SEEDS = 16
"""A sample of the border starts from so many nodes at random, and of each good local shape."""
_SEEDING_SHAPES = 3
_LEAST_BORDER = 50_000
_BORDER_PER_ITEM = 20
"""Edges of border for each node or edge of a piece, so that a batch costs what a batch should."""


class PartitionMiner:
    def __init__(self, enquiry: PartitionClient, position: int, memory: int) -> None:
        self._enquiry, self.position, self._memory = enquiry, position, memory
        self._library, self._compute = enquiry.library, enquiry.compute
        options, plan = self._library.options, self._library.plan
        # Blocks are found by their own links, so later rounds must be exact.
        max_cost = 0 if plan.layers else options.max_cost
        self._rules = Rules(options.measure, options.beam, options.max_links, max_cost, plan.layers)
        self._shelved = plan.places[position].slot, plan.directed, len(plan.layers)
        self._view: View | None = None
        self._border: Border | None = None
        self._finds: list[list[tuple[Shape, Tally]]] = []
        self.summary: Summary | None = None
        """Of the mining so far."""
        self.relabels = False

    async def mine(self) -> None:
        """Search the piece and a sample of its border, where the cut instances are.

        A large border is searched apart, or the piece's many fragments would crowd it out.
        """
        view, plan = await self._open(), self._library.plan
        if plan.recalled and view.relabels:
            self.relabels = True
            return
        graph = await view.alone()
        length = await self._length(graph)
        summary = Summary(self.position, len(plan.places), plan.seal, length, graph.labels)
        self.summary = summary
        random, joint = self._random("border"), view.mostly_inland
        if joint and len(view.old):
            graph = await view.sample(view.old, random, with_piece=True)
        search = await self._search(graph, summary)
        if not joint and len(view.edges):
            seeds = _seeds(view.old, graph, search, random)
            await self._search(await view.sample(seeds, random, with_piece=False), summary)
        self._library.shelf.begin(*self._shelved, summary)
        await self._save(with_claims=False)

    async def fetch_border(self, shapes: Sequence[Shape]) -> Border:
        if self._border is None:
            options, size = self._library.options, self._library.plan.places[self.position].size
            room = max(size * (1 if options.partitions > 1 else _BORDER_PER_ITEM), _LEAST_BORDER)
            room = min(room, 2 * self._memory // ITEM_BYTES)
            view = await self._open()
            self._border = await view.reach(shapes, room, exact=not self._rules.max_cost)
        return self._border

    async def count(self, shapes: Sequence[Shape]) -> list[Tally]:
        """Take the instances that this piece completes. Earlier pieces must have counted."""
        border = await self.fetch_border(shapes)
        graph, self._border = border.graph, None
        taken = await (await self._open()).taken(border, shapes)
        shelf, rules = self._library.shelf, self._rules
        summary = shelf.summary(*self._shelved)
        claims = await self._compute(lambda: shelf.claims(*self._shelved))
        for bit, shape in enumerate(shapes):
            effort = self._effort(graph, shape, tables=4)
            count = Count(graph, shape, taken >> bit & 1 == 0, effort)
            steps = count.steps(rules.allowance(shape))
            while await self._compute(partial(_advance, steps)):
                pass
            saved = await self._compute(partial(saving, rules.measure, graph, shape, count.chosen))
            claims[shape] = Claim.of(graph.keys[count.chosen.nodes])
            complete = border.complete and count.complete
            summary.counted[shape] = Tally(len(count.chosen), saved, complete)
        await self._save(with_claims=True)
        return [summary.counted[shape] for shape in shapes]

    async def _open(self) -> View:
        self._view = self._view or await View.of(self._enquiry, self.position)
        return self._view

    async def _search(self, graph: Graph, summary: Summary) -> BeamSearch:
        options = self._library.options
        scale = summary.length / max(await self._length(graph), 1)
        effort = self._effort(graph, len(self._finds), tables=4 * options.beam)
        search = BeamSearch(graph, self._rules, effort, options.proposals)
        steps, more, proposed = search.steps(), True, search.best
        self._finds.append([])
        while more:
            more = await self._compute(partial(_advance, steps))
            if search.best != proposed:
                proposed = search.best
                self._finds[-1] = [
                    (find.shape, Tally(len(find.chosen), find.saving, scale=scale))
                    for find in proposed
                ]
                self._propose(summary)
        summary.bounded |= effort.sampled or search.exhausted
        return search

    async def _length(self, graph: Graph) -> float:
        return await self._compute(lambda: graph_length(self._rules.measure, graph))

    def _propose(self, summary: Summary) -> None:
        """The searches take turns to name their best, as their counts cannot be compared."""
        proposed: dict[Shape, Tally] = {}
        for shape, tally in filter(None, chain.from_iterable(zip_longest(*self._finds))):
            if shape in proposed:
                proposed[shape] = max(proposed[shape], tally, key=lambda t: t.saving * t.scale)
            elif len(proposed) < self._library.options.proposals:
                proposed[shape] = tally
        kinds = {
            k for shape in proposed for k in (*shape.kinds, *(link[2] for link in shape.links))
        }
        known = self._library.vocabulary.spellings
        names = sorted(set(map(plain_kind, kinds)))
        summary.proposed = proposed
        summary.spellings = {name: known[name] for name in names if known.get(name, name) != name}

    def _effort(self, graph: Graph, subject: object, tables: int) -> Effort:
        """With room for so many tables of the widest shape, and the copies that a join makes."""
        least, most = _TABLE_SIZES
        widest = self._rules.max_links + 1 + sum(len(layer.kinds) for layer in self._rules.layers)
        affordable = self._memory // 2 // (4 * widest * (tables + 24))
        size = min(max(len(graph.source) // 2, least), most, max(affordable, 64))
        return Effort(size, self._random(subject))

    def _random(self, subject: object) -> np.random.Generator:
        topic = repr((self._library.options.seed, self.position, subject)).encode()
        return np.random.default_rng(list(blake2b(topic, digest_size=8).digest()))

    async def _save(self, *, with_claims: bool) -> None:
        slot, directed, depth = self._shelved
        if not depth:
            save = self._library.shelf.save
            await self._compute(lambda: save(slot, directed, with_claims=with_claims))


def _advance(steps: Iterator[None]) -> bool:
    """Take one step, if there is one."""
    return next(steps, False) is None


def _seeds(old: Keys, graph: Graph, search: BeamSearch, random: np.random.Generator) -> Keys:
    """A common fragment in the piece is the likeliest part of a common shape that it cuts."""
    pools = [distinct(graph.keys[find.chosen.nodes[0]]) for find in search.best[:_SEEDING_SHAPES]]
    return np.concatenate([random.permutation(pool)[:_SEEDS] for pool in (old, *pools)])
