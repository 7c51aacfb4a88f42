"""The originator's half of `like`: check the request, search, and keep the best list so far."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.gathering.model import Layout, Recipe, Selection
from p2pmatch.jobs.gathering.originator import run_job
from p2pmatch.jobs.like.algorithm.feature_table import standardise
from p2pmatch.jobs.like.algorithm.histograms import FEATURES
from p2pmatch.jobs.like.client import FeatureClient
from p2pmatch.jobs.like.example import Example
from p2pmatch.jobs.like.groups import GroupSearch
from p2pmatch.jobs.like.messages import LIKE, LOST, LikeOpening
from p2pmatch.jobs.like.model import Likeness, LikeOptions, LikeProgress, LikeResult
from p2pmatch.jobs.like.overview import (
    ALWAYS,
    DataOverview,
    NoExampleError,
    named_columns,
    read_period,
)
from p2pmatch.jobs.like.shortlist import PeerLostError
from p2pmatch.jobs.like.where import columns_read, read_where
from p2pmatch.network.endpoint import Endpoint, RefusedError

_SURE, _VERY_CLOSE = 3, 0.4
"""A scheme surely recurs if so many groups cost less than this."""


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
    return await run_job(LikeRecipe(), endpoint, options, control, on_progress)


class LikeRecipe(Recipe[LikeOptions, LikeResult, LikeProgress]):
    types = LikeOptions, LikeResult, LikeProgress
    item_bytes = 900
    ids_field = "ids"

    def originator(
        self,
        endpoint: Endpoint,
        options: LikeOptions,
        control: Control,
        on_progress: Callable[[LikeProgress], None] | None,
    ) -> "LikeOriginator":
        return LikeOriginator(endpoint, options, control, on_progress)

    def selection(self, options: LikeOptions) -> Selection:
        chosen_by = [] if options.where is None else columns_read(read_where(options.where))
        return Selection(edges=tuple(sorted({*named_columns(options), *chosen_by})), parallel=True)

    def forecast(self, options: LikeOptions, layout: Layout, openings: list[LikeOpening]) -> float:
        """Building the features, unless the peers have them, and then the searches for a group."""
        building = 2000.0 * layout.shards**2 + 8 * layout.mentions
        building += layout.repeated * (8 * layout.mentions + 25 * layout.edges)
        built = layout.shards == 1 or all(opening.has_features for opening in openings)
        searching = 150_000 * layout.shards + 10 * layout.edges * (layout.shards > 1)
        return 2000 * layout.shards + building * (not built) + searching * (len(options.ids) > 1)

    def check(self, options: LikeOptions, openings: list[LikeOpening]) -> None:
        DataOverview.of(openings, list(dict.fromkeys(options.ids)), options)


class LikeOriginator(Originator[LikeOpening, LikeResult]):
    """Features depend on every shard, so the search begins afresh whenever a peer is lost."""

    _searching: asyncio.Task[None]

    def __init__(
        self,
        endpoint: Endpoint,
        options: LikeOptions,
        control: Control,
        on_progress: Callable[[LikeProgress], None] | None,
    ) -> None:
        self._ids, self._period = list(dict.fromkeys(options.ids)), read_period(options)
        self._where = None if options.where is None else read_where(options.where)
        super().__init__(Job(endpoint, LIKE, (self._ids, *named_columns(options)), control))
        self._options, self._on_progress = options, on_progress
        self._hurry = asyncio.Event()
        self._forget()

    async def attempt(self) -> None:
        self._searching = self.tasks.start(self._search_until_settled())
        await asyncio.shield(self._searching)

    async def salvage(self, grace: float) -> None:
        """End the matcher's search, and rank the groups that it has found."""
        self._hurry.set()
        if self._example and len(self._ids) > 1:
            await self._searching

    def result(self) -> LikeResult:
        if not self.job.live:
            self._forget()
        outcome, found = self.job.outcome("complete"), (self._example, self._matches)
        return LikeResult(outcome, *found, len(self._shortlist), self._warnings, self._shortlist)

    async def _search_until_settled(self) -> None:
        """It outlasts the attempt, so it leaves out lost shards itself."""
        job = self.job
        while True:
            job.lost.update(shard for shard in job.live if not job.answering(shard))
            if self._hurry.is_set() or not job.live:
                return None
            try:
                return await self._search()
            except ShardLostError as loss:
                job.lost.add(loss.shard)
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
                checks = [each.check.hex() for each in job.shards]
                job.lost.add(checks.index(str(refusal)))

    def _forget(self) -> None:
        self._example: Likeness | None = None
        self._matches: tuple[Likeness, ...] = ()
        self._shortlist: tuple[frozenset[str], ...] = ()
        self._warnings: tuple[str, ...] = ()

    async def _search(self) -> None:
        job = self.job
        self._forget()
        openings = [job.openings[shard] for shard in job.live]
        overview = DataOverview.of(openings, self._ids, self._options)
        self._warnings = overview.warnings
        self._report("features", 0)
        if len(self._ids) == 1:
            await self._find_accounts(FeatureClient(job, overview, self._period))
        else:
            await self._find_groups(FeatureClient(job, overview, ALWAYS))

    async def _find_accounts(self, client: FeatureClient) -> None:
        (name,), k = self._ids, self._options.k
        scales, features = await client.scales(), await client.features(client.keys_of([name]))
        if np.isnan(features).all():
            raise client.overview.nothing_in(self._period, f"{name!r} has no transaction")
        self._example = _account(name, 0.0, name, features[0])
        found = await client.nearest(standardise(features, scales)[0], k + 1)
        found.sort(key=lambda each: (each[0], int(client.keys_of([each[1]])[0])))
        self._matches = tuple(_account(name, *each) for each in found if each[1] != name)[:k]
        self._report("ranking", 0)

    async def _find_groups(self, client: FeatureClient) -> None:
        whole = await Example.fetch(client, self._ids, self._period, self._where)
        self._example = self._as_asked(whole.itself())
        search = GroupSearch(client, whole, self._options, self._hurry)

        def report(ranked: bool, count: int) -> None:
            if ranked:
                self._matches = tuple(map(self._as_asked, search.matches()))
                self._shortlist = tuple(search.shortlisted)
            self._report("ranking" if ranked else "shortlist", count)

        if not await search.first_look(report) and not self._where:
            search = await self._what_recurs(client, whole) or search
        if search.example is not whole:
            self._example = self._as_asked(search.example.itself())
            kept, held = (len(each.model.example) for each in (search.example, whole))
            self._warnings += (
                f"no other group did all that the example did, so only the {kept} of its {held} "
                "transactions that recur elsewhere were sought; choose them yourself with --where",
            )
            report(True, len(search.shortlisted))
        await search.run(report)
        if search.cut_short:
            self._warnings += (
                "a search for the example's shape took too long and was cut short, so groups may "
                "be missing; fewer ids, a shorter period or --where make it quicker",
            )

    async def _what_recurs(self, client: FeatureClient, whole: Example) -> GroupSearch | None:
        """The search for the scheme with the most links that other groups have too."""
        best, standing = None, (0, 0, 0.0)
        for scheme in await self.job.endpoint.compute(whole.schemes):
            links = len(scheme.shape.links)
            if self._hurry.is_set() or (_SURE, links) < standing[:2]:
                continue
            search = GroupSearch(client, scheme, self._options, self._hurry)
            costs = await search.first_look(lambda *_: None)
            # A group or two, or distant ones, could be luck. They count only if nothing is surer.
            close = min(sum(cost < _VERY_CLOSE for cost in costs), _SURE)
            if close or len(costs) >= _SURE:
                own = close, links, -float(np.mean(costs[:_SURE]))
                best, standing = (search, own) if own > standing else (best, standing)
        return best

    def _report(self, stage: Literal["features", "shortlist", "ranking"], count: int) -> None:
        if self._on_progress:
            self._on_progress(LikeProgress(stage, count, self._matches, self.job.meter.bytes))

    def _as_asked(self, found: Likeness) -> Likeness:
        """With the ids in the order in which they were given."""
        return replace(found, nodes={name: found.nodes[name] for name in self._ids})


def _account(example: str, distance: float, name: str, features: Floats) -> Likeness:
    values = [None if math.isnan(value) else value for value in features.tolist()]
    named = dict(zip(FEATURES, values, strict=True))
    return Likeness(round(distance, 9), {example: name}, features=named)
