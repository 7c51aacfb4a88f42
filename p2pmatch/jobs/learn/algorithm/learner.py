"""From proposals to patterns: try each on the whole graph, grow it, count it, and rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.jobs.learn.algorithm.candidate_cache import CandidateCache
from p2pmatch.jobs.learn.algorithm.em import Fit
from p2pmatch.jobs.learn.algorithm.fitted import FittedPattern
from p2pmatch.jobs.learn.algorithm.growth import Grower, prune
from p2pmatch.jobs.learn.algorithm.parts import World
from p2pmatch.jobs.learn.algorithm.source import NOTHING, Source
from p2pmatch.jobs.learn.algorithm.template import Proposal, Template, embed

_SAMPLE = 48
"""Instances that a pattern's shape is learned from. Their whole neighbourhoods are fetched."""
_CENSUS = 1000
"""Instances that its values are learned from. Past this their number is an estimate."""
_EFFORT = 60_000
"""Candidates that the first pattern's census may look at. Later ones get less and less."""
_NEW = 0.25
"""The share of a pattern's evidence that must lie outside the better patterns."""
_SPARE_TRIES, _SPARE_PATTERNS = 4, 4
"""Proposals come only roughly in order of worth, so more are followed than are listed."""


@dataclass(frozen=True)
class Settings:
    patterns: int
    fewest_instances: int
    most_nodes: int
    memory: int


class Learner:
    def __init__(
        self,
        source: Source,
        world: World,
        settings: Settings,
        random: np.random.Generator,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self._source, self._world, self._settings = source, world, settings
        self._random, self._on_change = random, on_change
        self._lessons: list[FittedPattern] = []
        self._met: list[Template] = []
        self.growing: Fit | None = None

    def best(self) -> list[FittedPattern]:
        """The patterns so far, best first, without those that repeat better ones."""
        lessons = list(self._lessons)
        if self.growing and self._is_pattern(self.growing):
            lessons.append(FittedPattern.of(self.growing, self._world))
        kept: list[FittedPattern] = []
        for lesson in sorted(lessons, key=lambda each: -each.gain):
            if _is_new(lesson, kept):
                kept.append(lesson)
        return kept[: self._settings.patterns]

    async def pursue(self, proposals: Sequence[Proposal], *, census: bool = True) -> None:
        """Learn from each proposal in turn, unless it is part of a pattern already met."""
        components = [each.template for each in proposals]
        tries = 3 * self._settings.patterns + _SPARE_TRIES
        for template in components:
            if any(embed(template, known) for known in self._met):
                continue
            bench = self._bench()
            first = prune(bench, await bench.survey(template, _SAMPLE))
            if self._is_frequent(first) and _is_new(
                FittedPattern.of(first, self._world), self._lessons
            ):
                for fit in await self._grow(bench, first, [*self._met, *components]):
                    await self._keep(bench, fit, census)
                self.growing = None
                self._on_change()
            tries -= 1
            if not tries or len(self._lessons) >= self._settings.patterns + _SPARE_PATTERNS:
                return

    async def refine(self, rough: Template, *, grow: bool) -> None:
        """Learn the values of a pattern whose shape is given, and perhaps add to the shape."""
        bench = self._bench()
        first = await bench.survey(rough, _SAMPLE)
        if self._is_pattern(first):
            self._show(first)
            for fit in await self._grow(bench, first, []) if grow else [first]:
                await self._keep(bench, fit, census=True)
            self.growing = None
            self._on_change()

    def _bench(self) -> CandidateCache:
        return CandidateCache(self._source, self._world, self._settings.memory)

    async def _grow(
        self, bench: CandidateCache, first: Fit, others: Sequence[Template]
    ) -> list[Fit]:
        self._show(first)
        first = first.thinned(_SAMPLE)
        fewest = self._settings.fewest_instances
        limits = (
            max(min(fewest, _SAMPLE // 8), math.ceil(fewest * first.share)),
            self._settings.most_nodes,
        )
        grower = Grower(bench, others, limits, self._random, self._show)
        return await grower.grow(first)

    async def _keep(self, bench: CandidateCache, fit: Fit, census: bool) -> None:
        if not (
            self._is_pattern(fit) and _is_new(FittedPattern.of(fit, self._world), self._lessons)
        ):
            return
        if census:
            fit = await bench.census(fit.template, _CENSUS, _EFFORT // (1 + len(self._lessons)))
        if self._is_pattern(fit):
            self._met.append(fit.template)
            self._lessons.append(FittedPattern.of(fit, self._world))

    def _is_pattern(self, fit: Fit) -> bool:
        return self._is_frequent(fit) and fit.gain > 0

    def _is_frequent(self, fit: Fit) -> bool:
        fewest = self._settings.fewest_instances
        return len(fit) >= max(min(fewest, _SAMPLE // 8), fewest * fit.share)

    def _show(self, fit: Fit) -> None:
        self.growing = fit
        self._on_change()


def _is_new(lesson: FittedPattern, others: Sequence[FittedPattern]) -> bool:
    taken = np.concatenate([NOTHING, *(other.keys.ravel() for other in others)])
    outside = 1 - np.isin(lesson.keys, taken).mean(axis=1)
    if not outside.any():
        return False
    # If few instances are left, each of them is the likelier to be chance.
    evidence = (lesson.odds + math.log(outside.mean())) @ outside
    return bool(evidence > _NEW * lesson.odds.sum())
