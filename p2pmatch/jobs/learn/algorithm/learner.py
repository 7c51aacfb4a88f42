"""From proposals to patterns: try each on the whole graph, grow it, count it, and rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.jobs.learn.algorithm.candidate_cache import CandidateCache
from p2pmatch.jobs.learn.algorithm.em import Fit
from p2pmatch.jobs.learn.algorithm.fitted import FittedPattern
from p2pmatch.jobs.learn.algorithm.gaps import missing_share
from p2pmatch.jobs.learn.algorithm.growth import Grower, prune
from p2pmatch.jobs.learn.algorithm.parts import GraphStatistics
from p2pmatch.jobs.learn.algorithm.source import NOTHING, SummarySource
from p2pmatch.jobs.learn.algorithm.template import Proposal, Template, covers, embed

_SAMPLE = 48
"""Instances that a pattern's shape is learned from. Their whole neighbourhoods are fetched."""
_COUNTED = 1000
"""Instances that its values are learned from. Past this their number is an estimate."""
_EFFORT = 60_000
"""Candidates that the first pattern's count may look at. Later ones get less and less."""
_NEW = 0.25
"""The share of a pattern's evidence that must lie outside the better patterns."""
_SPARE_TRIES, _SPARE_PATTERNS = 4, 4
"""Proposals come only roughly in order of worth, so more are followed than are listed."""
_MOST_FAILURES = 8
"""In a row. Each costs a scan, and the proposals after them are weaker still."""


@dataclass(frozen=True)
class LearnerLimits:
    patterns: int
    fewest_instances: int
    most_nodes: int
    memory: int


class Learner:
    """`best` may be asked at any moment, so a stopped job loses nothing that it has learned."""

    def __init__(
        self,
        source: SummarySource,
        overall: GraphStatistics,
        limits: LearnerLimits,
        random: np.random.Generator,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self._source, self._overall, self._limits = source, overall, limits
        self._random, self._on_change = random, on_change
        self._patterns: list[FittedPattern] = []
        self._met: list[Template] = []
        self._growing: Fit | None = None

    def best(self) -> list[FittedPattern]:
        """The patterns so far, best first, without those that repeat better ones."""
        patterns = list(self._patterns)
        if self._growing and self._is_pattern(self._growing):
            patterns.append(FittedPattern.of(self._growing, self._overall))
        kept: list[FittedPattern] = []
        for fitted in sorted(patterns, key=lambda each: -each.gain):
            if _adds_to(fitted, kept) and not any(_is_scrap(fitted, of) for of in patterns):
                kept.append(fitted)
        return kept[: self._limits.patterns]

    async def pursue(self, proposals: Sequence[Proposal], *, recount: bool = True) -> None:
        """Learn from each proposal in turn, unless it is part of a pattern already met."""
        components = [each.template for each in proposals]
        tries = 3 * self._limits.patterns + _SPARE_TRIES
        failures = 0
        for proposal in proposals:
            template = proposal.template
            if any(embed(template, known) for known in self._met):
                continue
            cache = self._cache()
            first = prune(cache, await cache.fit_rough(template, _SAMPLE, proposal.instances))
            failures = 0 if self._is_pattern(first) else failures + 1
            if len(first) >= self._fewest(first) and self._is_new(first):
                grown = await self._grow(cache, first, [*self._met, *components])
                await self._keep(cache, grown, recount, grow=True)
            tries -= 1
            if failures == _MOST_FAILURES:
                return
            if not tries or len(self._patterns) >= self._limits.patterns + _SPARE_PATTERNS:
                return

    async def refine(self, rough: Template, *, grow: bool) -> None:
        """Learn the values of a pattern whose shape is given, and perhaps add to the shape."""
        cache = self._cache()
        first = await cache.fit_rough(rough, _SAMPLE)
        if self._is_pattern(first):
            self._show(first)
            # Otherwise the new links soon outweigh the user's, and the pattern drifts off to them.
            cache.fixed = first.template.only(rough) if grow else None
            grown = await self._grow(cache, first, []) if grow else [first]
            await self._keep(cache, grown, True, grow=grow)

    def _cache(self) -> CandidateCache:
        return CandidateCache(self._source, self._overall, self._limits.memory)

    async def _grow(
        self, cache: CandidateCache, first: Fit, others: Sequence[Template], missing: float = 0.0
    ) -> list[Fit]:
        self._show(first)
        first = first.thinned(_SAMPLE)
        limits = self._fewest(first), self._limits.most_nodes
        return await Grower(cache, others, limits, self._random, self._show, missing).grow(first)

    async def _keep(
        self, cache: CandidateCache, grown: Sequence[Fit], recount: bool, *, grow: bool
    ) -> None:
        for fit in (each for each in grown if self._is_pattern(each) and self._is_new(each)):
            effort = _EFFORT // (1 + len(self._patterns))
            final = await cache.fit_known(fit.template, _COUNTED, effort) if recount else fit
            if not self._is_pattern(final):
                continue
            missing = await missing_share(self._cache(), final.template) if recount else 0.0
            # Growth took the gaps for the pattern's end, so it goes on, now expecting them.
            while missing and grow:
                (larger,) = await self._grow(cache, final, [], missing)
                if len(larger.template.links) <= len(final.template.links):
                    break
                larger = await cache.fit_known(larger.template, _COUNTED, effort)
                if not self._is_pattern(larger):
                    break
                final = larger
            self._met.append(final.template)
            fitted = FittedPattern.of(final, self._overall)
            self._patterns.append(replace(fitted, missing_share=missing))
        self._show(None)

    def _is_pattern(self, fit: Fit) -> bool:
        return len(fit) >= self._fewest(fit) and fit.gain > 0

    def _is_new(self, fit: Fit) -> bool:
        gappy = (each.template for each in self._patterns if each.missing_share)
        if any(covers(template, fit.template) for template in gappy):
            return False
        return _adds_to(FittedPattern.of(fit, self._overall), self._patterns)

    def _fewest(self, fit: Fit) -> int:
        """The instances needed in the share of the graph that was searched."""
        fewest = self._limits.fewest_instances
        return max(min(fewest, _SAMPLE // 8), math.ceil(fewest * fit.share))

    def _show(self, fit: Fit | None) -> None:
        self._growing = fit
        self._on_change()


def _is_scrap(fitted: FittedPattern, of: FittedPattern) -> bool:
    """Whether it is only what some copies of another pattern have left."""
    if not (of.missing_share and covers(of.template, fitted.template)):
        return False
    return of.gain > fitted.gain or not covers(fitted.template, of.template)


def _adds_to(fitted: FittedPattern, others: Sequence[FittedPattern]) -> bool:
    taken = np.concatenate([NOTHING, *(other.keys.ravel() for other in others)])
    outside = 1 - np.isin(fitted.keys, taken).mean(axis=1)
    if not outside.any():
        return False
    # If few instances are left, each of them is the likelier to be chance.
    evidence = (fitted.odds + math.log(outside.mean())) @ outside
    return bool(evidence > _NEW * fitted.odds.sum())
