"""Fetches the evidence for listed matches, once each."""

import asyncio
from functools import partial

import numpy as np

from p2pmatch.errors import P2PMatchError
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.packing import pack_array
from p2pmatch.jobs.match.algorithm.evidence import Evidence, shorten
from p2pmatch.jobs.match.algorithm.explain import Explanation, Peers
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.messages import EXPLAIN, MatchOpening
from p2pmatch.jobs.match.model import Listeners
from p2pmatch.jobs.match.reports import Holders

_KEYS_A_REQUEST = 20_000
_SALVAGED_FIRST = 100
"""The best few go first, since a whole batch may take longer than the grace."""
_WAITING = 0.8
"""The share of a grace that may go by before the evidence that has come is priced."""


class Explainer:
    def __init__(self, job: Job[MatchOpening], pattern: Pattern, listeners: Listeners) -> None:
        self._job, self._pattern, self._on_evidence = job, pattern, listeners.on_evidence
        self._explained: dict[tuple[int, bytes], Match] = {}
        """By how many shards were lost, since a loss can change what a match costs, and by keys."""
        self._turn = asyncio.Lock()
        self.holders = Holders()

    def known(self, found: Found) -> list[Match]:
        """Those that have been explained, cheapest first."""
        matches = (self._explained.get(name) for name in self._names(found))
        return sorted((match for match in matches if match), key=lambda match: match.cost)

    def cheapest_unknown(self, found: Found) -> float:
        """The least cost among those that `known` leaves out."""
        costs = (batch.costs.min() for batch in self._unexplained(found))
        return float(min(costs, default=np.inf))

    async def explain(self, found: Found) -> None:
        """Gives up if a shard is lost meanwhile, since `found` may have rested on it."""
        lost = len(self._job.lost)
        async with self._turn:
            for batch in self._unexplained(found):
                if len(self._job.lost) != lost:
                    return
                names, shards = self._names(batch), self._job.live
                evidence = await gather(self._evidence(shard, batch) for shard in shards)
                if not await self._learn(names, batch, evidence):
                    raise P2PMatchError(
                        "the peers' rows do not bear out a match that their costs promised; "
                        "check that all run the same version"
                    )

    async def salvage(self, found: Found, grace: float) -> None:
        job = self._job
        batches = self._unexplained(found)
        if batches and len(batches[0]) > _SALVAGED_FIRST:
            parts = slice(_SALVAGED_FIRST), slice(_SALVAGED_FIRST, None)
            batches[:1] = map(batches[0].where, parts)
        clock = asyncio.get_running_loop().time
        deadline = clock() + _WAITING * grace
        for batch in batches:
            if clock() > deadline:
                return
            tasks = [asyncio.create_task(self._evidence(shard, batch)) for shard in job.live]
            _, late = await asyncio.wait(tasks, timeout=deadline - clock())
            evidence = [t.result() for t in tasks if t not in late and not t.exception()]
            for task in late:
                task.cancel()
            await self._learn(self._names(batch), batch, evidence)

    def _names(self, found: Found) -> list[tuple[int, bytes]]:
        return [(len(self._job.lost), row.tobytes()) for row in found.keys]

    def _unexplained(self, found: Found) -> list[Found]:
        new = found.where(
            np.array([n not in self._explained for n in self._names(found)], np.bool_)
        )
        size = _KEYS_A_REQUEST // self._pattern.width + 1
        return [new.where(slice(start, start + size)) for start in range(0, len(new), size)]

    async def _evidence(self, shard: int, batch: Found) -> tuple[Peers, Evidence]:
        keys = pack_array(shorten(batch.keys[self.holders.concern(shard, batch)]), np.uint32)
        evidence = await self._job.ask(shard, EXPLAIN, keys) if keys else Evidence()
        return self._job.shards[shard].peers, evidence

    async def _learn(
        self, names: list[tuple[int, bytes]], batch: Found, evidence: list[tuple[Peers, Evidence]]
    ) -> bool:
        """Keep the matches that cost what the search said. True if all do."""
        matches = await self._job.endpoint.compute(partial(self._matches, batch, evidence))
        margin = 4 * self._pattern.tolerance
        confirmed = {
            name: match
            for name, match, cost in zip(names, matches, batch.costs.tolist(), strict=True)
            if match and abs(match.cost - cost) <= margin
        }
        self._explained |= confirmed
        if self._on_evidence and confirmed:
            kept = np.array([name in confirmed for name in names])
            self._on_evidence(list(confirmed.values()), batch.keys[kept], evidence)
        return len(confirmed) == len(names)

    def _matches(self, batch: Found, evidence: list[tuple[Peers, Evidence]]) -> list[Match | None]:
        return Explanation(self._pattern, evidence).matches(batch.keys)
