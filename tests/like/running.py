"""Runs `like` in this process or over simulated peers."""

import asyncio
from dataclasses import replace

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.like.originator import find_like
from p2pmatch.sim import run_on


def like_here(shard, options, on_progress=None):
    async def main():
        async with local_endpoint(shard) as endpoint:
            return await find_like(endpoint, options, Control(), on_progress)

    return asyncio.run(main())


def like_on_peers(shards, options, gather=False, **network):
    options = replace(options, gather=gather)
    return run_on(shards, lambda endpoint: find_like(endpoint, options, Control()), **network)


def answer(result):
    """What must not depend on where the data lies."""
    of_peers = "peers", "stats", "replaced"
    return {name: part for name, part in result.to_json().items() if name not in of_peers}
