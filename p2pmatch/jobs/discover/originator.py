"""The originator's half: settle the direction, play the rounds, and keep the best so far."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from p2pmatch.jobs.core.group import GroupOriginator
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.discover import model
from p2pmatch.jobs.discover.algorithm import direction
from p2pmatch.jobs.discover.algorithm.beam import BeamRules
from p2pmatch.jobs.discover.algorithm.hierarchy import parts_of
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.ranking import RankedMotif, to_list
from p2pmatch.jobs.discover.messages import DISCOVER, SURVEY, DiscoverOpening, PartitionPlace
from p2pmatch.jobs.discover.partition_cache import ITEM_BYTES
from p2pmatch.jobs.discover.round import Round
from p2pmatch.jobs.gathering.model import Layout, Recipe, Selection
from p2pmatch.jobs.gathering.originator import run_job
from p2pmatch.network.endpoint import Endpoint

_CLEARLY_MORE = 1.02
"""Ignoring direction never finds fewer instances, so it has to save this many times more."""


async def discover(
    endpoint: Endpoint,
    options: model.DiscoveryOptions,
    control: Control,
    on_progress: Callable[[model.DiscoveryProgress], None] | None = None,
) -> model.DiscoveryResult:
    """Find the patterns that compress the graph most, by Subdue's beam search.

    A pattern's value is the graph's description length, over that of the pattern plus the graph
    with each of its disjoint instances replaced by one node (Coble, Rathi, Cook and Holder, Eq. 3).
    Batches that an earlier job mined are not mined again. The search is a heuristic with bounded
    work, so a better pattern may exist; the instances that it counts are real.
    """
    return await run_job(DiscoverRecipe(), endpoint, options, control, on_progress)


class DiscoverRecipe(
    Recipe[model.DiscoveryOptions, model.DiscoveryResult, model.DiscoveryProgress]
):
    types = model.DiscoveryOptions, model.DiscoveryResult, model.DiscoveryProgress
    item_bytes = ITEM_BYTES

    def originator(
        self,
        endpoint: Endpoint,
        options: model.DiscoveryOptions,
        control: Control,
        on_progress: Callable[[model.DiscoveryProgress], None] | None,
    ) -> "DiscoverOriginator":
        return DiscoverOriginator(Job(endpoint, DISCOVER, options, control), options, on_progress)

    def selection(self, options: model.DiscoveryOptions) -> Selection:
        return Selection((options.node_attribute,), (options.edge_attribute,))

    def forecast(
        self, options: model.DiscoveryOptions, layout: Layout, openings: list[DiscoverOpening]
    ) -> float:
        """Each shard asks all others for its nodes' labels, samples its border, and pulls it."""
        shards, edges, repeated = layout.shards, layout.edges, layout.repeated
        labels = 1.5 * layout.mentions * (shards - 1)
        samples = min(28_000 * shards, 200 * repeated * edges)
        borders = 7 * shards * repeated**2 * edges
        unmined = sum(opening.unmined for opening in openings) / shards
        twice = options.direction == "auto" and all(each.follows_ids for each in openings)
        passes = unmined * (1 + twice) + options.rounds - 1
        return 3000 * shards + passes * (labels + samples + borders)

    def for_collector(
        self, options: model.DiscoveryOptions, openings: list[DiscoverOpening]
    ) -> model.DiscoveryOptions:
        return replace(options, ordered_ids=all(opening.follows_ids for opening in openings))


