"""The proven search, with each question put to the replica whose query node it is about.

Replicas give the same answers, so who gives one changes nothing about the proof.
"""

from contextlib import suppress
from functools import partial
from typing import Any

from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.messages import ReplicaSet
from p2pmatch.jobs.core.worker import answers
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.division import assign, divide, reunite
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Reply, Request
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.messages import ASK, OFFER
from p2pmatch.jobs.match.methods.messages import CAPACITY
from p2pmatch.jobs.match.worker import MatchWorker
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.messages import Operation


class DividedWorker(MatchWorker):
    @answers(CAPACITY)
    async def _capacity(self, _: None) -> float:
        return self.host.limits.capacity

    def connect(self, search: Search, own: int, shards: list[ReplicaSet]) -> ShardClient:
        if len(shards[own].peers) == 1:
            search.adopt(own, self.holder)
        return DividedClient(self.client(shards), self.pattern)


class DividedClient(ShardClient):
    def __init__(self, client: ShardClient, pattern: Pattern) -> None:
        super().__init__(client.endpoint, client.spec, client.shards, client.meter)
        self._pattern = pattern
        self._capacities: dict[str, float] = {}

    async def ask(self, shard: int, operation: Operation[Any, Any], request: Any) -> Any:
        if len(self.answering(shard)) > 1:
            if operation is OFFER:  # A mirror would bring all the work back to the searcher.
                operation, request = ASK, request.request
            if operation is ASK:
                with suppress(UnreachableError):
                    return await self._ask_divided(shard, request)
                # That peer now counts as silent, so the others divide its nodes.
                return await self.ask(shard, operation, request)
        return await super().ask(shard, operation, request)

    async def _ask_divided(self, shard: int, packed: bytes) -> bytes:
        pattern, peers, compute = self._pattern, self.answering(shard), self.endpoint.compute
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
        reply = await self.ask_peer(shard, peer, ASK, packed)
        return await self.endpoint.compute(partial(codec.unpack_reply, self._pattern, piece, reply))
