"""The proven search, with each question put to the replica whose query node it is about.

Replicas give the same answers, so who gives one changes nothing about the proof.
"""

import sys
from contextlib import suppress
from functools import partial
from typing import Any

from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.division import assign, divide, reunite
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Reply, Request
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.messages import Operation
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.endpoint import UnreachableError

CAPACITY = "capacity"


class DividedWorker(MatchWorker):
    async def handle(self, operation: Any, body: Any) -> Any:
        if operation == CAPACITY:
            return self.host.limits.capacity
        return await super().handle(operation, body)

    def enlist(self, search: Search, shards: Any, own: int) -> ShardClient:
        client = ShardClient.unpack(self.endpoint, self.spec, shards)
        if len(client.shards[own].peers) == 1:
            search.adopt(own, self.holder)
        return DividedClient(client, self.pattern)


class DividedClient(ShardClient):
    def __init__(self, client: ShardClient, pattern: Pattern) -> None:
        super().__init__(client.endpoint, client.spec, client.shards)
        self._pattern = pattern
        self._capacities: dict[str, float] = {}

    async def ask(self, shard: int, operation: Any, body: Any) -> Any:
        if len(self._answering(shard)) > 1:
            if operation == Operation.FETCH:
                return sys.maxsize  # A mirror would bring all the work back to the searcher.
            if operation == Operation.ASK:
                with suppress(UnreachableError):
                    return await self._ask_divided(shard, body)
                # That peer now counts as silent, so the others divide its nodes.
                return await self.ask(shard, operation, body)
        return await super().ask(shard, operation, body)

    def _answering(self, shard: int) -> list[str]:
        return [peer for peer in self.shards[shard].peers if peer not in self.silent]

    async def _ask_divided(self, shard: int, packed: bytes) -> bytes:
        pattern, peers, compute = self._pattern, self._answering(shard), self.endpoint.compute
        new = [peer for peer in peers if peer not in self._capacities]
        told = await gather(self.ask_peer(shard, peer, CAPACITY, None) for peer in new)
        self._capacities.update(zip(new, told, strict=True))
        owners = assign(pattern, {peer: self._capacities[peer] for peer in peers})
        request = await compute(partial(codec.unpack_request, pattern, packed))
        pieces = divide(pattern, request, owners)
        replies = await gather(self._ask_piece(shard, *piece) for piece in pieces.items())
        reply = reunite(pattern, request, owners, dict(zip(pieces, replies, strict=True)))
        return await compute(partial(codec.pack_reply, pattern, request, reply))

    async def _ask_piece(self, shard: int, peer: str, piece: Request) -> Reply:
        packed = await self.endpoint.compute(partial(codec.pack_request, self._pattern, piece))
        reply = await self.ask_peer(shard, peer, Operation.ASK, packed)
        return await self.endpoint.compute(partial(codec.unpack_reply, self._pattern, piece, reply))
