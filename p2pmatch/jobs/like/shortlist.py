"""One search of the matcher for groups in the example's roles: a job within the `like` job."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import Control, Job, gather
from p2pmatch.jobs.core.messages import Opened
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.like.algorithm.filters import GroupFilter
from p2pmatch.jobs.like.algorithm.twins import Offers, best_members
from p2pmatch.jobs.like.client import FeatureClient
from p2pmatch.jobs.like.messages import PARTNERS, RESOLVE, ROLES, PartnersOf
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.messages import MatchOpening
from p2pmatch.jobs.match.model import Listeners, MatchOptions
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.messages import Operation, Q, R
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Between, Query


class PeerLostError(Exception):
    """A peer fell silent, and was marked so. A replica may take its place."""


class MatchedGroup(NamedTuple):
    ids: tuple[str | None, ...]
    """By position; None where one is vacant."""
    window: int


class ShortlistJob(Job[MatchOpening]):
    """Open on one replica of each shard: the one that has built its features."""

    cut_short = False

    def __init__(
        self, client: FeatureClient, group_filter: GroupFilter, query: Query, hurry: asyncio.Event
    ) -> None:
        parent = self._parent = client.job
        arguments = query_to_json(query), parent.spec, client.spec, group_filter.level
        super().__init__(
            parent.endpoint, ROLES, arguments, Control(None, parent.spec.patience, hurry)
        )
        self.meter, self._filter, self._query = parent.meter, group_filter, query
        self._checks = {
            peer: parent.shards[shard].check
            for shard in parent.live
            for peer in parent.answering(shard)[:1]
        }

    async def find(
        self, size: int, on_found: Callable[[int], None], seconds: float
    ) -> list[MatchedGroup]:
        """The best matches in order; once `hurry` is set or the time is up, the best so far."""
        pattern, options = (
            Pattern(self._query),
            MatchOptions(k=size, distinct=self._filter.distinct),
        )
        matcher = MatchOriginator(
            self, pattern, options, Listeners(lambda now: on_found(now.found))
        )

        async def search() -> None:
            self._check()
            try:
                async with asyncio.timeout(seconds) as limit:
                    await matcher.searchers().search()
            except TimeoutError:
                if not limit.expired():
                    raise
                self.cut_short = True

        async with self:
            try:
                await self.run(search)
            finally:
                matcher.tasks.cancel()
            if self.stopped and matcher.pool is None:
                return []
            self._check()
            found = matcher.searchers().listed()
            if not len(found):
                return []
            keys = found.keys[np.lexsort((found.keys.sum(axis=1), found.costs))]
            placed = np.zeros((len(keys), self._filter.shape.size), np.uint64)
            placed[:, self._filter.positions] = keys[:, : len(self._filter.positions)]
            for twins, delegates in self._filter.delegated:
                await self._fill(placed, twins[delegates:], twins[0])
            return await self._resolve(placed)

    async def open_on(self, peer: str) -> Opened:
        if peer not in self._checks:
            raise UnreachableError(f"{peer} has no part in this search")
        opened = await super().open_on(peer)
        if not opened.digest.startswith(self._checks[peer]):
            raise UnreachableError(f"{peer} restarted with other data")
        return opened

    def _check(self) -> None:
        """Without a shard the features would be others, so the search is void."""
        present = {peer for shard in self.live for peer in self.shards[shard].peers} - self.silent
        if absent := self._checks.keys() - present:
            self._parent.silent.update(absent)
            raise PeerLostError

    async def _fill(self, placed: Keys, empty: list[int], delegate: int) -> None:
        """Give twins' empty positions to the nodes that best serve all their delegate's links."""
        positions = self._filter.positions
        node, questions = positions.index(delegate), []
        for link in self._query.links:
            if node in (link.source, link.target):
                paid, wanted = link.target == node, link.terms[0].test
                assert isinstance(wanted, Between)
                anchors = placed[:, positions[link.source if paid else link.target]]
                questions.append(
                    PartnersOf(pack_array(anchors, "u8"), paid, wanted.low, wanted.high)
                )
        offers = await gather(map(self._partners, questions))
        groups, places, keys = best_members(placed, offers, len(empty))
        placed[groups, np.array(empty)[places]] = keys

    async def _partners(self, question: PartnersOf) -> Offers:
        columns = map(b"".join, zip(*await self._ask_each(PARTNERS, question), strict=True))
        groups, keys, costs = map(unpack_array, columns, ("u2", "u8", "f2"))
        return Offers(groups, keys, costs.astype(np.float64))

    async def _resolve(self, placed: Keys) -> list[MatchedGroup]:
        keys, places = np.unique(placed, return_inverse=True)
        replies = await self._ask_each(RESOLVE, pack_array(keys, np.uint64))
        ids = {n: id_ for which, named, _ in replies for n, id_ in zip(which, named, strict=True)}
        windows = {n: w for which, _, held in replies for n, w in zip(which, held, strict=True)}
        rows = [row.tolist() for row in places.reshape(len(placed), -1)]
        return [MatchedGroup(tuple(map(ids.get, row)), windows[max(row)]) for row in rows]

    async def _ask_each(self, operation: Operation[Q, R], request: Q) -> list[R]:
        try:
            return await self.ask_all(operation, request)
        except ShardLostError as loss:
            self._parent.silent.update(self.shards[loss.shard].peers)
            raise PeerLostError from None
