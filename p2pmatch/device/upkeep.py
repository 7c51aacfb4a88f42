"""What a peer with a state folder does beside answering queries."""

from collections.abc import Callable
from contextlib import suppress

from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.files import InboxFolder, follow_sources
from p2pmatch.device.following import Follower
from p2pmatch.device.known_peers import KnownPeers
from p2pmatch.device.settings import PeerSettings
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Sources, Store, StoreError
from p2pmatch.network.endpoint import Tasks
from p2pmatch.network.logs import Log
from p2pmatch.network.node import PeerNode

_NAME = "name"
_STOPPED = "a background task has stopped; restart this peer"


class Upkeep:
    def __init__(
        self,
        store: Store,
        settings: PeerSettings,
        log: Log,
        now: Callable[[], float] | None = None,
        warnings: dict[str, str] | None = None,
    ) -> None:
        """The last two are as for `BatchService`."""
        self._store, self._settings, self._log = store, settings, log
        self._now, self._warnings = now, warnings
        assert settings.state
        self.folder = settings.state
        self._tasks = Tasks(lambda error: log.error(_STOPPED, exc_info=error))

    def start(self, node: PeerNode, on_shard: Callable[[Shard], None]) -> list[str]:
        """Call before the node publishes. Returns the addresses of some peers that it knew."""
        settings, log = self._settings, self._log
        node.declare(
            fixed=settings.shard_is_fixed,
            transient=settings.transient,
            history=lambda: self._store.history,
        )
        service = BatchService(
            node,
            self._store,
            on_shard,
            log,
            read_only=settings.read_only,
            now=self._now,
            warnings=self._warnings,
        )
        self._known_peers = KnownPeers(node, self._store)
        duties = [service.keep_merging(), self._known_peers.keep_saving()]
        if settings.keep or settings.keep_size:
            duties.append(service.keep_expiring(settings.retention))
        if settings.follow:
            follower = Follower(service, settings.follow, settings.reading, settings.retention)
            duties.append(follower.follow())
        if settings.data:
            duties.append(follow_sources(service, Sources(settings.data, settings.reading)))
        if settings.inbox:
            duties.append(InboxFolder(service, settings.inbox, settings.reading).follow())
        for duty in duties:
            self._tasks.start(duty)
        return self._known_peers.load()

    def first_name(self, name: str) -> str:
        """The name that was first given here for this folder."""
        if _NAME not in self._store.memos:
            with suppress(StoreError):
                self._store.remember({_NAME: name})
        return str(self._store.memos.get(_NAME, name))

    async def stop(self) -> None:
        self._tasks.cancel()
        await self._known_peers.save()