class DiscoverOriginator(GroupOriginator[DiscoverOpening, model.DiscoveryResult]):
    """Lists only what the latest attempt found, and nothing once a shard of that one is lost."""

    def __init__(
        self,
        job: Job[DiscoverOpening],
        options: model.DiscoveryOptions,
        on_progress: Callable[[model.DiscoveryProgress], None] | None,
    ) -> None:
        super().__init__(job)
        self._options, self._on_progress = options, on_progress
        self._rivals: list[Round] = []
        """The first round: with direction, without, or first one and then the other."""
        self._later: list[Round] = []
        self._attempts = 0
        self._lost: set[int] = set()

    async def work(self) -> None:
        self._attempts += 1
        self._rivals, self._later, self._lost = [], [], set(self.job.lost)
        # A new attempt may be due to a stored note that is gone.
        fresh = self._options.fresh or self._attempts > 1
        places, directions = await self._survey()
        for directed in directions:
            first = await Round.first(self.group, self._options, places, directed, fresh=fresh)
            self._rivals.append(first)
            await first.play(self._report)
        while len(rounds := self._rounds()) < self._options.rounds:
            if not (ranked := rounds[-1].ranked()):
                break
            self._later.append(rounds[-1].after(ranked[0].motif))
            await self._later[-1].play(self._report)

    def result(self) -> model.DiscoveryResult:
        rounds = self._rounds()
        first = rounds[0] if rounds else None
        pieces = len(first.plan.places) if first else 0
        return model.DiscoveryResult(
            outcome=self.job.outcome("complete"),
            patterns=self._patterns(),
            measure=self._options.measure,
            directed=first.plan.directed if first else None,
            length=first.length if first else 0.0,
            pieces=pieces,
            pieces_mined=pieces - first.plan.recalled if first else 0,
            notes=self._notes(rounds),
        )

    async def _survey(self) -> tuple[dict[bytes, PartitionPlace], list[bool]]:
        """Where each distinct partition is, and whether to keep direction: yes, no, or try both."""
        held = await self.group.ask_each(self.group.members, SURVEY, None)
        places: dict[bytes, PartitionPlace] = {}
        for member, inventory in enumerate(held):
            for slot, (name, size) in enumerate(inventory.partitions):
                places.setdefault(name, PartitionPlace(member, slot, size))
        if self._options.direction != "auto":
            return places, [self._options.direction == "keep"]
        sketch = direction.merged(unpack_array(inventory.sketch, np.uint64) for inventory in held)
        if direction.stored_both_ways(sketch):
            return places, [False]
        ordered = all(self.job.openings[shard].follows_ids for shard in self.job.live)
        return places, [True, False] if ordered or self._options.ordered_ids else [True]

    def _rounds(self) -> list[Round]:
        if not self._rivals or self._lost != self.job.lost:
            return []
        # A log's ids grow along its edges too, and its chains and trees may well run both ways.
        # A cycle whose edges point now this way and now that is what a log does not have.
        dropped = self._better_undirected() and _has_cycle(self._rivals[-1].ranked()[0].motif)
        return [self._rivals[-1 if dropped else 0], *self._later]

    def _better_undirected(self) -> bool:
        return _share_saved(self._rivals[-1]) > _CLEARLY_MORE * _share_saved(self._rivals[0])

    def _listed(self) -> list[tuple[Round, RankedMotif]]:
        most = self._options.k if self._options.rounds == 1 else 1
        listed = [(each, best) for each in self._rounds() for best in to_list(each.ranked(), most)]
        return sorted(listed, key=lambda pair: -pair[1].value)

    def _patterns(self) -> tuple[model.Substructure, ...]:
        return tuple(self._pattern(played, entry) for played, entry in self._listed())

    def _pattern(self, played: Round, entry: RankedMotif) -> model.Substructure:
        options, motif, layers = self._options, entry.motif, played.plan.layers
        spellings = {
            name: spelling
            for each in self._rounds()
            for summary in each.summaries
            for name, spelling in summary.spellings.items()
        }
        query = motif.to_query(options.node_attribute, options.edge_attribute, spellings)
        max_cost = 0 if layers else BeamRules(max_cost=options.max_cost).allowance(motif)
        spare_links = len(motif.links) - len(motif.kinds) + 1
        return model.Substructure(
            replace(query, max_missing=min(max_cost, spare_links)),
            entry.instances,
            entry.value,
            max_cost,
            len(layers) + 1,
            tuple(layer + 1 for layer in parts_of(motif)),
            entry.expected,
        )

    def _notes(self, rounds: list[Round]) -> tuple[str, ...]:
        notes = []
        if len(self._rivals) > 1 and rounds and not rounds[0].plan.directed:
            notes.append(
                "Direction was ignored: edges just run from the lower id to the higher, "
                "and the graph compresses better without it."
            )
        elif rounds and self._better_undirected():
            notes.append(
                "Direction was kept, though edges run from the lower id to the higher. "
                "If it means nothing, --undirected finds more instances."
            )
        if rounds and rounds[0].finished and any(e.expected is None for _, e in self._listed()):
            notes.append("Older summaries have no counts by chance; --fresh makes them.")
        if any(summary.bounded for played in rounds for summary in played.summaries):
            notes.append("There were too many instances to try, so the search went by a sample.")
        if not all(entry.complete for _, entry in self._listed()):
            notes.append("Counting was cut short, so more instances may fit.")
        return tuple(notes)

    def _report(self, stage: Literal["mining", "counting"], done: int, total: int) -> None:
        if self._on_progress:
            number, sent = len(self._later) + 1, self.job.meter.bytes
            best = self._patterns()
            self._on_progress(model.DiscoveryProgress(number, stage, done, total, best, sent))


def _has_cycle(motif: Motif) -> bool:
    return len({frozenset(link[:2]) for link in motif.links if link[0] != link[1]}) >= len(
        motif.kinds
    )


def _share_saved(played: Round) -> float:
    return max((1 - 1 / entry.value for entry in played.ranked()), default=0.0)
