"""The originator of a `match` without proof: start the units, shortlist, decode, explain."""

import asyncio
import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.match.algorithm.decoders.decoding import Decoding
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.propagation.messages import Method
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.messages import pack_plan, unpack_survey
from p2pmatch.jobs.match.methods.messages import NO_UNIT, Step
from p2pmatch.jobs.match.methods.shortlist import Shortlister, merge_best
from p2pmatch.jobs.match.model import MatchOptions, MatchResult, Progress
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.network.endpoint import RefusedError, UnreachableError
from p2pmatch.query.model import Query

_SHORTLISTED_A_MATCH, _FEWEST_SHORTLISTED = 10, 100
"""Candidates for each query node."""


def check_served(query: Query, options: MatchOptions) -> None:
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
    _attempts = 0
    _decodings: tuple[Decoding, ...] = ()
    _lost = 0
    """How many shards had been lost when the decodings' costs were fetched."""

    async def run(self) -> None:
        """`Job.run` calls this again after a shard is lost, and the units start afresh."""
        job, k = self._job, self._goal.k or 0
        if not self._helpers:
            self._helpers.append(asyncio.create_task(self._warn()))
        self._decodings, self._lost = (), len(job.lost)
        plan = Plan.of(self._pattern, [unpack_survey(opening[0]) for opening in job.openings])
        count = max(_SHORTLISTED_A_MATCH * k, _FEWEST_SHORTLISTED)
        shortlister = Shortlister(job, self._pattern, plan)
        shortlist = await self._propagate(plan, count)
        await self._decode(shortlister, shortlist)
        if len(self._listed()) < k:
            await self._decode(shortlister, await shortlister.widen(shortlist, count))
        await self._explainer.explain(self._listed())
        await self._helpers[0]

    async def salvage(self) -> None:
        await self._explainer.salvage(self._listed())

    def result(self) -> MatchResult:
        result = super().result()
        return replace(result, outcome=replace(result.outcome, status="stopped"), floor=0.0)

    def _listed(self) -> Found:
        """The longer list; of two as long, the cheaper."""
        lists = [each.listed() for each in self._decodings if self._lost == len(self._job.lost)]
        nothing = Found(np.empty((0, self._pattern.width), np.uint64), np.empty(0))
        return min(lists, key=lambda found: (-len(found), found.costs.sum()), default=nothing)

    def _matches(self) -> list[Match]:
        return self._explainer.known(self._listed())

    async def _decode(self, shortlister: Shortlister, shortlist: list[Keys]) -> None:
        job, options = self._job, self._options
        field = await shortlister.price(shortlist)
        decoding = Decoding(field, self._goal, options.decoder or "join", options.seed)
        self._decodings += (decoding,)
        # Not on another thread: after a stop, the list is read at once.
        while decoding.advance():
            await asyncio.sleep(0)
        if self._on_progress:
            found = self._listed()
            best, last = found.costs[[0, -1]].tolist() if len(found) else (math.inf, math.inf)
            self._on_progress(Progress(job.seconds, len(found), best, last, 0, job.meter.bytes, ()))

    async def _propagate(self, plan: Plan, count: int) -> list[Keys]:
        """Each query node's shortlist. If a unit's peer dies, all begin again."""
        while True:
            try:
                replies = await self._attempt(plan, count)
                break
            except UnreachableError:
                continue
            except RefusedError as refusal:
                if refusal.code != NO_UNIT:
                    raise
        return [
            merge_best([(unpack_array(k, "u8"), unpack_array(b, "f4")) for k, b in offered], count)
            for offered in zip(*replies, strict=True)
        ]

    async def _attempt(self, plan: Plan, count: int) -> list[Any]:
        job, options = self._job, self._options
        self._attempts += 1
        attempt, units = self._attempts, {shard: self._unit_of(shard) for shard in job.live}
        shards = [[h.check, [units[n]] if n in units else []] for n, h in enumerate(job.shards)]
        method = Method(
            options.push, options.active or 1, options.top_values or 1, options.quantise
        )

        async def prepare(shard: int, peer: str) -> None:
            others = [other for other in units if other != shard]
            body = [attempt, shards, shard, others, pack_plan(plan), astuple(method)]
            await job.ask_peer(shard, peer, Step.PREPARE, body)

        async def run(shard: int, peer: str) -> None:
            sent, messages = await job.ask_peer(shard, peer, Step.RUN, [attempt])
            job.meter.bytes += sent
            job.meter.messages += messages

        await gather(prepare(*unit) for unit in units.items())
        await gather(run(*unit) for unit in units.items())
        return await gather(job.ask_peer(*u, Step.BEST, [attempt, count]) for u in units.items())

    def _unit_of(self, shard: int) -> str:
        peers = self._job.shards[shard].peers
        answering = [peer for peer in peers if peer not in self._job.silent]
        if not answering:
            raise ShardLostError(shard, peers)
        return min(answering, key=self._job.endpoint.round_trip)
