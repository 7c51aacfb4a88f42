"""What a peer with a state folder does beside answering queries."""

import asyncio
from collections.abc import Callable

from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.files import InboxFolder, follow_sources
from p2pmatch.device.known_peers import KnownPeers
from p2pmatch.device.settings import PeerSettings
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Sources, Store
from p2pmatch.network.logs import Log
from p2pmatch.network.node import PeerNode


class Upkeep:
    def __init__(self, store: Store, settings: PeerSettings, log: Log) -> None:
        self._store, self._settings, self._log = store, settings, log
        self._tasks: list[asyncio.Task[None]] = []

    def start(self, node: PeerNode, on_shard: Callable[[Shard], None]) -> list[str]:
        """Call before the node starts. Returns the addresses of some peers that it knew."""
        settings, log = self._settings, self._log
        service = BatchService(node, self._store, on_shard, log, read_only=settings.read_only)
        self._known_peers = KnownPeers(node, self._store)
        duties = [service.keep_merging(), self._known_peers.keep_saving()]
        if settings.keep:
            duties.append(service.keep_expiring(settings.keep))
        if settings.data:
            duties.append(follow_sources(service, Sources(settings.data, settings.reading)))
        if settings.inbox:
            duties.append(InboxFolder(service, settings.inbox, settings.reading).follow())
        self._tasks = [asyncio.create_task(duty) for duty in duties]
        for task in self._tasks:
            task.add_done_callback(self._report)
        return self._known_peers.load()

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await self._known_peers.save()

    def _report(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self._log.error(
                "a background task has stopped; restart this peer", exc_info=task.exception()
            )
