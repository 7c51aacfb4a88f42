"""A peer's half of `match`: it answers for its shard, and searches if it is given a share."""

from functools import cached_property, partial

import numpy as np

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.messages import JobSpec, Metered
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.core.worker import Host, answers, computes
from p2pmatch.jobs.match import codec, messages, mirror_codec
from p2pmatch.jobs.match.algorithm.advice import unmet_terms, words_of
from p2pmatch.jobs.match.algorithm.evidence import Evidence, evidence_of
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Share
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.borders import BorderWorker
from p2pmatch.jobs.match.messages import MatchOpening, Orders, Report, Start
from p2pmatch.jobs.match.searcher import Searcher
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.query.document import parse_query


class MatchWorker(BorderWorker):
    """Its answers depend on the shard alone. Only its searchers keep state."""

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self.pattern = Pattern(parse_query(spec.arguments))
        self.searchers: dict[int, Searcher] = {}

    @cached_property
    def holder(self) -> Holder:
        return Holder.of(self.pattern, self.shard)

    async def opening(self) -> MatchOpening | None:
        return await self.endpoint.compute(self._survey)

    def close(self) -> None:
        super().close()
        for searcher in self.searchers.values():
            searcher.close()

    def connect(self, search: Search, start: Start) -> ShardClient:
        """Settle who answers a search's questions: this peer for its own shard, else a client."""
        search.adopt(start.own, self.holder)
        return self.client(start.shards)

    def _survey(self) -> MatchOpening:
        words = words_of(self.pattern)
        unknown = [n for n, word in enumerate(words) if not word.is_in(self.shard)]
        return MatchOpening(self.holder.survey(), unknown)

    @answers(messages.START)
    async def _start(self, start: Start) -> Metered[Report]:
        share, memory = Share(start.orders.share, start.shares), self.host.limits.memory
        search = await self.endpoint.compute(
            partial(Search, self.pattern, start.plan, start.goal, share, memory)
        )
        if earlier := self.searchers.get(share.index):
            earlier.close()
        self.searchers[share.index] = Searcher(search, self.connect(search, start))
        return await self._poll(start.orders)

    @answers(messages.POLL)
    async def _poll(self, orders: Orders) -> Metered[Report]:
        await self._steer(orders)
        return self.metered(await self.searchers[orders.share].report())

    @answers(messages.STEER)
    async def _steer(self, orders: Orders) -> None:
        if orders.share not in self.searchers:
            raise RefusedError(f"{self.endpoint.name} is not searching", messages.NO_SEARCH)
        self.searchers[orders.share].steer(orders)

    @answers(messages.HALT)
    async def _halt(self, _: None) -> None:
        for searcher in self.searchers.values():
            searcher.close()

    @computes(messages.ASK)
    def _answer(self, packed: bytes) -> bytes:
        request = codec.unpack_request(self.pattern, packed)
        return codec.pack_reply(self.pattern, request, self.holder.reply(request))

    @cached_property
    def _mirrors(self) -> bytes:
        return mirror_codec.pack_mirrors(self.holder)

    @computes(messages.FETCH)
    def _fetch(self, allowance: int) -> bytes | int:
        if allowance < (least := mirror_codec.least_size(self.holder)):
            return least
        return self._mirrors if len(self._mirrors) <= allowance else len(self._mirrors)

    @computes(messages.EXPLAIN)
    def _explain(self, packed: bytes) -> Evidence:
        matches = unpack_array(packed, np.uint32).astype(np.uint64).reshape(-1, self.pattern.width)
        return evidence_of(self.holder, matches)

    @computes(messages.SUGGEST)
    def _suggest(self, unknown: list[int]) -> list[list[str]]:
        words = words_of(self.pattern)
        return [words[number].neighbours_in(self.shard) for number in unknown]

    @computes(messages.UNMET)
    def _unmet(self, _: None) -> list[int]:
        return unmet_terms(self.holder)
