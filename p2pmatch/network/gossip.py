"""Keeps a peer's directory in step with the others'.

News is passed to a few peers at once. Each round, one probe both checks that a peer is alive and
compares digests, and a difference starts a full comparison, which mends whatever news was missed.
Seeds and dead peers are tried for ever, so a partition heals however long it lasted.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from msgspec.structs import replace

from p2pmatch.errors import NetworkError
from p2pmatch.network.directory import Directory, Health, Record
from p2pmatch.network.endpoint import RefusedError, UnreachableError
from p2pmatch.network.identity import Identity
from p2pmatch.network.logs import Complaints, Log
from p2pmatch.network.operations import NEWS, PROBE, SYNC, DirectoryDiff, News, Stamps
from p2pmatch.network.overlay import Overlay
from p2pmatch.network.session_table import SessionTable
from p2pmatch.network.timing import LONGEST_HANDSHAKE
from p2pmatch.network.transport import RejectedError

ROUND = 1.0
"""Seconds between probes. A probe and its reply take about 100 bytes."""
SUSPECT_AFTER = 5.0
DEAD_AFTER = 8.0
"""Further seconds of silence. Both stretch on a slow link."""
_TRY_ABSENT_EVERY = 2
"""Rounds between tries of a dead or departed peer."""
_ABSENT_PATIENCE = 1.0
_NEWS_DELAY = 0.02
_MUCH_NEWS = 16
"""Past this many records it is cheaper to ask what a peer lacks, for it may have heard."""
_REPORTS = ("is alive", "is suspect", "is dead", "has left", "is forgotten")


class Gossip:
    """Passes on every change to the directory, with at most one probe open to each peer."""

    def __init__(
        self,
        sessions: SessionTable,
        directory: Directory,
        identity: Identity,
        spawn: Callable[[Coroutine[Any, Any, None]], object],
        log: Log,
    ) -> None:
        self._sessions, self._directory, self._identity = sessions, directory, identity
        self._spawn, self._log = spawn, log
        self._clock = asyncio.get_running_loop().time
        self._view: Overlay | None = None
        self._news: dict[str, str] = {}
        """For each record that is yet to be passed on, who told us."""
        self._has_news = asyncio.Event()
        self._untold: dict[str, dict[str, None]] = {}
        self._probing: set[str] = set()
        self._suspected: dict[str, float] = {}
        directory.watchers.append(self._changed)

    def start(self, seeds: Sequence[str]) -> None:
        self._spawn(self._keep_probing())
        self._spawn(self._spread_news())
        for seed in seeds:
            self._spawn(self._stay_joined(seed))

    async def leave(self) -> None:
        """Tell a few peers, and wait briefly for them to hear."""
        told = list(dict.fromkeys(self._overlay.told + self._overlay.companions))
        self._identity.leave()
        telling = [asyncio.create_task(self._push(peer, [self._sessions.name])) for peer in told]
        if telling:
            await asyncio.wait(telling, timeout=1.5 + 6 * self._sessions.usual_round_trip)
        for task in telling:
            task.cancel()

    @property
    def _overlay(self) -> Overlay:
        self._view = self._view or Overlay(self._directory)
        return self._view

    def _changed(self, old: Record | None, new: Record) -> None:
        self._news[new.name] = ""
        self._has_news.set()
        self._suspected.pop(new.name, None)
        if new.health == Health.SUSPECT:
            self._suspected[new.name] = self._clock()
        elif new.health == Health.ALIVE:
            self._sessions.link_log.clear(new.name)
        if not old or (old.health, old.address) != (new.health, new.address):
            self._view = None
            if new.name != self._sessions.name:
                self._log.info(f"peer {_REPORTS[new.health]}", peer=new.name, address=new.address)

    def _learn(self, records: Iterable[Record], source: str) -> None:
        for record in records:
            if record.name == self._sessions.name:
                self._identity.consider(record)
            elif self._directory.merge(self._soften(record)):
                self._news[record.name] = source

    def _soften(self, record: Record) -> Record:
        """The far side of a healed partition thinks our side dead; give those time to object."""
        known = self._directory.records.get(record.name)
        if record.health != Health.DEAD or not known or known.health > Health.SUSPECT:
            return record
        waited = self._clock() - self._suspected.get(record.name, self._clock())
        doubtful = waited < DEAD_AFTER / 2 + 8 * self._sessions.usual_round_trip
        return replace(record, health=Health.SUSPECT) if doubtful else record

    async def on_probe(self, digest: int) -> bool | None:
        return None if digest == self._directory.digest else True

    async def on_news(self, news: News) -> None:
        self._learn(news.records, news.source)

    async def on_sync(self, theirs: Stamps) -> DirectoryDiff:
        newer, wanted = self._directory.compare(theirs.stamps)
        # An asker must hear of another peer with its name, whichever record would win.
        if theirs.owner in wanted and theirs.owner in self._directory.records:
            newer.append(self._directory.records[theirs.owner])
        return DirectoryDiff(newer, wanted)

    async def on_forget(self, name: str) -> None:
        record = self._directory.records.get(name)
        if record is None or record.health == Health.FORGOTTEN:
            raise RefusedError(f"the network has no peer called {name!r}", "unknown")
        if name == self._sessions.name or (
            record.health < Health.DEAD and await self._answers(name)
        ):
            raise RefusedError(f"{name} is alive; stop it first", "alive")
        latest = self._directory.records[name]
        self._directory.merge(replace(latest, health=Health.FORGOTTEN, summary=b""))
        await asyncio.gather(*(self._push(peer, [name]) for peer in self._overlay.told))

    async def _answers(self, peer: str) -> bool:
        try:
            await self._sessions.ask(peer, PROBE, 0, SUSPECT_AFTER)
        except UnreachableError:
            return False
        return True

    async def _keep_probing(self) -> None:
        for number in count():
            pause = max(ROUND, 2 * self._sessions.usual_round_trip)
            await asyncio.sleep(pause * self._sessions.random.uniform(0.9, 1.1))
            overlay = self._overlay
            peers = list(overlay.watched)
            if number % 2 and len(peers) == 1:
                peers = [overlay.companions[number // 2 % len(overlay.companions)]]
            if number % _TRY_ABSENT_EVERY == 0:
                peers += self._absent(number // _TRY_ABSENT_EVERY)
            for peer in peers:
                if peer not in self._probing:
                    self._probing.add(peer)
                    self._spawn(self._probe(peer))
            if overlay.is_small:
                self._open_links(overlay.companions)

    def _open_links(self, peers: Iterable[str]) -> None:
        for peer in peers:
            # Of two peers only one dials, for a link serves both.
            ours = peer > self._sessions.name and peer not in self._sessions.by_name
            if ours and (contact := self._sessions.contact(peer)):
                contact.dial()

    def _absent(self, turn: int) -> list[str]:
        """One to try. A peer that left may come back with no seed, so it too gets a turn."""
        dead, left = self._directory.others(Health.DEAD), self._directory.others(Health.LEFT)
        absent = left if left and (not dead or turn % 4 == 0) else dead
        return [self._sessions.random.choice(absent)] if absent else []

    async def _probe(self, peer: str) -> None:
        record = self._directory.records[peer]
        present = record.health < Health.DEAD
        patience = (SUSPECT_AFTER, DEAD_AFTER)[record.health] if present else _ABSENT_PATIENCE
        try:
            await self._compare(peer, patience, relay=present)
        except UnreachableError:
            worse = replace(record, health=Health(record.health + 1))
            if present and self._directory.merge(worse):
                self._sessions.link_log.doubt(peer, worse.member().state)
        except RefusedError as error:
            self._log.warning("cannot gossip", peer=peer, reason=str(error))
        finally:
            self._probing.discard(peer)

    async def _compare(self, peer: str, patience: float, *, relay: bool = True) -> None:
        digest = self._directory.digest
        if not await self._sessions.ask(peer, PROBE, digest, patience, relay=relay):
            return
        with suppress(UnreachableError):
            ours = Stamps.of(self._directory)
            await self._settle(peer, await self._sessions.ask(peer, SYNC, ours, DEAD_AFTER))

    async def _settle(self, peer: str, difference: DirectoryDiff) -> None:
        alone = len(self._directory.records) == 1
        self._learn(difference.newer, peer)
        if alone:
            # A newcomer has learnt only what everyone else knows.
            self._news = {name: "" for name in self._news if name == self._sessions.name}
        await self._push(peer, difference.wanted)

    async def _push(self, peer: str, names: Iterable[str]) -> None:
        known = self._directory.records
        withheld = self._sessions.name if self._identity.contested else None
        if records := [known[name] for name in names if name in known and name != withheld]:
            with suppress(NetworkError):
                await self._sessions.ask(
                    peer, NEWS, News(self._sessions.name, records), SUSPECT_AFTER
                )

    async def _spread_news(self) -> None:
        while True:
            await self._has_news.wait()
            # A larger network has more news at a time, so it pays to gather it for longer.
            await asyncio.sleep(_NEWS_DELAY * (1 + len(self._directory.records) / 20))
            self._has_news.clear()
            news, self._news = self._news, {}
            for peer in self._overlay.told:
                if peer not in self._untold:
                    self._untold[peer] = {}
                    self._spawn(self._tell(peer))
                self._untold[peer] |= {name: None for name in news if news[name] != peer}

    async def _tell(self, peer: str) -> None:
        while names := self._untold[peer]:
            self._untold[peer] = {}
            if len(names) <= _MUCH_NEWS:
                await self._push(peer, names)
            else:
                with suppress(NetworkError):
                    await self._compare(peer, SUSPECT_AFTER)
        del self._untold[peer]

    async def _stay_joined(self, seed: str) -> None:
        """Join through a seed, and again whenever the peer that was there is gone."""
        name, complaints, pause = "", Complaints(self._log, "cannot join yet"), 0.1
        while name != self._sessions.name or self._identity.contested:
            record = self._directory.records.get(name)
            if record is None or record.health >= Health.DEAD:
                try:
                    name = await self._join_through(seed)
                    complaints.clear()
                except NetworkError as error:
                    # Twice, since a link that keeps breaking can pass for a wrong key.
                    if complaints.about(error, seed=seed) and isinstance(error, RejectedError):
                        self._identity.rejected(error)
            await asyncio.sleep(pause * self._sessions.random.uniform(0.8, 1.2))
            pause = min(1.3 * pause, 2 * ROUND)

    async def _join_through(self, seed: str) -> str:
        ours = Stamps.of(self._directory)
        name, difference = await self._sessions.ask_at(seed, SYNC, ours, LONGEST_HANDSHAKE)
        await self._settle(name, difference)
        return name
