"""The border index: with many clustered shards, a question goes only to a shard's neighbours.

A few peers each compare one piece of everybody's hashes. Each peer then remembers its own
neighbours for as long as its shard stays the same. A shard that has changed or joined since counts
as bordering all, so the index is never wrong, only less useful, until it is made again.
"""

from collections import Counter
from weakref import WeakKeyDictionary

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.messages import Metered, ReplicaSet
from p2pmatch.jobs.core.packing import BitReader, pack_ascending
from p2pmatch.jobs.core.worker import Worker, answers, computes
from p2pmatch.jobs.match.algorithm.borders import (
    bordering_pairs,
    hash_bits,
    is_inward,
    short_hashes,
)
from p2pmatch.jobs.match.messages import MatchOpening
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.network.messages import Message, Operation

_PAYS_FROM = 12
"""With fewer shards, the index costs more than dozens of queries would save."""
_MOSTLY = 0.75
_HASHES_A_PIECE = 250_000


class _Record(Message, frozen=True):
    """The index that a shard was last part of, its number there, and its neighbours' numbers."""

    index: int
    number: int
    neighbours: list[int]


class _Slice(Message, frozen=True):
    bits: int
    number: int
    of: int


_RECALL = Operation[None, tuple[bool, _Record | None]]("borders", 9)
_REMEMBER = Operation[_Record, None]("borders", 10)
_HASHES = Operation[_Slice, bytes]("borders", 11)
_COMPARE = Operation[tuple[list[ReplicaSet], _Slice], Metered[list[list[int]]]]("borders", 12)
_remembered: WeakKeyDictionary[Shard, _Record] = WeakKeyDictionary()


class BorderWorker(Worker):
    @computes(_RECALL)
    def _recall(self, _: None) -> tuple[bool, _Record | None]:
        return is_inward(self.shard), _remembered.get(self.shard)

    @answers(_REMEMBER)
    async def _remember(self, record: _Record) -> None:
        _remembered[self.shard] = record

    @computes(_HASHES)
    def _hashes(self, part: _Slice) -> bytes:
        return pack_ascending(short_hashes(self.shard, part.bits, part.number, part.of))

    @answers(_COMPARE)
    async def _compare(self, asked: tuple[list[ReplicaSet], _Slice]) -> Metered[list[list[int]]]:
        shards, part = asked
        client = self.client(shards)
        packed = await gather(client.ask(shard, _HASHES, part) for shard in range(len(shards)))
        hashes = (BitReader(each).ascending() for each in packed)
        return self.metered(await self.endpoint.compute(lambda: bordering_pairs(list(hashes))))


async def find_neighbours(job: Job[MatchOpening], sizes: list[int]) -> list[list[int]]:
    """For each shard the others that may share a node with it; empty where that does not pay."""
    if len(job.shards) < _PAYS_FROM or job.lost:
        return []
    inward, records = zip(*await job.ask_all(_RECALL, None), strict=True)
    index, holders = Counter(record and record.index for record in records).most_common(1)[0]
    if index is not None and holders >= _MOSTLY * len(sizes):
        return _recalled(
            [record if record and record.index == index else None for record in records]
        )
    if sum(inward) < _MOSTLY * len(sizes):
        return []
    try:
        return await _build(job, sizes)
    except RefusedError:
        # A comparing peer could not reach some shard. The search will find out what that means.
        return []


def _recalled(records: list[_Record | None]) -> list[list[int]]:
    place = {record.number: shard for shard, record in enumerate(records) if record}
    unknown = [shard for shard, record in enumerate(records) if not record]
    return [
        [*(place[number] for number in record.neighbours if number in place), *unknown]
        if record
        else list(range(len(records)))
        for record in records
    ]


async def _build(job: Job[MatchOpening], sizes: list[int]) -> list[list[int]]:
    pieces = min(sum(sizes) // _HASHES_A_PIECE + 2, len(sizes))
    comparers = job.endpoint.random.sample(job.live, pieces)
    replies = await gather(
        job.ask(shard, _COMPARE, (job.shards, _Slice(hash_bits(sizes), piece, pieces)))
        for piece, shard in enumerate(comparers)
    )
    found: list[set[int]] = [set() for _ in sizes]
    for pairs in map(job.account, replies):
        for one, other in pairs:
            found[one].add(other)
            found[other].add(one)
    neighbours = list(map(sorted, found))
    await gather(
        job.ask(shard, _REMEMBER, _Record(job.spec.id, shard, others))
        for shard, others in enumerate(neighbours)
    )
    return neighbours
