"""The border index: with many clustered shards, a question goes only to a shard's neighbours.

A few peers each compare one piece of everybody's hashes. Each peer then remembers its own
neighbours for as long as its shard stays the same. A shard that has changed or joined since counts
as bordering all, so the index is never wrong, only less useful, until it is made again.
"""

from collections import Counter
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.client import ShardClient
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.packing import BitReader, BitWriter
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.jobs.match.algorithm.borders import (
    bordering_pairs,
    hash_bits,
    is_inward,
    short_hashes,
)
from p2pmatch.jobs.match.messages import Operation
from p2pmatch.network.endpoint import RefusedError

_PAYS_FROM = 12
"""With fewer shards, the index costs more than dozens of queries would save."""
_MOSTLY = 0.75
_HASHES_A_PIECE = 250_000

_remembered: WeakKeyDictionary[Shard, Any] = WeakKeyDictionary()
"""The index that a shard was last part of, its number there, and its neighbours' numbers."""


async def serve_borders(worker: Worker, step: str, *arguments: Any) -> Any:
    """A peer's half."""
    shard, compute = worker.shard, worker.endpoint.compute
    if step == "recall":
        return [await compute(partial(is_inward, shard)), _remembered.get(shard)]
    if step == "remember":
        _remembered[shard] = list(arguments)
        return None
    if step == "hashes":
        return await compute(partial(_packed_hashes, shard, *arguments))
    shards, *piece = arguments
    client = ShardClient.unpack(worker.endpoint, worker.spec, shards)
    everyone = range(len(client.shards))
    packed = await gather(client.ask(n, Operation.BORDERS, ["hashes", *piece]) for n in everyone)
    pairs = await compute(lambda: bordering_pairs([BitReader(p).ascending() for p in packed]))
    return [pairs, client.meter.bytes, client.meter.messages]


def _packed_hashes(shard: Shard, bits: int, piece: int, pieces: int) -> bytes:
    writer = BitWriter()
    writer.ascending(short_hashes(shard, bits, piece, pieces))
    return writer.finish()


async def find_neighbours(job: Job, sizes: list[int]) -> list[list[int]]:
    """For each shard the others that may share a node with it; empty where that does not pay."""
    if len(job.shards) < _PAYS_FROM or job.lost:
        return []
    inward, records = zip(*await job.ask_all(Operation.BORDERS, ["recall"]), strict=True)
    index, holders = Counter(record and record[0] for record in records).most_common(1)[0]
    if index is not None and holders >= _MOSTLY * len(sizes):
        return _recalled([record if record and record[0] == index else None for record in records])
    if sum(inward) < _MOSTLY * len(sizes):
        return []
    try:
        return await _build(job, sizes)
    except RefusedError:
        # A comparing peer could not reach some shard. The search will find out what that means.
        return []


def _recalled(records: list[Any]) -> list[list[int]]:
    place = {record[1]: shard for shard, record in enumerate(records) if record}
    unknown = [shard for shard, record in enumerate(records) if not record]
    return [
        [*(place[number] for number in record[2] if number in place), *unknown]
        if record
        else list(range(len(records)))
        for record in records
    ]


async def _build(job: Job, sizes: list[int]) -> list[list[int]]:
    pieces = min(sum(sizes) // _HASHES_A_PIECE + 2, len(sizes))
    comparers = job.endpoint.random.sample(job.live, pieces)
    replies = await gather(
        job.ask(shard, Operation.BORDERS, ["compare", job.pack(), hash_bits(sizes), piece, pieces])
        for piece, shard in enumerate(comparers)
    )
    found: list[set[int]] = [set() for _ in sizes]
    for pairs, sent, messages in replies:
        job.meter.bytes += sent
        job.meter.messages += messages
        for one, other in pairs:
            found[one].add(other)
            found[other].add(one)
    neighbours = list(map(sorted, found))
    await gather(
        job.ask(shard, Operation.BORDERS, ["remember", job.spec.id, shard, others])
        for shard, others in enumerate(neighbours)
    )
    return neighbours
