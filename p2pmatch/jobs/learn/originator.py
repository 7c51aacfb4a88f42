"""The originator's half: gather proposals, learn from them, and keep the best so far."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.core.job import Control, Job, gather
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.gathering.model import Layout, Recipe, Selection
from p2pmatch.jobs.gathering.originator import run_job
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn import model, report
from p2pmatch.jobs.learn.algorithm.learner import Learner, LearnerLimits
from p2pmatch.jobs.learn.algorithm.parts import GraphStatistics
from p2pmatch.jobs.learn.algorithm.queries import to_template
from p2pmatch.jobs.learn.algorithm.seeds import collect_seeds
from p2pmatch.jobs.learn.algorithm.template import Proposal, Template, embed, fuse
from p2pmatch.jobs.learn.remote_source import RemoteSource
from p2pmatch.network.endpoint import Endpoint

_MEMORY = JobLimits().memory
_POOLED_EDGES = 40_000
"""The sample that is clustered in one place when the shards cannot see patterns on their own."""


async def learn(
    endpoint: Endpoint,
    options: model.LearnOptions,
    control: Control,
    on_progress: Callable[[model.LearnProgress], None] | None = None,
) -> model.LearnResult:
    """Learn the noisy patterns that recur in the graph, or refine a rough query.

    Each pattern is a query whose terms have a learned value and scale, with the instances that
    deviate most from it. The method is EM on SLBP's beliefs (D-SPACE section 3.4), and heuristic:
    the same data, split and seed give the same patterns, but not provably the best.
    """
    return await run_job(LearnRecipe(), endpoint, options, control, on_progress)


class LearnRecipe(Recipe[model.LearnOptions, model.LearnResult, model.LearnProgress]):
    types = model.LearnOptions, model.LearnResult, model.LearnProgress
    item_bytes = 600

    def originator(
        self,
        endpoint: Endpoint,
        options: model.LearnOptions,
        control: Control,
        on_progress: Callable[[model.LearnProgress], None] | None,
    ) -> "LearnOriginator":
        return LearnOriginator(Job(endpoint, wire.LEARN, None, control), options, on_progress)

    def selection(self, options: model.LearnOptions) -> Selection:
        return Selection(recurring=True)

    def forecast(
        self, options: model.LearnOptions, layout: Layout, openings: list[wire.ShardProfile]
    ) -> float:
        """For a few patterns that stand out. Vague ones cost more, which no survey shows."""
        pooled = 0 if options.query or layout.shards == 1 else min(layout.edges, _POOLED_EDGES)
        return 30_000 * layout.shards + 6 * pooled


class LearnOriginator(Originator[wire.ShardProfile, model.LearnResult]):
    """Each attempt learns afresh, so that no pattern rests on the data of a lost shard."""

    _source: RemoteSource

    def __init__(
        self,
        job: Job[wire.ShardProfile],
        options: model.LearnOptions,
        on_progress: Callable[[model.LearnProgress], None] | None,
    ) -> None:
        super().__init__(job)
        self._options, self._on_progress = options, on_progress
        self._learner: Learner | None = None
        self._measured: tuple[model.LearnedPattern, ...] | None = None
        self._warnings: list[str] = []

    def result(self) -> model.LearnResult:
        patterns = self._sketches() if self._measured is None else self._measured
        outcome = self.job.outcome("complete")
        return model.LearnResult(outcome, patterns if self.job.live else (), tuple(self._warnings))

    async def attempt(self) -> None:
        self._learner, self._warnings = None, []
        self._announce("summarising")
        options, source = self._options, RemoteSource(self.job)
        self._source, overall = source, await source.statistics()
        random = np.random.default_rng(options.seed)
        limits = LearnerLimits(options.k, options.min_instances, options.max_nodes, _MEMORY)
        learner = Learner(source, overall, limits, random, lambda: self._announce("learning"))
        self._learner = learner
        if options.query:
            self._announce("learning")
            rough = to_template(options.query, source.schema, self._warnings.append)
            await learner.refine(rough, grow=options.grow)
        elif overall.nodes.varied or overall.edges.varied:
            await self._unaided(learner, overall, random)
        else:
            self._warnings.append("no attribute varies; `discover` finds patterns by shape alone")
        self._announce("measuring")
        await self._measure(learner)

    async def salvage(self, grace: float) -> None:
        """Measure what a stopped job has learned, if the peers answer soon."""
        if self._learner and self._measured is None:
            await self._measure(self._learner)

    async def _unaided(
        self, learner: Learner, overall: GraphStatistics, random: np.random.Generator
    ) -> None:
        options, source = self._options, self._source
        self._announce("clustering")
        several = len(source.live) > 1
        asked = wire.Propose(options.seed, several, options.min_instances, options.max_nodes)
        replies = zip(source.live, await source.ask_all(wire.PROPOSE, asked), strict=True)
        proposals = [
            Proposal(Template.of(p.parts, p.ends), p.instances, p.gain, frozenset([shard]))
            for shard, reply in replies
            for p in reply
        ]
        await learner.pursue(fuse(proposals))
        if several and not self._seen_widely(learner, proposals):
            self._announce("clustering")
            sample = await source.sample(_POOLED_EDGES / overall.edges.count)
            compute = self.job.endpoint.compute
            seeds = await collect_seeds(sample, overall, _MEMORY, random, compute)
            await learner.pursue(seeds)

    def _seen_widely(self, learner: Learner, proposals: Sequence[Proposal]) -> bool:
        """Whether the shards see well enough alone.

        If a pattern was only just noticed, others like it were probably missed.
        """
        templates = [fitted.template for fitted in learner.best()]
        seen = (
            sum(bool(embed(p.template, t)) for p in proposals) > len(t.links) for t in templates
        )
        return len(templates) == self._options.k or (bool(templates) and all(seen))

    async def _measure(self, learner: Learner) -> None:
        asked = self._options.query, self._options.anomalies
        measuring = (report.measure(self._source, fitted, *asked) for fitted in learner.best())
        self._measured = tuple(await gather(measuring))

    def _sketches(self) -> tuple[model.LearnedPattern, ...]:
        patterns = self._learner.best() if self._learner else []
        return tuple(report.sketch(fitted, self._options.query) for fitted in patterns)

    def _announce(self, stage: model.Stage) -> None:
        if self._on_progress:
            self._on_progress(model.LearnProgress(stage, self._sketches(), self.job.meter.bytes))


def side_by_side(examples: Iterable[tuple[str, Shard]]) -> Shard:
    """Separate examples as one graph, for which the same equations hold (D-SPACE 3.4.2).

    They have no node in common: the id `a` of the example `one` becomes `one:a`.
    """
    builder = SegmentBuilder()
    for name, example in examples:
        # A file's name need not be valid text, but an id must be.
        prefix, segment = name.encode(errors="backslashreplace").decode(), example.merged
        ids = Strings.of([f"{prefix}:{each}" for each in segment.ids.tolist()])
        builder.add_segment(replace(segment, ids=ids))
    return Shard((builder.build(),))
