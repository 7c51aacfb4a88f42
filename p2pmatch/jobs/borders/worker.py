"""A peer's half of learning the borders."""

from functools import partial

import numpy as np

from p2pmatch.arrays import locate, shortened
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders import codec, messages
from p2pmatch.jobs.borders.algorithm import comparing
from p2pmatch.jobs.borders.algorithm.index import BorderIndex, IndexedShard
from p2pmatch.jobs.borders.algorithm.mentions import Mentions, Sharers, mentions_of
from p2pmatch.jobs.borders.messages import Adoption, BorderOpening, Comparison, Scope
from p2pmatch.jobs.borders.store import store_of
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.messages import JobSpec, Metered
from p2pmatch.jobs.core.packing import BitReader, BitWriter, pack_ascending
from p2pmatch.jobs.core.worker import Host, Worker, answers, computes
from p2pmatch.network.endpoint import RefusedError


class BorderWorker(Worker):
    """Replaces the peer's index only once it has its part of every slice."""

    def __init__(self, host: Host, spec: JobSpec, shard: Shard) -> None:
        super().__init__(host, spec, shard)
        if any(isinstance(worker, BorderWorker) for worker in host.workers.values()):
            raise RefusedError(f"{self.endpoint.name} is learning its borders already", "busy")
        self._index = store_of(host).index
        self._compared: dict[int, list[bytes]] = {}

    async def opening(self) -> BorderOpening:
        return await self.endpoint.compute(self._opening)

    def _opening(self) -> BorderOpening:
        mentions, index = mentions_of(self.shard), self._index
        sample = mentions.keys[: comparing.SAMPLED_KEYS] >> np.uint64(64 - comparing.SAMPLE_BITS)
        uncovered = len(index.uncovered(self.shard))
        return BorderOpening(index.id, index.slot, len(mentions), uncovered, pack_ascending(sample))

    @computes(messages.NEW)
    def _new(self, asked: tuple[int, bool]) -> bytes:
        bits, everything = asked
        new = mentions_of(self.shard) if everything else self._index.uncovered(self.shard)
        return codec.pack_hashes(new.hashed(bits), bits)

    @computes(messages.HASHES)
    def _hashes(self, asked: tuple[Scope, int]) -> bytes:
        scope, number = asked
        return codec.pack_hashes(self._in_scope(scope, number).hashed(scope.bits), scope.bits)

    @answers(messages.COMPARE)
    async def _compare(self, asked: Comparison) -> Metered[None]:
        client, request = self.client(asked.shards), (asked.scope, asked.slice)
        shards = range(len(asked.shards))
        packed = await gather(client.ask(shard, messages.HASHES, request) for shard in shards)
        compare = partial(_compare, packed, asked.scope.bits)
        self._compared[asked.slice] = await self.endpoint.compute(compare)
        return self.metered(None)

    @answers(messages.SHARERS)
    async def _sharers(self, asked: tuple[int, int]) -> bytes:
        number, slot = asked
        if number not in self._compared:
            raise RefusedError(f"{self.endpoint.name} restarted while it compared borders")
        return self._compared[number][slot]

    @answers(messages.ADOPT)
    async def _adopt(self, asked: Adoption) -> Metered[None]:
        client, parts = self.client(asked.shards), []
        for number, shard in enumerate(asked.comparers):
            comparer = asked.shards[shard].peers[0]
            request = number, asked.slot
            parts.append(await client.ask_peer(shard, comparer, messages.SHARERS, request))
        await self.endpoint.compute(lambda: store_of(self.host).replace(self._make(asked, parts)))
        return self.metered(None)

    def _make(self, asked: Adoption, parts: list[bytes]) -> BorderIndex:
        scope, old, mentions = asked.scope, self._index, mentions_of(self.shard)
        tables = []
        for number, packed in enumerate(parts):
            own = self._in_scope(scope, number)
            found = codec.read_sharers(BitReader(packed), own.hashed(scope.bits).keys)
            tables.append(found.about(own.keys, scope.bits))
        if scope.focus is not None and (slot := asked.slots[asked.slot]) >= 0:
            if (old.id, old.slot) != (asked.base, slot):
                raise RefusedError(f"{self.endpoint.name} lacks the index that is to be extended")
            numbers, slots = np.full(len(old.shards), -1), np.array(asked.slots)
            numbers[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
            unchanged = np.setdiff1d(mentions.keys, self._focused(scope, mentions).keys, True)
            tables.append(old.sharers.about(unchanged).renumbered(numbers))
        shards = tuple(IndexedShard(each.check, each.peers) for each in asked.shards)
        return BorderIndex(self.spec.id or 1, asked.slot, shards, mentions, Sharers.union(tables))

    def _in_scope(self, scope: Scope, number: int) -> Mentions:
        return self._focused(
            scope, comparing.slice_of(mentions_of(self.shard), number, scope.slices)
        )

    @staticmethod
    def _focused(scope: Scope, mentions: Mentions) -> Mentions:
        if scope.focus is None:
            return mentions
        focus = codec.unpack_hashes(scope.focus, scope.bits).keys
        return mentions.where(locate(focus, shortened(mentions.keys, scope.bits)) >= 0)


def _compare(packed: list[bytes], width: int) -> list[bytes]:
    hashes, replies = [codec.unpack_hashes(each, width) for each in packed], []
    for own, sharers in zip(hashes, comparing.compare(hashes), strict=True):
        bits = BitWriter()
        codec.write_sharers(bits, sharers, own.keys)
        replies.append(bits.finish())
    return replies
