"""The peer's half of `like`, and of the match that finds its shortlist."""

import asyncio
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from msgspec import structs

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.messages import JobSpec, Metered
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Host, answers, computes
from p2pmatch.jobs.gathering.aliases import keys_at
from p2pmatch.jobs.gathering.worker import GatheringWorker
from p2pmatch.jobs.like import messages as wire
from p2pmatch.jobs.like.algorithm.feature_table import FeatureTable
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.transactions import Transactions, read_column
from p2pmatch.jobs.like.algorithm.twins import Offers
from p2pmatch.jobs.like.algorithm.windows import Windows
from p2pmatch.jobs.like.building import FeatureBuild, has_features
from p2pmatch.jobs.like.messages import FeatureSpec
from p2pmatch.jobs.like.originator import LikeRecipe
from p2pmatch.jobs.like.where import meets
from p2pmatch.jobs.match.messages import MatchOpening
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.messages import Operation
from p2pmatch.query.document import parse_query

_MOST_SENT = 2_000_000
"""Transactions in one reply, which must fit a message."""
_COLUMNS_NAMED = 20


class LikeWorker(GatheringWorker):
    """Builds the features that a request names if it lacks them, so any replica can answer."""

    recipe = LikeRecipe()

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self._builds: dict[Hashable, FeatureBuild] = {}

    async def opening(self) -> wire.LikeOpening:
        return await self.endpoint.compute(self._look)

    def close(self) -> None:
        super().close()
        self._builds.clear()  # They refer back to this, and would hold their payloads for long.

    def build(self, spec: FeatureSpec) -> FeatureBuild:
        if spec.name not in self._builds:
            self._builds[spec.name] = FeatureBuild(self, spec)
        return self._builds[spec.name]

    def _look(self) -> wire.LikeOpening:
        segment, (ids, time, amount) = (
            self.shard.merged,
            wire.LIKE.read_request(self.spec.arguments),
        )
        known = np.flatnonzero(segment.find(keys_at(self.endpoint, ids)) >= 0).tolist()
        columns = list(segment.edge_columns)[:_COLUMNS_NAMED]
        readings = read_column(segment, time, dates=True), read_column(segment, amount, dates=False)
        return wire.LikeOpening(
            self.shard.digest, known, columns, *readings, has_features(self.shard)
        )

    async def _table(self, spec: FeatureSpec) -> FeatureTable:
        return (await self.build(spec).cache()).table

    @answers(wire.PAGE)
    async def _page(self, asked: tuple[FeatureSpec, int, int, int]) -> Metered[bytes]:
        return self.metered(await self.build(asked[0]).page(*asked[1:]))

    @answers(wire.SCALES)
    async def _scales(self, spec: FeatureSpec) -> Metered[list[QuantileScale]]:
        return self.metered(list((await self._table(spec)).scales))

    @answers(wire.FEATURES)
    async def _features(
        self, asked: tuple[FeatureSpec, bytes, int]
    ) -> Metered[tuple[bytes, bytes]]:
        spec, keys, columns = asked
        table = await self._table(spec)
        which, rows = await self.endpoint.compute(lambda: table.find(unpack_array(keys, np.uint64)))
        return self.metered((pack_array(which, np.uint32), pack_array(rows[:, :columns], float)))

    @answers(wire.NEAREST)
    async def _nearest(
        self, asked: tuple[FeatureSpec, list[float], int]
    ) -> Metered[tuple[list[str], list[float], bytes]]:
        spec, point, count = asked
        table = await self._table(spec)

        def find() -> tuple[list[str], list[float], bytes]:
            near, distances = table.nearest(np.array(point), count)
            ids = self.shard.merged.ids.take(self.shard.merged.find(table.residents[near]))
            return ids, distances.tolist(), pack_array(table.features[near], np.float64)

        return self.metered(await self.endpoint.compute(find))

    @answers(wire.TRANSACTIONS)
    async def _transactions(self, asked: wire.TransactionsOf) -> Metered[tuple[bytes, bytes]]:
        held = (await self._table(asked.spec)).transactions
        return self.metered(await self.endpoint.compute(lambda: self._look_up(held, asked)))

    def _look_up(self, held: Transactions, asked: wire.TransactionsOf) -> tuple[bytes, bytes]:
        pairs = unpack_array(asked.keys, np.uint64)[unpack_array(asked.ends, np.uint32)]
        runs = held.between(pairs[::2], pairs[1::2])
        if (count := int((runs[1] - runs[0]).sum())) > _MOST_SENT:
            raise RefusedError(
                f"{self.endpoint.name} holds {count:,} transactions among those accounts, and "
                f"sends at most {_MOST_SENT:,}; lower --shortlist"
            )
        rows, found = held.during(runs, unpack_array(asked.periods, np.float64).reshape(-1, 2))
        if asked.where:
            kept = meets(parse_query(asked.where), self.shard.merged, held.edges[found])
            rows, found = rows[kept], found[kept]
        values = np.append(held.time[found], held.amount[found])
        return pack_array(rows, np.uint32), pack_array(values, np.float64)


