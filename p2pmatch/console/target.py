"""The graph that the console asks: a network, or data in this process."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from itertools import count

from p2pmatch.errors import NetworkError
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.node import PassingNode

_RETRY_AFTER = 2.0
_epochs = count(1)


@dataclass
class Target:
    name: str
    endpoint: Endpoint
    epoch: int = field(default_factory=lambda: next(_epochs))
    """Tells the page that results from another target no longer apply."""
    unreachable: str | None = None
    """Why no peer answers. The directory is then as it was last heard."""

    def size(self, peers: Collection[str]) -> tuple[int, int]:
        """The nodes and edges that these peers say they hold. Replicas count once."""
        summaries = (member.summary for member in self.endpoint.members() if member.name in peers)
        shards = {summary.get("digest"): summary for summary in summaries}.values()
        nodes, edges = (sum(shard.get(name, 0) for shard in shards) for name in ("nodes", "edges"))
        return nodes, edges


@asynccontextmanager
async def following(name: str, endpoint: Endpoint) -> AsyncIterator[Target]:
    """A target whose directory stays current."""
    target = Target(name, endpoint)
    follower = asyncio.create_task(_follow(target))
    try:
        yield target
    finally:
        follower.cancel()


async def _follow(target: Target) -> None:
    while isinstance(node := target.endpoint, PassingNode):
        if not target.unreachable:
            with suppress(NetworkError):
                await node.await_change()
                continue
        try:
            await node.refresh()
            target.unreachable = None
        except NetworkError as error:
            target.unreachable = str(error)
        await asyncio.sleep(_RETRY_AFTER)
