"""What a peer with a state folder does beside answering queries."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.files import InboxFolder, follow_sources
from p2pmatch.device.settings import PeerSettings
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Sources, Store, StoreError
from p2pmatch.network.directory import Health, Record
from p2pmatch.network.endpoint import Tasks
from p2pmatch.network.logs import Log
from p2pmatch.network.node import PeerNode

_STOPPED = "a background task has stopped; restart this peer"
_MEMO = "peers"
_MOST_DIALLED = 6
"""Remembered addresses that are tried at once, those that had left last. Gossip tries the rest."""
_PAUSE = 1.0
"""Seconds between writes, so that a burst of arrivals costs few."""


class Upkeep:
    def __init__(self, store: Store, settings: PeerSettings, log: Log) -> None:
        self._store, self._settings, self._log = store, settings, log
        assert settings.state
        self.folder = settings.state
        self._tasks = Tasks(lambda error: log.error(_STOPPED, exc_info=error))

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
        for duty in duties:
            self._tasks.start(duty)
        return self._known_peers.load()

    async def stop(self) -> None:
        self._tasks.cancel()
        await self._known_peers.save()


class KnownPeers:
    """Keeps the store's list of peers within about a second of the directory.

    After a restart the peer finds them without its seed. They come back as dead until heard from,
    so one that restarts alone reports them missing, instead of calling its own answer proven.
    """

    def __init__(self, node: PeerNode, store: Store) -> None:
        self._node, self._store = node, store

    def load(self) -> list[str]:
        """Put them in the directory, and return some addresses to join through."""
        node, addresses = self._node, []
        known = list(self._store.memos.get(_MEMO, {}).items())
        node.random.shuffle(known)
        for name, (address, left) in sorted(known, key=lambda entry: entry[1][1]):
            if name != node.name and address != node.address:
                # Version 0 gives way to whatever anyone else knows.
                health = Health.LEFT if left else Health.DEAD
                node.directory.merge(Record(name, 0, health, 0, address, b""))
                addresses.append(address)
        return addresses[:_MOST_DIALLED]

    async def keep_saving(self) -> NoReturn:
        saved = 0
        while True:
            saved = await self._node.directory.differs_from(saved)
            await self.save()
            await asyncio.sleep(_PAUSE)

    async def save(self) -> None:
        others = (member for member in self._node.members() if member.name != self._node.name)
        known = {member.name: [member.address, member.state == "left"] for member in others}
        if known != self._store.memos.get(_MEMO, {}):
            # On a full disk the older list has to do.
            with suppress(StoreError):
                await self._node.compute(lambda: self._store.remember({_MEMO: known}))
