"""When a peer sets about learning the borders."""

import asyncio

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.borders.algorithm.mentions import mentions_of
from p2pmatch.jobs.borders.originator import Learned, learn_borders
from p2pmatch.jobs.borders.store import store_of
from p2pmatch.jobs.core.host import JobHost, is_apart
from p2pmatch.network.logs import Log

FEW_UNCOVERED = 64
"""Up to this many new nodes cost less to name in each query than a new index would."""
_LOOK_EVERY = 2.0
_TURN = 1.0
"""Seconds that a peer leaves to each of the first few peers before it, in order of name."""
_MOST_TURNS = 10
_BYTES_A_SECOND = 200
"""A peer's part of the traffic, averaged over the pause that follows it."""
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5.0, 3600.0


async def keep_borders(host: JobHost, log: Log) -> None:
    """Start the job whenever this peer's index leaves out much of its shard, at a bounded rate."""
    endpoint, store = host.endpoint, store_of(host)
    content, failures = None, 0
    while True:
        await asyncio.sleep(_LOOK_EVERY)
        shard, index = host.shard(), store.index
        if content == (shard.digest, index.id, store.outvoted):
            continue
        if not await endpoint.compute(lambda: _needs_index(host)):
            content = shard.digest, index.id, store.outvoted
            continue
        peers = _present(host)
        if len(peers) < 2 or endpoint.name not in peers:
            continue
        await asyncio.sleep(_LOOK_EVERY + _TURN * min(peers.index(endpoint.name), _MOST_TURNS))
        # While peers are still joining, or another has started the job, it is better to wait.
        busy = any(worker.spec.kind == "borders" for worker in host.workers.values())
        if busy or store.index is not index or _present(host) != peers:
            continue
        try:
            learned = await learn_borders(endpoint)
        except NetworkError as error:
            log.info("could not learn the borders", reason=str(error))
            learned = Learned(False, 0)
        failures = 0 if learned.made else failures + 1
        if learned.made:
            log.info("learned the borders", shards=len(store.index.shards), bytes=learned.bytes)
        pause = _SHORTEST_PAUSE * 2.0 ** min(failures, 10) * endpoint.random.uniform(1, 2)
        await asyncio.sleep(
            max(min(pause, _LONGEST_PAUSE), learned.bytes / len(peers) / _BYTES_A_SECOND)
        )


def _present(host: JobHost) -> list[str]:
    return sorted(member.name for member in host.endpoint.members() if member.state == "alive")


def _needs_index(host: JobHost) -> bool:
    store, shard = store_of(host), host.shard()
    if store.outvoted:
        return len(mentions_of(shard)) > FEW_UNCOVERED
    return len(store.index.uncovered(shard)) > FEW_UNCOVERED and is_apart(shard)
