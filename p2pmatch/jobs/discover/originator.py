"""The originator's half: settle the direction, play the rounds, and keep the best so far."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Literal

import numpy as np

from p2pmatch.jobs.core.group import WorkerGroup
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.discover.algorithm import direction
from p2pmatch.jobs.discover.algorithm.beam import Rules
from p2pmatch.jobs.discover.algorithm.hierarchy import parts_of
from p2pmatch.jobs.discover.algorithm.ranking import Standing
from p2pmatch.jobs.discover.model import (
    DiscoveryOptions,
    DiscoveryProgress,
    DiscoveryResult,
    Substructure,
)
from p2pmatch.jobs.discover.partition_server import Place
from p2pmatch.jobs.discover.round import Round
from p2pmatch.network.endpoint import Endpoint

_CLEARLY_MORE = 1.02
"""Ignoring direction never finds fewer instances, so it has to save this many times more."""


async def discover(
    endpoint: Endpoint,
    options: DiscoveryOptions,
    control: Control,
    on_progress: Callable[[DiscoveryProgress], None] | None = None,
) -> DiscoveryResult:
    """Find the patterns that compress the graph most, by Subdue's beam search.

    A pattern's value is the graph's description length, over that of the pattern plus the graph
    with each of its disjoint instances replaced by one node (Coble, Rathi, Cook and Holder, Eq. 3).
    Batches that an earlier job mined are not mined again. The search is a heuristic with bounded
    work, so a better pattern may exist; the instances that it counts are real.
    """
    async with Job(endpoint, "discover", asdict(options), control) as job:
        panel = WorkerGroup(job)
        run = _Run(job, panel, options, on_progress)
        await panel.run(run.attempt)
        return run.result()


class _Run:
    def __init__(
        self,
        job: Job,
        panel: WorkerGroup,
        options: DiscoveryOptions,
        on_progress: Callable[[DiscoveryProgress], None] | None,
    ) -> None:
        self._job, self._panel, self._options, self._on_progress = job, panel, options, on_progress
        self._rivals: list[Round] = []
        """The first round: with direction, without, or first one and then the other."""
        self._later: list[Round] = []
        self._attempts = 0
        self._lost: set[int] = set()

    async def attempt(self) -> None:
        self._attempts += 1
        self._rivals, self._later, self._lost = [], [], set(self._job.lost)
        # A new attempt may be due to a stored note that is gone.
        fresh = self._options.fresh or self._attempts > 1
        places, directions = await self._survey()
        for directed in directions:
            first = await Round.first(self._panel, self._options, places, directed, fresh=fresh)
            self._rivals.append(first)
            await first.play(self._report)
        while len(rounds := self._rounds()) < self._options.rounds:
            if not (standings := rounds[-1].standings()):
                break
            self._later.append(rounds[-1].after(standings[0].shape))
            await self._later[-1].play(self._report)

    def result(self) -> DiscoveryResult:
        rounds = self._rounds()
        first = rounds[0] if rounds else None
        pieces = len(first.plan.places) if first else 0
        return DiscoveryResult(
            outcome=self._job.outcome("complete"),
            patterns=self._patterns(),
            measure=self._options.measure,
            directed=first.plan.directed if first else None,
            length=first.length if first else 0.0,
            pieces=pieces,
            pieces_mined=pieces - first.plan.recalled if first else 0,
            notes=self._notes(rounds),
        )

    async def _survey(self) -> tuple[dict[bytes, Place], list[bool]]:
        """Where each distinct piece is, and whether to keep direction: yes, no, or try both."""
        surveys = await self._panel.ask(self._panel.seats, "survey")
        places: dict[bytes, Place] = {}
        for seat, (pieces, _, _) in enumerate(surveys):
            for slot, (name, size) in enumerate(pieces):
                places.setdefault(name, Place(seat, slot, size))
        if self._options.direction != "auto":
            return places, [self._options.direction == "keep"]
        sketch = direction.merged(unpack_array(prints, np.uint64) for _, _, prints in surveys)
        if direction.stored_both_ways(sketch):
            return places, [False]
        return places, [True, False] if all(ordered for _, ordered, _ in surveys) else [True]

    def _rounds(self) -> list[Round]:
        if not self._rivals or self._lost != self._job.lost:
            return []
        first, last = self._rivals[0], self._rivals[-1]
        better = _share_saved(last) > _CLEARLY_MORE * _share_saved(first)
        return [last if better else first, *self._later]

    def _listed(self) -> list[tuple[Round, Standing]]:
        most = self._options.k if self._options.rounds == 1 else 1
        listed = [(played, best) for played in self._rounds() for best in played.standings()[:most]]
        return sorted(listed, key=lambda entry: -entry[1].value)

    def _patterns(self) -> tuple[Substructure, ...]:
        return tuple(self._pattern(played, standing) for played, standing in self._listed())

    def _pattern(self, played: Round, standing: Standing) -> Substructure:
        options, shape, layers = self._options, standing.shape, played.plan.layers
        spellings = {
            name: spelling
            for each in self._rounds()
            for summary in each.summaries
            for name, spelling in summary.spellings.items()
        }
        query = shape.to_query(options.node_attribute, options.edge_attribute, spellings)
        max_cost = 0 if layers else Rules(max_cost=options.max_cost).allowance(shape)
        spare_links = len(shape.links) - len(shape.kinds) + 1
        return Substructure(
            replace(query, max_missing=min(max_cost, spare_links)),
            standing.instances,
            standing.value,
            max_cost,
            len(layers) + 1,
            tuple(layer + 1 for layer in parts_of(shape)),
        )

    def _notes(self, rounds: list[Round]) -> tuple[str, ...]:
        notes = []
        if len(self._rivals) > 1 and rounds and not rounds[0].plan.directed:
            notes.append(
                "Direction was ignored: edges just run from the lower id to the higher, "
                "and the graph compresses better without it."
            )
        if any(summary.bounded for played in rounds for summary in played.summaries):
            notes.append("There were too many instances to try, so the search went by a sample.")
        if not all(standing.complete for _, standing in self._listed()):
            notes.append("Counting was cut short, so more instances may fit.")
        return tuple(notes)

    def _report(self, stage: Literal["mining", "counting"], done: int, total: int) -> None:
        if self._on_progress:
            number, sent = len(self._later) + 1, self._job.meter.bytes
            self._on_progress(DiscoveryProgress(number, stage, done, total, self._patterns(), sent))


def _share_saved(played: Round) -> float:
    return max((1 - 1 / standing.value for standing in played.standings()), default=0.0)
