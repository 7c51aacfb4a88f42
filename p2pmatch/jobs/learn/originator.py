"""The originator's half: gather proposals, learn from them, and keep the best so far."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Control, Job, gather
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.learn import messages as wire
from p2pmatch.jobs.learn import report
from p2pmatch.jobs.learn.algorithm.learner import Learner, Settings
from p2pmatch.jobs.learn.algorithm.parts import World
from p2pmatch.jobs.learn.algorithm.queries import to_template
from p2pmatch.jobs.learn.algorithm.seeds import collect_seeds
from p2pmatch.jobs.learn.algorithm.template import Proposal, embed, fuse
from p2pmatch.jobs.learn.messages import Operation
from p2pmatch.jobs.learn.model import (
    LearnedPattern,
    LearnOptions,
    LearnProgress,
    LearnResult,
    Stage,
)
from p2pmatch.jobs.learn.shards import Shards
from p2pmatch.network.endpoint import Endpoint

_POOLED_EDGES = 40_000
"""The sample that is clustered in one place when the shards cannot see patterns on their own."""


async def learn(
    endpoint: Endpoint,
    options: LearnOptions,
    control: Control,
    on_progress: Callable[[LearnProgress], None] | None = None,
) -> LearnResult:
    """Learn the noisy patterns that recur in the graph, or refine a rough query.

    Each pattern is a query whose terms have a learned value and scale, with the instances that
    deviate most from it. The method is EM on SLBP's beliefs (D-SPACE section 3.4), and heuristic:
    the same data, split and seed give the same patterns, but not provably the best.
    """
    async with Job(endpoint, "learn", None, control) as job:
        run = _Run(job, options, on_progress)
        await job.run(run.attempt)
        if job.stopped:
            await run.salvage()
    return run.result()


class _Run:
    _shards: Shards

    def __init__(
        self, job: Job, options: LearnOptions, on_progress: Callable[[LearnProgress], None] | None
    ) -> None:
        self._job, self._options, self._on_progress = job, options, on_progress
        self._learner: Learner | None = None
        self._measured: tuple[LearnedPattern, ...] | None = None
        self._warnings: list[str] = []

    def result(self) -> LearnResult:
        patterns = self._sketches() if self._measured is None else self._measured
        outcome = self._job.outcome("complete")
        return LearnResult(outcome, patterns if self._job.live else (), tuple(self._warnings))

    async def attempt(self) -> None:
        """After a shard is lost this starts again, so that nothing rests on its data."""
        self._learner, self._warnings = None, []
        self._announce("summarising")
        options, shards = self._options, Shards(self._job)
        self._shards, world = shards, await shards.survey()
        random = np.random.default_rng(options.seed)
        settings = Settings(options.k, options.min_instances, options.max_nodes, JobLimits().memory)
        learner = Learner(shards, world, settings, random, lambda: self._announce("learning"))
        self._learner = learner
        if options.query:
            self._announce("learning")
            rough = to_template(options.query, shards.schema, self._warnings.append)
            await learner.refine(rough, grow=options.grow)
        elif world.nodes.varied or world.edges.varied:
            await self._unaided(learner, world, random)
        else:
            self._warnings.append("no attribute varies; `discover` finds patterns by shape alone")
        self._announce("measuring")
        await self._measure(learner)

    async def salvage(self) -> None:
        """Measure what a stopped job has learned, if the peers answer soon."""
        if self._learner and self._measured is None:
            peers = [peer for shard in self._job.live for peer in self._job.shards[shard].peers]
            wait = 0.5 + 4 * max(map(self._job.endpoint.round_trip, peers), default=0)
            with suppress(TimeoutError, NetworkError):
                async with asyncio.timeout(wait):
                    await self._measure(self._learner)

    async def _unaided(self, learner: Learner, world: World, random: np.random.Generator) -> None:
        options, shards = self._options, self._shards
        self._announce("clustering")
        several = len(shards.live) > 1
        asked = options.seed, several, options.min_instances, options.max_nodes
        replies = zip(await shards.ask_all(Operation.PROPOSE, *asked), shards.live, strict=True)
        proposals = [wire.unpack_proposal(p, shard) for reply, shard in replies for p in reply]
        await learner.pursue(fuse(proposals))
        if several and not self._seen_widely(learner, proposals):
            self._announce("clustering")
            sample = await shards.sample(_POOLED_EDGES / world.edges.count)
            compute = self._job.endpoint.compute
            seeds = await collect_seeds(sample, world, JobLimits().memory, random, compute)
            await learner.pursue(seeds)

    def _seen_widely(self, learner: Learner, proposals: Sequence[Proposal]) -> bool:
        """Whether the shards see well enough alone.

        If a pattern was only just noticed, others like it were probably missed.
        """
        lessons = learner.best()
        return len(lessons) == self._options.k or (
            bool(lessons)
            and all(
                sum(bool(embed(p.template, lesson.template)) for p in proposals)
                > len(lesson.template.links)
                for lesson in lessons
            )
        )

    async def _measure(self, learner: Learner) -> None:
        asked = self._options.query, self._options.anomalies
        measuring = (report.measure(self._shards, lesson, *asked) for lesson in learner.best())
        self._measured = tuple(await gather(measuring))

    def _sketches(self) -> tuple[LearnedPattern, ...]:
        lessons = self._learner.best() if self._learner else []
        return tuple(report.sketch(lesson, self._options.query) for lesson in lessons)

    def _announce(self, stage: Stage) -> None:
        if self._on_progress:
            self._on_progress(LearnProgress(stage, self._sketches(), self._job.meter.bytes))
