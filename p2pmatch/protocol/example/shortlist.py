"""One search of the matcher for groups in the example's roles: a job within the `like` job."""

import asyncio
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from p2pmatch.match.pattern import Pattern
from p2pmatch.match.ranking import Found
from p2pmatch.protocol.endpoint import UnreachableError
from p2pmatch.protocol.example.shards import Shards
from p2pmatch.protocol.example.worker import RESOLVE
from p2pmatch.protocol.job import Control, Job
from p2pmatch.protocol.matching.model import MatchOptions
from p2pmatch.protocol.matching.originator import Hunt
from p2pmatch.protocol.packing import pack_array
from p2pmatch.protocol.roster import ShardLostError
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Query


class PeerLostError(Exception):
    """A peer fell silent, and was marked so. A replica may take its place."""


@dataclass(frozen=True)
class Sighting:
    ids: tuple[str | None, ...]
    """For each node of the query; None if it is unmatched."""
    window: int


async def shortlist(
    shards: Shards,
    query: Query,
    level: int,
    options: MatchOptions,
    hurry: asyncio.Event,
    on_found: Callable[[int], None],
) -> list[Sighting]:
    """The best matches among windows of this level, in order; once `hurry` is set, the best yet."""
    async with _RolesJob(shards, query, level, hurry) as job:
        hunt = Hunt(job, Pattern(query), options, lambda progress: on_found(progress.found), None)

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
        return await job.resolve(hunt.muster().listed(), len(query.nodes))


class _RolesJob(Job):
    """Open on one replica of each shard: the one that has built its features."""

    def __init__(self, shards: Shards, query: Query, level: int, hurry: asyncio.Event) -> None:
        parent = self._parent = shards.job
        spec = [query_to_json(query), list(astuple(parent.charter)), shards.recipe.pack(), level]
        control = Control(patience=parent.charter.patience, stop=hurry)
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

    async def resolve(self, found: Found, size: int) -> list[Sighting]:
        keys, places = np.unique(found.keys[:, :size], return_inverse=True)
        try:
            replies = await self.ask_all(RESOLVE, pack_array(keys, np.uint64)) if len(keys) else []
        except ShardLostError as loss:
            self._parent.silent.update(self.shards[loss.shard].peers)
            raise PeerLostError from None
        ids = {n: id_ for which, named, _ in replies for n, id_ in zip(which, named, strict=True)}
        windows = {n: w for which, _, held in replies for n, w in zip(which, held, strict=True)}
        rows = places.reshape(-1, size)[np.lexsort((found.keys.sum(axis=1), found.costs))].tolist()
        return [Sighting(tuple(map(ids.get, row)), windows[max(row)]) for row in rows]
