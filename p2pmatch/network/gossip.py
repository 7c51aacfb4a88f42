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
from p2pmatch.network.directory import MAX_NAME, Directory, Health, Record
from p2pmatch.network.endpoint import RefusedError, UnreachableError
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.identity import Identity
from p2pmatch.network.joining import Joining
from p2pmatch.network.logs import Complaints, Log
from p2pmatch.network.operations import ACCEPT, NEWS, PROBE, SYNC, DirectoryDiff, News, Stamps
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
        self.joining = Joining(directory, sessions.transport.wall_time)
        directory.watchers.append(self._changed)
        sessions.on_other_version = self._note_other_version

    def start(self, seeds: Sequence[str], remembered: Sequence[str]) -> None:
        self.joining.start(seeds)
        self._spawn(self._keep_probing())
        self._spawn(self._spread_news())
        for seed in dict.fromkeys([*seeds, *remembered]):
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
        if (
            new.name == self._sessions.name
            and new.holdings.lost
            and not (old and old.holdings.lost)
        ):
            advice = "restart with the right --state, or accept the loss with `p2pmatch forget`"
            self._log.warning("this name had data that this peer lacks", advice=advice)

    def _note_other_version(self, name: str, address: str, version: int) -> None:
        """Such a peer cannot enter itself in the directory, but its data counts all the same."""
        self.joining.speaks_another_version(address, version)
        records = self._directory.records
        name = name or next((r.name for r in records.values() if r.address == address), "")
        if (
            name == self._sessions.name
            or ":" not in address
            or not 0 < len(name.encode()) <= MAX_NAME
        ):
            return
        known = records.get(name)
        if known and known.belongs:
            if known.health >= Health.DEAD:
                self._directory.merge(replace(known, speaks=version))
        elif not known or known.health >= Health.DEAD:
            found = Record(name, known.version + 1 if known else 0, Health.DEAD, 0, address, b"")
            self._directory.merge(replace(found, since=self._now(), speaks=version))

    def _now(self) -> int:
        return int(self._sessions.transport.wall_time())

    def learn(self, records: Iterable[Record], source: str) -> None:
        for record in records:
            if record.name == self._sessions.name:
                self._identity.consider(record)
            elif self._directory.merge(self._soften(record)):
                # The source need not hear of it again, unless the merge added something.
                added = self._directory.records[record.name].holdings != record.holdings
                self._news[record.name] = "" if added else source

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
        self.learn(news.records, news.source)

    async def on_sync(self, theirs: Stamps) -> DirectoryDiff:
        newer, wanted = self._directory.compare(theirs.stamps)
        # An asker must hear of another peer with its name, whichever record would win.
        if theirs.owner in wanted and theirs.owner in self._directory.records:
            newer.append(self._directory.records[theirs.owner])
        return DirectoryDiff(newer, wanted)

    async def on_differences(self, theirs: Stamps) -> list[Record]:
        return [
            record
            for name, record in self._directory.records.items()
            if name == self._sessions.name or record.stamp != theirs.stamps.get(name)
        ]

    async def on_forget(self, name: str) -> bool:
        record = self._directory.records.get(name)
        if record is None or record.health == Health.FORGOTTEN:
            raise RefusedError(f"the network has no peer called {name!r}", "unknown")
        own = name == self._sessions.name
        alive = own or (record.health < Health.DEAD and await self._answers(name))
        record = self._directory.records[name]
        lost = list(record.holdings.lost)
        if not alive:
            given_up = Holdings(earlier=(*lost, *filter(None, [record.holdings.latest])))
            gone = replace(record, health=Health.FORGOTTEN, summary=b"", holdings=given_up)
            self._directory.merge(gone)
        elif not lost:
            raise RefusedError(f"{name} is alive; stop it first", "alive")
        elif own:
            await self._identity.on_accept(lost)
        else:
            self.learn([await self._sessions.ask(name, ACCEPT, lost, DEAD_AFTER)], name)
        await asyncio.gather(*(self._push(peer, [name]) for peer in self._overlay.told))
        return alive

    async def _answers(self, peer: str) -> bool:
        try:
            await self._sessions.ask(peer, PROBE, 0, SUSPECT_AFTER)
        except UnreachableError:
            return False
        return True

    async def _keep_probing(self) -> None:
        for number in count():
            pause = max(ROUND, 2 * self._sessions.usual_round_trip)
            self.joining.expect_round(1.1 * pause)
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
        since = record.since or self._now()
        try:
            await self._compare(peer, patience, relay=present)
        except UnreachableError:
            worse = replace(record, health=Health(min(record.health + 1, Health.DEAD)), since=since)
            if present and self._directory.merge(worse):
                self._sessions.link_log.doubt(peer, worse.member().state)
        except RefusedError as error:
            self._log.warning("cannot gossip", peer=peer, reason=str(error))
        finally:
            self._probing.discard(peer)

    async def _compare(self, peer: str, patience: float, *, relay: bool = True) -> None:
        digest, wakings = self._directory.digest, self.joining.wakings
        if not await self._sessions.ask(peer, PROBE, digest, patience, relay=relay):
            self.joining.compared(peer, wakings)
            return
        with suppress(UnreachableError):
            ours = Stamps.of(self._directory)
            difference = await self._sessions.ask(peer, SYNC, ours, DEAD_AFTER)
            self.joining.compared(peer, wakings)
            await self._settle(peer, difference)

    async def _settle(self, peer: str, difference: DirectoryDiff) -> None:
        alone = len(self._directory.records) == 1
        self.learn(difference.newer, peer)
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
            if record is None or record.health >= Health.DEAD or self.joining.awaits(seed):
                try:
                    name = await self.join_through(seed)
                    complaints.clear()
                except NetworkError as error:
                    # Twice, since a link that keeps breaking can pass for a wrong key.
                    again = complaints.about(error, seed=seed)
                    # A seed of another version is waited for: the fleet is being upgraded.
                    if again and isinstance(error, RejectedError) and not error.speaks:
                        self._identity.rejected(error)
            await asyncio.sleep(pause * self._sessions.random.uniform(0.8, 1.2))
            pause = min(1.3 * pause, 2 * ROUND)

    async def join_through(self, seed: str) -> str:
        ours, wakings = Stamps.of(self._directory), self.joining.wakings
        name, difference = await self._sessions.ask_at(seed, SYNC, ours, LONGEST_HANDSHAKE)
        self.joining.compared(name, wakings, seed)
        await self._settle(name, difference)
        return name
