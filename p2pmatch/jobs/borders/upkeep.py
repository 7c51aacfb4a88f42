"""When a peer sets about learning the borders."""

import asyncio

from p2pmatch.errors import NetworkError
from p2pmatch.jobs.borders.algorithm.mentions import mentions_of
from p2pmatch.jobs.borders.originator import learn_borders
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
_FIRST_PAUSE, _LONGEST_PAUSE = 30.0, 3600.0
"""Seconds after a job that made no index, unless another peer joins. It doubles each time."""


async def keep_borders(host: JobHost, log: Log) -> None:
    """Start the job whenever this peer's index leaves out much of its shard, at a bounded rate."""
    endpoint, store, clock = host.endpoint, store_of(host), asyncio.get_running_loop().time
    content, failures, not_before, jobs = None, 0, 0.0, 0
    tried: dict[str, object] = {}
    while True:
        await asyncio.sleep(_LOOK_EVERY)
        index = store.index
        if not tried:
            jobs = host.admitted["borders"]
        state = host.shard().digest, index.id, store.outvoted
        if state == content:
            continue
        peers = _present(host)
        if len(set(map(repr, peers.values()))) < 2 or endpoint.name not in peers:
            continue
        if clock() < not_before and peers.keys() <= tried.keys():
            continue
        if not await endpoint.compute(lambda: _needs_index(host)):
            content, failures, tried = state, 0, {}
            continue
        # While peers are still joining, or one before this may start the job, it is better to wait.
        await asyncio.sleep(_LOOK_EVERY + _TURN * min([*peers].index(endpoint.name), _MOST_TURNS))
        while any(worker.spec.kind == "borders" for worker in host.workers.values()):
            await asyncio.sleep(_LOOK_EVERY)
        if _present(host).keys() != peers.keys():
            continue
        if host.admitted["borders"] == jobs:
            await asyncio.sleep(await _learn(host, log) / len(peers) / _BYTES_A_SECOND)
        # Whoever ran the job, one that brought no index would most likely bring none again.
        failures, tried = (failures + 1, peers) if store.index is index else (0, {})
        jobs = host.admitted["borders"]
        pause = min(_FIRST_PAUSE * 2.0 ** min(failures, 10), _LONGEST_PAUSE)
        not_before = clock() + pause * endpoint.random.uniform(0.5, 1)


async def _learn(host: JobHost, log: Log) -> int:
    """Returns the bytes that it took."""
    try:
        learned = await learn_borders(host.endpoint)
    except NetworkError as error:
        log.info("could not learn the borders", reason=str(error))
        return 0
    if learned.made:
        shards = len(store_of(host).index.shards)
        log.info("learned the borders", shards=shards, bytes=learned.bytes)
    return learned.bytes


def _present(host: JobHost) -> dict[str, object]:
    """The digest of each peer that is alive, in order of name."""
    alive = (member for member in host.endpoint.members() if member.state == "alive")
    return dict(sorted((member.name, member.summary.get("digest")) for member in alive))


def _needs_index(host: JobHost) -> bool:
    store, shard = store_of(host), host.shard()
    if store.outvoted:
        return len(mentions_of(shard)) > FEW_UNCOVERED
    return len(store.index.uncovered(shard)) > FEW_UNCOVERED and is_apart(shard)
