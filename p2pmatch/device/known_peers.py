"""The peers that a peer knew, so that after a restart it finds them without its seed.

They come back as dead until heard from. So a peer that restarts alone reports them missing,
instead of calling an answer from its own data proven.
"""

import asyncio
from contextlib import suppress
from typing import NoReturn

from p2pmatch.graph.store import Store, StoreError
from p2pmatch.network.directory import Health, Record
from p2pmatch.network.node import PeerNode

_MEMO = "peers"
_MOST_DIALLED = 6
"""Remembered addresses that are tried at once, those that had left last. Gossip tries the rest."""
_PAUSE = 1.0
"""Seconds between writes, so that a burst of arrivals costs few."""


class KnownPeers:
    """Keeps the store's list of peers within about a second of the directory."""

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
