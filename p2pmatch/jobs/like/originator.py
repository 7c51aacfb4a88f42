"""The originator's half of `like`: check the request, search, and keep the best list so far."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.like.algorithm.profiles import standardise
from p2pmatch.jobs.like.algorithm.tallies import FEATURES
from p2pmatch.jobs.like.example import Example
from p2pmatch.jobs.like.groups import GroupSearch
from p2pmatch.jobs.like.messages import LOST
from p2pmatch.jobs.like.model import Likeness, LikeOptions, LikeProgress, LikeResult
from p2pmatch.jobs.like.shards import Shards
from p2pmatch.jobs.like.shortlist import PeerLostError
from p2pmatch.jobs.like.survey import (
    ALWAYS,
    NoExampleError,
    Survey,
    named_columns,
    read_period,
)
from p2pmatch.network.endpoint import Endpoint, RefusedError

_GRACE = 1.0
"""Seconds, beyond a few round trips, in which a stopped search may rank what it has found."""


async def find_like(
    endpoint: Endpoint,
    options: LikeOptions,
    control: Control,
    on_progress: Callable[[LikeProgress], None] | None = None,
) -> LikeResult:
    """The accounts, or groups of accounts, that behaved most like an example (Graph QuBE).

    One id gives the accounts with the nearest entity features. Several give groups that are
    connected alike, ranked by how well a hidden Markov model of the example explains their best
    period. The first query on some data builds the features, which the peers then keep.
    """
    ids, period = list(dict.fromkeys(options.ids)), read_period(options)
    # The job outlasts the user's stop by a grace, which `heed` ends.
    outlasting = Control(patience=control.silence_allowed())
    if control.stop.is_set():
        outlasting.stop.set()
    async with Job(endpoint, "like", [ids, *named_columns(options)], outlasting) as job:
        run = _Run(job, ids, period, options, on_progress)
        heeding = asyncio.create_task(run.heed(control))
        try:
            await job.run(run.persevere)
        finally:
            heeding.cancel()
    return run.result()


class _Run:
    def __init__(
        self,
        job: Job,
        ids: list[str],
        period: tuple[float, float],
        options: LikeOptions,
        on_progress: Callable[[LikeProgress], None] | None,
    ) -> None:
        self._job, self._ids, self._period, self._options = job, ids, period, options
        self._on_progress = on_progress
        self._hurry = asyncio.Event()
        self._forget()

    def result(self) -> LikeResult:
        if not self._job.live:
            self._forget()
        self._job.stopped |= self._hurry.is_set()
        outcome = self._job.outcome("complete")
        return LikeResult(outcome, self._example, self._matches, self._shortlist, self._warnings)

    async def heed(self, control: Control) -> None:
        """At a stop or the timeout, end the search, and leave a moment to rank what it found."""
        with suppress(TimeoutError):
            async with asyncio.timeout(control.timeout):
                await control.stop.wait()
        self._hurry.set()
        if self._example and len(self._ids) > 1:
            job = self._job
            peers = [peer for shard in job.live for peer in job.shards[shard].peers]
            await asyncio.sleep(_GRACE + 4 * max(map(job.endpoint.round_trip, peers), default=0))
        self._job.control.stop.set()

    async def persevere(self) -> None:
        """Search until it ends with no peer lost. `Job.run` calls again without a lost shard."""
        job = self._job
        while True:
            for shard in job.live:
                if job.silent.issuperset(job.shards[shard].peers):
                    raise ShardLostError(shard, job.shards[shard].peers)
            if self._hurry.is_set():
                return None
            try:
                return await self._search()
            except PeerLostError:
                continue
            except NoExampleError as error:
                if not job.outcome("complete").peers.missing:
                    raise
                self._warnings += (f"among the peers that answered, {error}",)
                return None
            except RefusedError as refusal:
                if refusal.code != LOST:
                    raise
                checks = [holding.check.hex() for holding in job.shards]
                job.lost.add(checks.index(str(refusal)))

    def _forget(self) -> None:
        self._example: Likeness | None = None
        self._matches: tuple[Likeness, ...] = ()
        self._shortlist: tuple[frozenset[str], ...] = ()
        self._warnings: tuple[str, ...] = ()

    async def _search(self) -> None:
        job = self._job
        self._forget()
        survey = Survey.of([job.openings[shard] for shard in job.live], self._ids, self._options)
        self._warnings = survey.warnings
        self._report("features", 0)
        if len(self._ids) == 1:
            await self._find_accounts(Shards(job, survey, self._period))
        else:
            await self._find_groups(Shards(job, survey, ALWAYS))

    async def _find_accounts(self, shards: Shards) -> None:
        (name,), k = self._ids, self._options.k
        scales, features = await shards.scales(), await shards.features(keys_of([name]))
        if np.isnan(features).all():
            raise shards.survey.nothing_in(self._period, f"{name!r} has no transaction")
        self._example = _account(name, 0.0, name, features[0])
        found = await shards.nearest(standardise(features, scales)[0], k + 1)
        found.sort(key=lambda each: (each[0], int(keys_of([each[1]])[0])))
        self._matches = tuple(_account(name, *each) for each in found if each[1] != name)[:k]
        self._report("ranking", 0)

    async def _find_groups(self, shards: Shards) -> None:
        example = await Example.fetch(shards, self._ids, self._period)
        self._example = self._as_asked(example.itself())
        search = GroupSearch(shards, example, self._options)

        def report(ranked: bool, count: int) -> None:
            if ranked:
                self._matches = tuple(map(self._as_asked, search.matches()))
                self._shortlist = tuple(search.shortlisted)
            self._report("ranking" if ranked else "shortlist", count)

        await search.run(self._hurry, report)

    def _report(self, stage: Literal["features", "shortlist", "ranking"], count: int) -> None:
        if self._on_progress:
            self._on_progress(LikeProgress(stage, count, self._matches, self._job.meter.bytes))

    def _as_asked(self, found: Likeness) -> Likeness:
        """With the ids in the order in which they were given."""
        return replace(found, nodes={name: found.nodes[name] for name in self._ids})


def _account(example: str, distance: float, name: str, features: Floats) -> Likeness:
    values = [None if math.isnan(value) else value for value in features.tolist()]
    named = dict(zip(FEATURES, values, strict=True))
    return Likeness(round(distance, 9), {example: name}, features=named)
