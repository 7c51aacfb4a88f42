"""What a peer remembers of the directory across a restart."""

import asyncio
from contextlib import suppress
from typing import Any, NoReturn

import msgspec

from p2pmatch.graph.store import Store, StoreError
from p2pmatch.network.directory import Health, Record
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.node import PeerNode

_PEERS, _OWED, _OWN = "peers", "owed", "own"
_MOST_DIALLED = 6
"""Remembered addresses that are tried at once, those that had left last. Gossip tries the rest."""
_PAUSE = 1.0
"""Seconds between writes, so that a burst of arrivals costs few."""


class KnownPeers:
    """Keeps the store's list of the peers that belong within about a second of the directory.

    After a restart the peer finds them without its seed. They come back as dead or left until heard
    from, and must then show the state folders that they had.
    """

    def __init__(self, node: PeerNode, store: Store) -> None:
        self._node, self._store = node, store

    def load(self) -> list[str]:
        """Put them in the directory, and return some addresses to join through."""
        node, memos, addresses = self._node, self._store.memos, []
        now = int(node.wall_time())
        known = list(memos.get(_PEERS, {}).items())
        node.random.shuffle(known)
        for name, (address, left) in sorted(known, key=lambda entry: entry[1][1]):
            since, owed = memos.get(_OWED, {}).get(name, (0, []))
            holdings = msgspec.convert(owed, Holdings)
            # At our own address, it may be this very peer under an earlier name.
            ours = not owed or any(run in self._store.history for run, _ in holdings.lost)
            if name != node.name and not (ours and address == node.address):
                health = Health.LEFT if left else Health.DEAD
                # Version 0 gives way to whatever anyone else knows.
                record = Record(
                    name, 0, health, 0, address, b"", holdings=holdings, since=since or now
                )
                node.directory.merge(record)
                addresses.append(address)
        if own := memos.get(_OWN):
            node.joining.ever_joined = own["joined"]
            node.holdings.follow(self._store.history)
            node.holdings.accept(map(tuple, own["accepted"]))
            lost = msgspec.convert(own["lost"], Holdings)
            node.holdings.consider(lost, lost.since)
        return addresses[:_MOST_DIALLED]

    async def keep_saving(self) -> NoReturn:
        saved = 0
        while True:
            saved = await self._node.directory.differs_from(saved)
            await self.save()
            await asyncio.sleep(_PAUSE)

    async def save(self) -> None:
        memos = self._memos()
        if changed := {
            key: memos[key] for key in memos if memos[key] != self._store.memos.get(key)
        }:
            # On a full disk the older list has to do.
            with suppress(StoreError):
                await self._node.compute(lambda: self._store.remember(changed))

    def _memos(self) -> dict[str, Any]:
        node, own = self._node, self._node.holdings
        others = [m for m in node.members() if m.name != node.name and m.belongs]
        memos = {
            _PEERS: {m.name: [m.address, m.state == "left"] for m in others},
            _OWED: {m.name: [m.since, m.holdings.as_owed()] for m in others},
            _OWN: {
                "joined": node.joining.ever_joined,
                "accepted": list(own.accepted.items()),
                "lost": Holdings(lost=own.current.lost, since=own.current.since),
            },
        }
        # As they would be read back, so that an unchanged one is not written again.
        return msgspec.json.decode(msgspec.json.encode(memos), type=dict[str, Any])
