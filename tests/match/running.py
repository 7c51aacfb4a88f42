"""Runs a match in this process or over simulated peers."""

import asyncio

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.sim import run_on

TOP_TEN = MatchOptions()


def match_here(shard, query, options=TOP_TEN):
    async def main():
        async with local_endpoint(shard) as endpoint:
            return await find_matches(endpoint, query, options, Control())

    return asyncio.run(main())


def match_on_peers(shards, query, options=TOP_TEN, **network):
    return run_on(
        shards, lambda endpoint: find_matches(endpoint, query, options, Control()), **network
    )
