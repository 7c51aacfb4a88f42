"""A peer's half of `match`: it answers for its shard, and searches if it is given a share."""

from functools import cached_property, partial

import numpy as np

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders.algorithm.index import BorderIndex
from p2pmatch.jobs.borders.algorithm.mentions import NO_MENTIONS, mentions_of
from p2pmatch.jobs.borders.codec import pack_hashes, unpack_hashes
from p2pmatch.jobs.borders.store import store_of
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.messages import JobSpec, Metered, ReplicaSet
from p2pmatch.jobs.core.packing import pack_ascending, unpack_array, unpack_ascending
from p2pmatch.jobs.core.worker import Host, Worker, answers, computes
from p2pmatch.jobs.match import codec, messages
from p2pmatch.jobs.match.algorithm.advice import unmet_terms, words_of
from p2pmatch.jobs.match.algorithm.borders import UNCOVERED_BITS, Borders, token_of
from p2pmatch.jobs.match.algorithm.evidence import Evidence, evidence_of
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.lookahead import reply_across
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.questions import Share
from p2pmatch.jobs.match.algorithm.returned import cells_of
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.details_codec import PackedValues, pack_values
from p2pmatch.jobs.match.messages import (
    NO_INDEX,
    BorderState,
    MatchOpening,
    Orders,
    Report,
    Start,
    stamp_of,
)
from p2pmatch.jobs.match.mirroring import MirrorPolicy
from p2pmatch.jobs.match.searcher import Searcher
from p2pmatch.network.endpoint import RefusedError

_MOST_UNCOVERED = 512
"""Naming more new nodes in a query would cost more than asking this shard about every node."""


class MatchWorker(Worker):
    """Its answers depend on the shard alone. Only its searchers keep state."""

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        self.pattern = Pattern.from_json(spec.arguments)
        self.searchers: dict[int, Searcher] = {}
        self.index: BorderIndex | None = store_of(host).index
        """As it was when the job opened. None in a subclass whose shard is not the peer's own."""

    @cached_property
    def holder(self) -> Holder:
        return Holder.of(self.pattern, self.shard, self.host.limits.memory)

    async def opening(self) -> MatchOpening | None:
        return await self.endpoint.compute(self._survey)

    def close(self) -> None:
        super().close()
        for searcher in self.searchers.values():
            searcher.close()

    def connect(self, search: Search, own: int, shards: list[ReplicaSet]) -> ShardClient:
        """Settle who answers a search's questions: this peer for its own shard, else a client."""
        search.adopt(own, self.holder)
        return self.client(shards)

    def _survey(self) -> MatchOpening:
        words = words_of(self.pattern)
        unknown = [n for n, word in enumerate(words) if not word.is_in(self.shard)]
        return MatchOpening(self.holder.survey(), unknown, self._border_state())

    def _border_state(self) -> BorderState | None:
        index = self.index
        # Without an index, only a small shard has anything to say.
        if index is None or not (
            index.id or sum(s.node_count for s in self.shard.segments) <= _MOST_UNCOVERED
        ):
            return None
        new, uncovered = index.uncovered(self.shard), None
        if len(new) <= _MOST_UNCOVERED:
            uncovered = pack_hashes(new.hashed(UNCOVERED_BITS), UNCOVERED_BITS) if new else b""
        own = index.shards[index.slot] if index.id else None
        stamp = stamp_of(own.check, own.peers) if own else 0
        return BorderState(index.id, index.slot, stamp, index.shared, uncovered)

    def _index_for(self, token: int) -> BorderIndex | None:
        index = self.index
        return index if index and token and token == token_of(index.id, index.slot) else None

    def _shards(self, start: Start) -> list[ReplicaSet]:
        plan, shards = start.plan.borders, []
        index = self.index if plan and self.index and self.index.id == plan.index else None
        if plan and not self._index_for(plan.token(start.own)):
            store_of(self.host).outvoted |= store_of(self.host).index is self.index
        for number, shard in enumerate(start.shards):
            if shard is None and plan and index:
                known = index.shards[plan.slot(number) or 0]
                shard = ReplicaSet(known.check, known.peers)
            if shard is None:
                raise RefusedError(f"{self.endpoint.name} has another border index", NO_INDEX)
            shards.append(shard)
        return shards

    def _search(self, start: Start) -> Search:
        plan, borders = start.plan, None
        if plan.borders:
            uncovered = [
                None
                if each is None
                else unpack_hashes(each, UNCOVERED_BITS)
                if each
                else NO_MENTIONS
                for each in plan.borders.uncovered
            ]
            mentions, index = mentions_of(self.shard), self.index or BorderIndex()
            borders = Borders(plan.borders, uncovered, start.own, mentions, index)
        share = Share() if plan.at_home else Share(start.orders.share, start.shares)
        return Search(self.pattern, plan, start.goal, share, self.host.limits.memory, borders)

    @answers(messages.START)
    async def _start(self, start: Start) -> Metered[Report]:
        shards, share = self._shards(start), start.orders.share
        search = await self.endpoint.compute(partial(self._search, start))
        if earlier := self.searchers.get(share):
            earlier.close()
        self.searchers[share] = Searcher(search, self.connect(search, start.own, shards), start)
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
    async def _halt(self, _: None) -> Metered[None]:
        for searcher in self.searchers.values():
            searcher.close()
        return self.metered(None)

    @computes(messages.ASK)
    def _answer(self, packed: bytes) -> bytes:
        request = codec.unpack_request(self.pattern, packed)
        reply = reply_across(self.holder, self._index_for(request.border_token), request)
        return codec.pack_reply(self.pattern, request, reply)

    @cached_property
    def _mirror_policy(self) -> MirrorPolicy:
        return MirrorPolicy(self.holder)

    @computes(messages.OFFER)
    def _answer_or_mirror(self, offer: messages.Offer) -> bytes | tuple[bytes] | None:
        answer = self._answer(offer.request)
        # A derived shard's nodes have no ids, by which a mirror knows them.
        return answer if self.index is None else self._mirror_policy.instead_of(answer, offer)

    @computes(messages.EXPLAIN)
    def _explain(self, packed: bytes) -> Evidence:
        matches = unpack_array(packed, np.uint32).astype(np.uint64).reshape(-1, self.pattern.width)
        return evidence_of(self.holder, matches)

    @computes(messages.CELLS)
    def _cells(self, asked: tuple[int, bytes, bytes]) -> tuple[bytes, PackedValues]:
        returns = self.pattern.query.returns
        if returns is None:
            raise RefusedError("this query returns no attributes")
        nodes, edges = (unpack_ascending(packed).view(np.uint64) for packed in asked[1:])
        keys, values = cells_of(self.holder, returns.variables[asked[0]], nodes, edges)
        return pack_ascending(keys), pack_values(values)

    @computes(messages.SUGGEST)
    def _suggest(self, unknown: list[int]) -> list[list[str]]:
        words = words_of(self.pattern)
        return [words[number].neighbours_in(self.shard) for number in unknown]

    @computes(messages.UNMET)
    def _unmet(self, _: None) -> list[int]:
        return unmet_terms(self.holder)