@dataclass(frozen=True, eq=False)
class _Derived(Shard):
    origin: bytes = b""

    @cached_property
    def digest(self) -> bytes:
        """That of the shard it was made from, by which the job knows this peer."""
        return self.origin


class RolesWorker(MatchWorker):
    """Matches on the graph of windows that a `like` job's shard gives, in place of the shard."""

    _windows: Windows

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        query, self._parent, self._features, self._level = wire.ROLES.read_request(spec.arguments)
        pinned = host.workers.get(self._parent.id)
        self._source = pinned.shard if pinned else shard
        super().__init__(host, structs.replace(spec, arguments=query), self._source)
        self.spec, self.within = spec, self._parent.id
        self.index = None
        self._turn = asyncio.Lock()

    async def opening(self) -> MatchOpening | None:
        if self._features.number_of(self.shard.digest) is None:
            return None  # It restarted with other data, as the asker sees from the digest.
        await self._derive()
        return await super().opening()

    async def respond(self, operation: Operation[Any, Any], plain: object) -> object:
        await self._derive()
        return await super().respond(operation, plain)

    @computes(wire.PARTNERS)
    def _partners(self, asked: wire.PartnersOf) -> tuple[bytes, bytes, bytes]:
        keys = unpack_array(asked.keys, np.uint64)
        groups, partners, amounts = self._windows.partners(keys, paid=asked.paid)
        gaps = np.abs(amounts - np.clip(amounts, asked.low, asked.high))
        groups, partners, gaps = Offers(groups, partners, gaps).cheapest()
        return pack_array(groups, "u2"), pack_array(partners, "u8"), pack_array(gaps, "f2")

    @computes(wire.RESOLVE)
    def _resolve(self, keys: bytes) -> tuple[list[int], list[str], list[int]]:
        nodes = self._windows.segment.find(unpack_array(keys, np.uint64))
        which = np.flatnonzero(nodes >= 0)
        # Several shards may mention a node, but only one has its row.
        which = which[np.diff(self._windows.segment.row_starts)[nodes[which]] > 0]
        accounts, numbers = self._windows.resolve(nodes[which])
        return which.tolist(), self._source.merged.ids.take(accounts), numbers.tolist()

    async def _derive(self) -> None:
        async with self._turn:
            if self.shard is self._source:
                if self._parent.id not in self.host.workers:
                    await ShardClient(self.endpoint, self._parent, []).open_on(self.endpoint.name)
                parent = self.host.workers[self._parent.id]
                assert isinstance(parent, LikeWorker)
                cache = await parent.build(self._features).cache()
                making = partial(cache.windows, self._level, self.host.limits.memory)
                self._windows = await self.endpoint.compute(making)
                self.shard = _Derived((self._windows.segment,), origin=self._source.digest)
