"""A peer's half of `watch`: it holds each standing query, and a view of its shard for it."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from p2pmatch.arrays import Bools, Keys, locate
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import EMPTY, Change, Shard
from p2pmatch.jobs.core.host import JobHost
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.messages import CLOSED, Metered, ViewId
from p2pmatch.jobs.core.packing import pack_array, pack_ascending, unpack_array
from p2pmatch.jobs.match import codec
from p2pmatch.jobs.match.algorithm.asking import Asked
from p2pmatch.jobs.match.algorithm.evidence import Evidence, evidence_of
from p2pmatch.jobs.match.algorithm.holder import Holder, key_ranges
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.match.reports import pack_matches
from p2pmatch.jobs.watch import messages
from p2pmatch.jobs.watch.algorithm.searches import ChangeSearches
from p2pmatch.jobs.watch.algorithm.starts import starts_of
from p2pmatch.jobs.watch.messages import Changed, StandingQuery, Viewed
from p2pmatch.network.endpoint import Meter, RefusedError
from p2pmatch.network.messages import Operation, Q, R

MOST_WATCHES = 64
"""Beyond these the idlest is forgotten, which costs it one whole search."""
_MOST_FOUND = 100_000
"""More matches are left to a whole search, which reports them in pages."""
_SHORT = np.uint64(32)


@dataclass
class _Watch:
    query: StandingQuery
    pattern: Pattern
    round: int = -1
    shard: Shard = field(default_factory=Shard)
    changes: tuple[Change, ...] | None = None
    """Since the round before."""
    pricings: dict[Segment, Pricing] = field(default_factory=dict)
    """Kept from round to round, so that a term is judged once for each segment."""
    expiry: asyncio.TimerHandle | None = None

    def holder(self, memory: int) -> Holder:
        return Holder(self.pattern, list(self.pricings.values()), memory)


class WatchService:
    """Every answer within a round comes from that round's view, or is refused."""

    def __init__(self, host: JobHost) -> None:
        self._host, self._endpoint = host, host.endpoint
        self._watches: dict[int, _Watch] = {}
        messages.VIEW.serve(host.endpoint, self._view)
        messages.SEARCH.serve(host.endpoint, self._search)
        messages.MENTIONS.serve(host.endpoint, self._mentions)
        messages.ASK.serve(host.endpoint, self._answer)
        messages.EXPLAIN.serve(host.endpoint, self._explain)
        messages.END.serve(host.endpoint, self._end)

    def close(self) -> None:
        for number in list(self._watches):
            self._forget(number)

    def _forget(self, number: int) -> None:
        if watch := self._watches.pop(number, None):
            self._host.views.pop((number, watch.round), None)
            if watch.expiry:
                watch.expiry.cancel()

    def _at(self, view: ViewId) -> _Watch:
        watch = self._watches.get(view[0])
        if watch is None or watch.round != view[1]:
            raise RefusedError(f"{self._endpoint.name} is not in that round of the watch", CLOSED)
        return watch

    async def _end(self, number: int) -> None:
        self._forget(number)

    async def _view(self, asked: tuple[ViewId, StandingQuery | None]) -> Viewed | None:
        (number, turn), query = asked
        old, shard, endpoint = self._watches.get(number), self._host.shard(), self._endpoint
        if old is None and query:
            old = _Watch(query, Pattern.from_json(query.pattern))
        if old is None or turn <= old.round:
            return None
        self._forget(number)
        if len(self._watches) >= MOST_WATCHES:
            self._forget(next(iter(self._watches)))
        changes = shard.changes_since(old.shard) if 0 <= old.round == turn - 1 else None
        pricings = {
            segment: old.pricings.get(segment) or Pricing(old.pattern, segment)
            for segment in shard.segments or [EMPTY]
        }
        expiry = asyncio.get_running_loop().call_later(messages.LEASE, self._forget, number)
        self._watches[number] = _Watch(
            old.query, old.pattern, turn, shard, changes, pricings, expiry
        )
        self._host.views[number, turn] = shard
        return Viewed(
            None if changes is None else bool(changes),
            sum(segment.node_count for segment in shard.segments).bit_length(),
            None if endpoint.unreached() else endpoint.roster,
            tuple(self._host.warnings.values()),
        )

    async def _mentions(self, asked: tuple[ViewId, bytes]) -> bytes:
        keys = unpack_array(asked[1], np.uint32).astype(np.uint64) << _SHORT
        return np.packbits(_mentioned(self._at(asked[0]).shard, keys, 32)).tobytes()

    async def _answer(self, asked: tuple[ViewId, list[bytes]]) -> list[bytes]:
        holder = self._at(asked[0]).holder(self._host.limits.memory // max(len(asked[1]), 1))

        def answer(packed: bytes) -> bytes:
            request = codec.unpack_request(holder.pattern, packed)
            return codec.pack_reply(holder.pattern, request, holder.reply(request))

        return await self._endpoint.compute(lambda: list(map(answer, asked[1])))

    async def _explain(self, asked: tuple[ViewId, bytes]) -> Evidence:
        holder = self._at(asked[0]).holder(self._host.limits.memory)
        keys = unpack_array(asked[1], np.uint32).astype(np.uint64).reshape(-1, holder.pattern.width)
        return await self._endpoint.compute(partial(evidence_of, holder, keys))

    async def _search(self, asked: tuple[ViewId, list[tuple[str, int]]]) -> Metered[Changed | None]:
        run = _ChangeRun(self._host, self._at(asked[0]), *asked)
        changed = await run.search()
        return Metered(run.meter.bytes, run.meter.messages, changed)


class _ChangeRun:
    """Carries the questions of one round's searches to the other peers."""

    def __init__(
        self, host: JobHost, watch: _Watch, view: ViewId, others: list[tuple[str, int]]
    ) -> None:
        self._endpoint, self._memory = host.endpoint, host.limits.memory
        self._watch, self._view, self._others = watch, view, others
        self.meter = Meter()

    async def search(self) -> Changed | None:
        watch, compute = self._watch, self._endpoint.compute
        pattern, goal, endings = watch.pattern, watch.query.goal, watch.query.endings
        if watch.changes is None:
            return None
        facts = pattern, goal, watch.shard, watch.changes
        starts = await compute(partial(starts_of, *facts, endings=endings))
        if starts is None or starts.is_empty:
            return Changed(b"", [], b"") if starts else None
        touched = starts.touched
        strangers = await gather(self._strangers(name, touched) for name, _ in self._others)
        own = touched[~_mentioned(watch.shard, touched, 64)]
        holder = watch.holder(self._memory)
        searches = await compute(
            partial(ChangeSearches, holder, goal, starts, [own, *strangers], self._memory)
        )
        while not searches.finished:
            by_shard = defaultdict(list)
            for search, asked in await compute(searches.step):
                by_shard[asked.shard].append((search, asked))
            await gather(self._ask(shard, each) for shard, each in by_shard.items())
        found = await compute(searches.found)
        if len(found) > _MOST_FOUND:
            return None
        nodes = np.delete(found.keys, np.s_[pattern.size : pattern.chosen], axis=1)
        nodes = nodes[nodes != 0]
        return Changed(
            pack_matches(pattern, found, None) if found else b"",
            [n for n, keys in enumerate(strangers) if (locate(keys, nodes) < 0).any()],
            pack_ascending(starts.doubted) if endings and len(starts.doubted) else b"",
        )

    async def _send(self, peer: str, operation: Operation[Q, R], request: Q) -> R:
        patience = self._watch.query.patience
        return await operation.send(
            self._endpoint, peer, request, patience=patience, meter=self.meter
        )

    async def _strangers(self, peer: str, keys: Keys) -> Keys:
        packed = pack_array(keys >> _SHORT, np.uint32)
        bits = await self._send(peer, messages.MENTIONS, (self._view, packed))
        return keys.compress(np.unpackbits(np.frombuffer(bits, np.uint8), count=len(keys)) == 0)

    async def _ask(self, shard: int, questions: list[tuple[Search, Asked]]) -> None:
        (peer, size), pattern = self._others[shard - 1], self._watch.pattern
        compute = self._endpoint.compute
        for _, asked in questions:
            asked.request.key_bits = codec.key_bits_for(1 << min(size, 40))
        packed = await compute(
            lambda: [codec.pack_request(pattern, a.request) for _, a in questions]
        )
        replies = await self._send(peer, messages.ASK, (self._view, packed))
        heard = await compute(
            lambda: [
                codec.unpack_reply(pattern, asked.request, reply)
                for (_, asked), reply in zip(questions, replies, strict=True)
            ]
        )
        for (search, asked), reply in zip(questions, heard, strict=True):
            search.hear(asked, reply)


def _mentioned(shard: Shard, keys: Keys, bits: int) -> Bools:
    mentioned = np.zeros(len(keys), np.bool_)
    for segment in shard.segments:
        starts, stops = key_ranges(segment.keys, keys, bits)
        mentioned |= stops > starts
    return mentioned
