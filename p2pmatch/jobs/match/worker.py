"""A peer's half of `match`: it answers for its shard, and searches if it is given a share."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.messages import JobSpec
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.core.worker import Host, Worker
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match import mirror_codec as bulk
from p2pmatch.jobs.match.algorithm.advice import unmet_terms, words_of
from p2pmatch.jobs.match.algorithm.evidence import evidence_of
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Share
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.borders import serve_borders
from p2pmatch.jobs.match.messages import Operation, Orders, pack_survey, unpack_plan
from p2pmatch.jobs.match.searcher import Searcher
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.query.document import parse_query

NO_SEARCH = "no-search"


class MatchWorker(Worker):
    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self.pattern = Pattern(parse_query(spec.arguments))
        self.searchers: dict[int, Searcher] = {}

    @cached_property
    def holder(self) -> Holder:
        return Holder.of(self.pattern, self.shard)

    async def opening(self) -> Any:
        return await self.endpoint.compute(self._survey)

    async def handle(self, operation: Any, body: Any) -> Any:
        if operation == Operation.START:
            return await self._start(*body)
        if operation == Operation.HALT:
            for searcher in self.searchers.values():
                searcher.close()
            return None
        if operation == Operation.BORDERS:
            return await serve_borders(self, *body)
        if operation in (Operation.POLL, Operation.STEER):
            share, orders = body
            if share not in self.searchers:
                raise RefusedError(f"{self.endpoint.name} is not searching", NO_SEARCH)
            self.searchers[share].steer(Orders.unpack(orders))
            polled = operation == Operation.POLL
            return (await self.searchers[share].report()).pack() if polled else None
        replies: dict[int, Callable[[Any], Any]] = {
            Operation.ASK: self._answer,
            Operation.FETCH: self._fetch,
            Operation.EXPLAIN: self._explain,
            Operation.SUGGEST: self._suggest,
            Operation.UNMET: lambda _: unmet_terms(self.holder),
        }
        return await self.endpoint.compute(partial(replies[operation], body))

    def close(self) -> None:
        for searcher in self.searchers.values():
            searcher.close()

    def enlist(self, search: Search, shards: Any, own: int) -> ShardClient:
        """Settle who answers a search's questions: this peer for its own shard, else the client."""
        search.adopt(own, self.holder)
        return ShardClient.unpack(self.endpoint, self.spec, shards)

    def _survey(self) -> Any:
        words = words_of(self.pattern)
        unknown = [n for n, word in enumerate(words) if not word.is_in(self.shard)]
        return [pack_survey(self.holder.survey()), unknown]

    async def _start(
        self, share: Any, shards: Any, own: int, plan: Any, goal: Any, orders: Any
    ) -> Any:
        share, memory = Share(*share), self.host.limits.memory
        search = await self.endpoint.compute(
            partial(Search, self.pattern, unpack_plan(plan), Goal(*goal), share, memory)
        )
        client = self.enlist(search, shards, own)
        if earlier := self.searchers.get(share.index):
            earlier.close()
        self.searchers[share.index] = Searcher(search, client)
        return await self.handle(Operation.POLL, [share.index, orders])

    def _answer(self, packed: bytes) -> bytes:
        request = codec.unpack_request(self.pattern, packed)
        return codec.pack_reply(self.pattern, request, self.holder.reply(request))

    @cached_property
    def _mirrors(self) -> bytes:
        return bulk.pack_mirrors(self.holder)

    def _fetch(self, allowance: int) -> bytes | int:
        if allowance < (least := bulk.least_size(self.holder)):
            return least
        return self._mirrors if len(self._mirrors) <= allowance else len(self._mirrors)

    def _explain(self, packed: bytes) -> Any:
        matches = unpack_array(packed, np.uint32).astype(np.uint64).reshape(-1, self.pattern.width)
        evidence = evidence_of(self.holder, matches)
        return [evidence.rows, evidence.edges]

    def _suggest(self, unknown: list[int]) -> list[list[str]]:
        words = words_of(self.pattern)
        return [words[number].neighbours_in(self.shard) for number in unknown]
