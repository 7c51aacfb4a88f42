"""The peer's half of `like`, and of the match that finds its shortlist."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from p2pmatch.arrays import run_heads
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.messages import JobSpec
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Host, Worker
from p2pmatch.jobs.like.algorithm.profiles import Profiles
from p2pmatch.jobs.like.algorithm.transactions import survey_column
from p2pmatch.jobs.like.algorithm.windows import Windows
from p2pmatch.jobs.like.building import Build
from p2pmatch.jobs.like.messages import Recipe
from p2pmatch.jobs.match.messages import Operation
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.endpoint import Meter, RefusedError

RESOLVE, PARTNERS = "resolve", "partners"
_MOST_SENT = 2_000_000
"""Transactions in one reply, which must fit a message."""
_COLUMNS_NAMED = 20
_NO_MIRROR = 1 << 62
"""Given as the size of a mirror, so that no searcher asks again."""


class LikeWorker(Worker):
    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self._builds: dict[Hashable, Build] = {}
        self._meter = Meter()

    async def opening(self) -> Any:
        return await self.endpoint.compute(partial(self._survey, *self.spec.arguments))

    async def handle(self, operation: Any, body: Any) -> Any:
        recipe, *arguments = body
        build = self.build(Recipe.unpack(recipe))
        replies: dict[str, Callable[..., Any]] = {
            "scales": lambda profiles: [list(scale) for scale in profiles.scales],
            "features": _features,
            "nearest": self._nearest,
            "transactions": self._transactions,
        }
        if operation == "page":
            reply = await build.page(*arguments)
        elif operation in replies:
            profiles = (await build.stock()).profiles
            reply = await self.endpoint.compute(partial(replies[operation], profiles, *arguments))
        else:
            raise RefusedError(f"{self.endpoint.name} knows no step {operation!r}; upgrade it")
        unreported = self._meter.bytes, self._meter.messages
        self._meter.bytes = self._meter.messages = 0
        return [*unreported, reply]

    def close(self) -> None:
        for build in self._builds.values():
            build.close()

    def build(self, recipe: Recipe) -> Build:
        if recipe.name not in self._builds:
            seat = recipe.seat_of(self.shard.digest)
            if seat is None:
                raise RefusedError(f"{self.endpoint.name} now holds other data")
            client = ShardClient.unpack(self.endpoint, self.spec, recipe.shards)
            client.meter = self._meter
            memory = self.host.limits.memory
            self._builds[recipe.name] = Build(self.shard, recipe, seat, client, memory)
        return self._builds[recipe.name]

    def _survey(self, ids: list[str], time: str, amount: str) -> Any:
        segment = self.shard.merged
        return [
            self.shard.digest,
            np.flatnonzero(segment.find(keys_of(ids)) >= 0).tolist(),
            list(segment.edge_columns)[:_COLUMNS_NAMED],
            list(survey_column(segment, time, dates=True)),
            list(survey_column(segment, amount, dates=False)),
        ]

    def _nearest(self, profiles: Profiles, point: list[float], count: int) -> Any:
        near, distances = profiles.nearest(np.array(point), count)
        segment = self.shard.merged
        ids = segment.ids.take(segment.find(profiles.residents[near]))
        return [ids, distances.tolist(), pack_array(profiles.features[near], np.float64)]

    def _transactions(self, profiles: Profiles, keys: bytes, ends: bytes, periods: bytes) -> Any:
        """From one account to another within a period, for each of many such questions."""
        ledger = profiles.ledger
        pairs = unpack_array(keys, np.uint64)[unpack_array(ends, np.uint32).reshape(-1, 2)]
        runs = ledger.between(pairs[:, 0], pairs[:, 1])
        if (count := int((runs[1] - runs[0]).sum())) > _MOST_SENT:
            raise RefusedError(
                f"{self.endpoint.name} holds {count:,} transactions among those accounts, and "
                f"sends at most {_MOST_SENT:,}; lower --shortlist"
            )
        asked, found = ledger.during(runs, unpack_array(periods, np.float64).reshape(-1, 2))
        values = np.append(ledger.time[found], ledger.amount[found])
        return [pack_array(asked, np.uint32), pack_array(values, np.float64)]


def _features(profiles: Profiles, keys: bytes, columns: int) -> Any:
    """The first few features of those accounts that live here."""
    which, features = profiles.find(unpack_array(keys, np.uint64))
    return [pack_array(which, np.uint32), pack_array(features[:, :columns], np.float64)]


def _partners(windows: Windows, body: Any) -> Any:
    """Each with how far its amount lies outside a range: as in a match, only costs travel."""
    keys, paid, low, high = body
    asked, partners, amounts = windows.partners(unpack_array(keys, np.uint64), paid=paid)
    gaps = np.abs(amounts - amounts.clip(low, high))
    order = np.lexsort((gaps, partners, asked))
    best = order[run_heads(asked[order], partners[order])]
    return [
        pack_array(asked[best], np.uint16),
        pack_array(partners[best], np.uint64),
        pack_array(gaps[best], np.float16),
    ]


@dataclass(frozen=True, eq=False)
class _Derived(Shard):
    origin: bytes = b""

    @cached_property
    def digest(self) -> bytes:
        """That of the shard it was made from, by which the job knows this peer."""
        return self.origin


class RolesWorker(MatchWorker):
    """Matches on the graph of windows that a `like` job's shard gives, in place of the shard."""

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        query, parent, recipe, self._level = spec.arguments
        self._parent, self._recipe = JobSpec(*parent), Recipe.unpack(recipe)
        pinned = host.workers.get(self._parent.id)
        self._source = pinned.shard if pinned else shard
        super().__init__(host, replace(spec, spec=query), self._source)
        self.spec = spec
        self._turn = asyncio.Lock()
        self._graph: Windows | None = None

    async def opening(self) -> Any:
        if self._recipe.seat_of(self.shard.digest) is None:
            return None  # It restarted with other data, as the asker sees from the digest.
        await self._windows()
        return await super().opening()

    async def handle(self, operation: Any, body: Any) -> Any:
        if operation == Operation.FETCH:
            # A mirror would move every transaction, and knows nodes by ids, which windows lack.
            return _NO_MIRROR
        windows = await self._windows()
        reply = {RESOLVE: self._resolve, PARTNERS: _partners}.get(operation)
        if reply is None:
            return await super().handle(operation, body)
        return await self.endpoint.compute(partial(reply, windows, body))

    def _resolve(self, windows: Windows, body: Any) -> Any:
        nodes = windows.segment.find(unpack_array(body, np.uint64))
        which = np.flatnonzero(nodes >= 0)
        # Several shards may mention a node, but only one has its row.
        which = which[np.diff(windows.segment.row_starts)[nodes[which]] > 0]
        accounts, numbers = windows.resolve(nodes[which])
        return [which.tolist(), self._source.merged.ids.take(accounts), numbers.tolist()]

    async def _windows(self) -> Windows:
        async with self._turn:
            if self._graph is None:
                if self._parent.id not in self.host.workers:
                    await ShardClient(self.endpoint, self._parent, []).open_on(self.endpoint.name)
                parent = self.host.workers[self._parent.id]
                assert isinstance(parent, LikeWorker)
                stock = await parent.build(self._recipe).stock()
                making = partial(stock.windows, self._level, self.host.limits.memory)
                self._graph = await self.endpoint.compute(making)
                self.shard = _Derived((self._graph.segment,), origin=self._source.digest)
            return self._graph
