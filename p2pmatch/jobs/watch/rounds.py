"""The watcher's requests: give each peer a new view, and have the changes searched."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from p2pmatch.arrays import Bools, Keys
from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.job import Outcome, Stats, gather
from p2pmatch.jobs.core.messages import ViewId
from p2pmatch.jobs.core.packing import pack_array, unpack_ascending
from p2pmatch.jobs.match.algorithm.evidence import shorten
from p2pmatch.jobs.match.algorithm.explain import Explanation
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import Found, Ranking
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.reports import unpack_matches
from p2pmatch.jobs.watch import messages
from p2pmatch.jobs.watch.messages import Changed, StandingQuery, Viewed
from p2pmatch.jobs.watch.seen import with_edge_keys
from p2pmatch.network.endpoint import Endpoint, Meter
from p2pmatch.network.messages import Operation, Q, R

_VIEW_WAIT, _END_WAIT, _TRIPS = 2.0, 0.3, 4
"""Seconds, beside those round trips. A slower peer is left to the patience of a whole search."""
_KEYS_A_REQUEST = 20_000


@dataclass(frozen=True)
class Difference:
    """What one round found."""

    outcome: Outcome
    matches: list[Match]
    """Those that were wanted."""
    found: Keys
    """The keys of all, a row for each."""
    doubted: Keys
    """Every match through one of these nodes was found."""


class Rounds:
    """A round searches only the changes if the round before covered exactly the same peers."""

    def __init__(self, endpoint: Endpoint, pattern: Pattern, query: StandingQuery) -> None:
        self._endpoint, self._pattern, self._query = endpoint, pattern, query
        self.view: ViewId = endpoint.random.getrandbits(32), 0
        self._viewed: dict[str, Viewed] = {}
        self._covered: Outcome | None = None
        """Of the last whole search, if every round since has been completed."""
        self._before: Outcome | None = None
        self._clock, self._meter = asyncio.get_running_loop().time, Meter()
        self._began = self._clock()

    async def begin(self, peers: Collection[str]) -> None:
        self._began, self._meter = self._clock(), Meter()
        self._before, self._covered = self._covered, None
        self.view, known, self._viewed = (self.view[0], self.view[1] + 1), self._viewed, {}
        await gather(self._take_view(peer, known=peer in known) for peer in peers)

    def searched_whole(self, outcome: Outcome) -> None:
        # A replica stops standing in as soon as it changes.
        if self._viewed.keys() == {*outcome.peers.answered} and not outcome.replaced:
            self._covered = outcome

    async def difference(self, wanted: Callable[[Keys], Bools]) -> Difference | None:
        """None if this round needs a whole search. `wanted` picks the matches to explain."""
        before, viewed, roster = self._before, self._viewed, self._endpoint.roster
        if before is None or viewed.keys() != {*before.peers.answered}:
            return None
        if any(each.changed is None or each.roster != roster for each in viewed.values()):
            return None
        pattern, holders = self._pattern, set()
        ranking = Ranking(pattern, None, self._query.goal.distinct, pattern.width)
        doubted = [np.empty(0, np.uint64)]
        changed = [peer for peer in viewed if viewed[peer].changed]
        for peer, reply in zip(changed, await gather(map(self._search, changed)), strict=True):
            if reply is None:
                return None
            if reply.found:
                ranking.add(unpack_matches(pattern, reply.found).found)
                holders |= {peer, *(self._others(peer)[n] for n in reply.holders)}
            if reply.doubted:
                doubted.append(unpack_ascending(reply.doubted).view(np.uint64))
        found = ranking.listed()
        matches = []
        new, size = found.where(wanted(found.keys)), _KEYS_A_REQUEST // pattern.width + 1
        for start in range(0, len(new), size):
            matches += await self._explain(new.where(slice(start, start + size)), sorted(holders))
        stats = Stats(
            round(self._clock() - self._began, 6), self._meter.bytes, self._meter.messages
        )
        warnings = tuple(f"{p}: {text}" for p in sorted(viewed) for text in viewed[p].warnings)
        self._covered = replace(before, stats=stats, warnings=warnings)
        return Difference(self._covered, matches, found.keys, np.concatenate(doubted))

    async def end(self) -> None:
        """A courtesy: the lease frees whatever this misses."""

        async def tell(peer: str) -> None:
            with suppress(NetworkError, TimeoutError):
                async with asyncio.timeout(_END_WAIT + _TRIPS * self._endpoint.round_trip(peer)):
                    await self._send(peer, messages.END, self.view[0])

        await gather(map(tell, self._viewed))

    async def _send(self, peer: str, operation: Operation[Q, R], request: Q) -> R:
        patience = self._query.patience
        return await operation.send(
            self._endpoint, peer, request, patience=patience, meter=self._meter
        )

    async def _take_view(self, peer: str, *, known: bool) -> None:
        with suppress(NetworkError, TimeoutError):
            async with asyncio.timeout(_VIEW_WAIT + _TRIPS * self._endpoint.round_trip(peer)):
                viewed = await self._send(peer, messages.VIEW, (self.view, None)) if known else None
                viewed = viewed or await self._send(peer, messages.VIEW, (self.view, self._query))
                if viewed:
                    self._viewed[peer] = viewed

    def _others(self, peer: str) -> list[str]:
        return sorted(self._viewed.keys() - {peer})

    async def _search(self, peer: str) -> Changed | None:
        others = [(other, self._viewed[other].nodes) for other in self._others(peer)]
        reply = await self._send(peer, messages.SEARCH, (self.view, others))
        self._meter.bytes += reply.bytes
        self._meter.messages += reply.messages
        return reply.value

    async def _explain(self, found: Found, holders: list[str]) -> list[Match]:
        request = self.view, pack_array(shorten(found.keys), np.uint32)
        said = await gather(self._send(peer, messages.EXPLAIN, request) for peer in holders)
        evidence = [((peer,), each) for peer, each in zip(holders, said, strict=True)]
        explanation = await self._endpoint.compute(partial(Explanation, self._pattern, evidence))
        matches = await self._endpoint.compute(partial(explanation.matches, found.keys))
        limits = (found.costs + 4 * self._pattern.tolerance).tolist()
        confirmed = [
            with_edge_keys(match, self._pattern, keys)
            for match, keys, most in zip(matches, found.keys, limits, strict=True)
            if match and match.cost <= most
        ]
        if len(confirmed) < len(found):
            raise NetworkError("the peers' rows do not bear out a match that their costs promised")
        return confirmed
