"""The originator of a `match` without proof: start the propagators, shortlist, decode, explain."""

import asyncio
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.group import WorkerGroup
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.match.algorithm.decoders.decoding import Decoding
from p2pmatch.jobs.match.algorithm.propagation.messages import Method
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.methods.messages import BEST, PROPAGATE
from p2pmatch.jobs.match.methods.shortlist import Shortlister, merge_best
from p2pmatch.jobs.match.model import MatchOptions, MatchResult, Progress
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.query.model import Query

_SHORTLISTED_A_MATCH, _FEWEST_SHORTLISTED = 10, 100
"""Candidates for each query node."""


def check_served(query: Query, options: MatchOptions) -> None:
    if query.has_conditions:
        raise InputError(
            "--push, --active and --decoder pass beliefs about terms alone, so they cannot serve "
            "WHERE or NOT (a)-->(); leave them out"
        )
    if any(link.max_hops > 1 and not link.absent for link in query.links):
        raise InputError(
            "--push, --active and --decoder pass beliefs over single edges, so they cannot serve "
            "a link with max_hops; leave them out"
        )
    if query.max_missing and options.decoder not in (None, "join"):
        raise InputError(
            f"--decoder {options.decoder} matches every link; use --decoder join or --max-missing 0"
        )


class UnprovenOriginator(MatchOriginator):
    _decodings: tuple[Decoding, ...] = ()
    _lost = 0
    """How many shards had been lost when the decodings' costs were fetched."""

    async def attempt(self) -> None:
        """After a shard is lost, propagation starts afresh."""
        job, k, warning = self.job, self._goal.k or 0, self._warning
        self._decodings = ()
        count = max(_SHORTLISTED_A_MATCH * k, _FEWEST_SHORTLISTED)
        shortlist = await self._propagate(count)
        if not job.live:
            return
        self._lost, shortlister = len(job.lost), Shortlister(job, self._pattern, self._plan)
        await self._decode(shortlister, shortlist)
        if len(self._listed()) < k:
            await self._decode(shortlister, await shortlister.widen(shortlist, count))
        await self._explainer.explain(self._listed())
        await warning

    async def salvage(self, grace: float) -> None:
        await self._explainer.salvage(self._listed(), grace)

    def result(self) -> MatchResult:
        result = super().result()
        return replace(result, outcome=replace(result.outcome, status="stopped"), floor=0.0)

    def _listed(self) -> Found:
        """The longer list; of two as long, the cheaper."""
        lists = [each.listed() for each in self._decodings if self._lost == len(self.job.lost)]
        nothing = Found(np.empty((0, self._pattern.width), np.uint64), np.empty(0))
        return min(lists, key=lambda found: (-len(found), found.costs.sum()), default=nothing)

    def _matches(self) -> list[Match]:
        return self._explainer.known(self._listed())

    async def _decode(self, shortlister: Shortlister, shortlist: list[Keys]) -> None:
        job, options = self.job, self._options
        graph = await shortlister.price(shortlist)
        decoding = Decoding(graph, self._goal, options.decoder or "join", options.seed)
        self._decodings += (decoding,)
        # Not on another thread: after a stop, the list is read at once.
        while decoding.advance():
            await asyncio.sleep(0)
        if self._on_progress:
            found = self._listed()
            best, last = found.costs[[0, -1]].tolist() if len(found) else (math.inf, math.inf)
            self._on_progress(Progress(job.seconds, len(found), best, last, 0, job.meter.bytes, ()))

    @cached_property
    def _group(self) -> WorkerGroup:
        return WorkerGroup(self.job)

    async def _propagate(self, count: int) -> list[Keys]:
        """Each query node's shortlist."""
        group, asked = self._group, self._options
        method = Method(asked.push, asked.active or 1, asked.top_values or 1, asked.quantise)
        replies: list[list[tuple[bytes, bytes]]] = []

        async def work() -> None:
            await group.ask_each(group.members, PROPAGATE, (self._plan, method))
            replies[:] = await group.ask_each(group.members, BEST, count)

        await group.run(work)
        return [
            merge_best([(unpack_array(k, "u8"), unpack_array(b, "f4")) for k, b in offered], count)
            for offered in zip(*replies, strict=True)
        ]
