"""A graph in this process, offered as a network of one peer."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from p2pmatch.graph.shard import Shard
from p2pmatch.hosting import start_host
from p2pmatch.jobs.core.host import summarise
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.network.endpoint import Endpoint, SoloEndpoint

# A peer's limits protect it from other people's queries; here the memory is the user's own.
_OWN_LIMITS = JobLimits(jobs=1024, memory=16 << 30)


@asynccontextmanager
async def local_endpoint(shard: Shard, *, threaded: bool = False) -> AsyncIterator[Endpoint]:
    endpoint = SoloEndpoint(threaded=threaded)
    endpoint.publish(summarise(shard))
    host = start_host(endpoint, lambda: shard, _OWN_LIMITS)
    try:
        yield endpoint
    finally:
        host.close()
