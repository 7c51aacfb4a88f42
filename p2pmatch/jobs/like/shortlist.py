"""One search of the matcher for groups in the example's roles: a job within the `like` job."""

import asyncio
from collections.abc import Callable
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.jobs.core.client import ShardLostError
from p2pmatch.jobs.core.job import Control, Job, gather
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.like.algorithm.crowds import Offers, best_members
from p2pmatch.jobs.like.algorithm.filters import Sieve
from p2pmatch.jobs.like.shards import Shards
from p2pmatch.jobs.like.worker import PARTNERS, RESOLVE
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Between, Query


class PeerLostError(Exception):
    """A peer fell silent, and was marked so. A replica may take its place."""


class Sighting(NamedTuple):
    ids: tuple[str | None, ...]
    """By seat; None where one is vacant."""
    window: int


async def shortlist(
    shards: Shards,
    sieve: Sieve,
    query: Query,
    size: int,
    hurry: asyncio.Event,
    on_found: Callable[[int], None],
) -> list[Sighting]:
    """The best matches of a sieve's query, in order; once `hurry` is set, the best so far."""
    options = MatchOptions(k=size, distinct=sieve.distinct)
    job = _RolesJob(shards, query, sieve.level, hurry)
    async with job:
        hunt = MatchOriginator(
            job, Pattern(query), options, lambda progress: on_found(progress.found), None
        )

        async def search() -> None:
            job.check()
            await hunt.muster().search()

        try:
            await job.run(search)
        finally:
            hunt.close()
        if job.stopped and hunt.crew is None:
            return []
        job.check()
        found = hunt.muster().listed()
        if not len(found):
            return []
        keys = found.keys[np.lexsort((found.keys.sum(axis=1), found.costs))]
        seated = np.zeros((len(keys), sieve.shape.size), np.uint64)
        seated[:, sieve.seats] = keys[:, : len(sieve.seats)]
        for crowd, delegates in sieve.delegated:
            await _fill(job, seated, crowd[delegates:], query, sieve.seats, crowd[0])
        return await job.resolve(seated)


async def _fill(
    job: "_RolesJob", seated: Keys, empty: list[int], query: Query, seats: list[int], delegate: int
) -> None:
    """Give a crowd's empty seats to the nodes that best serve all the links of its delegate."""
    node, questions = seats.index(delegate), []
    for link in query.links:
        if node in (link.source, link.target):
            paid, wanted = link.target == node, link.terms[0].test
            assert isinstance(wanted, Between)
            anchors = seated[:, seats[link.source if paid else link.target]]
            questions.append([pack_array(anchors, np.uint64), paid, wanted.low, wanted.high])
    offers = await gather(map(job.partners, questions))
    groups, places, keys = best_members(seated, offers, len(empty))
    seated[groups, np.array(empty)[places]] = keys


class _RolesJob(Job):
    """Open on one replica of each shard: the one that has built its features."""

    def __init__(self, shards: Shards, query: Query, level: int, hurry: asyncio.Event) -> None:
        parent = self._parent = shards.job
        spec = [query_to_json(query), list(astuple(parent.spec)), shards.recipe.pack(), level]
        control = Control(patience=parent.spec.patience, stop=hurry)
        super().__init__(parent.endpoint, "roles", spec, control)
        self.meter = parent.meter
        self._checks = {
            peer: parent.shards[shard].check
            for shard in parent.live
            for peer in [p for p in parent.shards[shard].peers if p not in parent.silent][:1]
        }

    async def open_on(self, peer: str) -> tuple[bytes, Any]:
        if peer not in self._checks:
            raise UnreachableError(f"{peer} has no part in this search")
        digest, opening = await super().open_on(peer)
        if not digest.startswith(self._checks[peer]):
            raise UnreachableError(f"{peer} restarted with other data")
        return digest, opening

    def check(self) -> None:
        """Without a shard the features would be others, so the search is void."""
        present = {peer for shard in self.live for peer in self.shards[shard].peers} - self.silent
        if absent := self._checks.keys() - present:
            self._parent.silent.update(absent)
            raise PeerLostError

    async def partners(self, question: Any) -> Offers:
        replies = await self._ask_each(PARTNERS, question)
        groups, keys, costs = (
            np.concatenate([unpack_array(packed, dtype) for packed in column])
            for column, dtype in zip(zip(*replies, strict=True), ("u2", "u8", "f2"), strict=True)
        )
        return Offers(groups, keys, costs.astype(np.float64))

    async def resolve(self, seated: Keys) -> list[Sighting]:
        keys, places = np.unique(seated, return_inverse=True)
        replies = await self._ask_each(RESOLVE, pack_array(keys, np.uint64))
        ids = {n: id_ for which, named, _ in replies for n, id_ in zip(which, named, strict=True)}
        windows = {n: w for which, _, held in replies for n, w in zip(which, held, strict=True)}
        rows = [row.tolist() for row in places.reshape(len(seated), -1)]
        return [Sighting(tuple(map(ids.get, row)), windows[max(row)]) for row in rows]

    async def _ask_each(self, operation: str, body: Any) -> list[Any]:
        try:
            return await self.ask_all(operation, body)
        except ShardLostError as loss:
            self._parent.silent.update(self.shards[loss.shard].peers)
            raise PeerLostError from None
