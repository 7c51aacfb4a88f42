"""Keeps a peer's directory in step with the others'.

News is passed to a few peers at once. Each round, one probe both checks that a peer is alive and
compares digests, and a difference starts a full exchange, which mends whatever news was missed.
Seeds and dead peers are tried for ever, so a partition heals however long it lasted.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.network.dialer import LONGEST_HANDSHAKE
from p2pmatch.network.directory import Directory, Health, Record
from p2pmatch.network.endpoint import RefusedError, UnreachableError
from p2pmatch.network.identity import Identity
from p2pmatch.network.logs import Log
from p2pmatch.network.overlay import Overlay
from p2pmatch.network.session_table import SessionTable
from p2pmatch.network.transport import RejectedError
from p2pmatch.network.wire import WireError

ROUND = 1.0
"""Seconds between probes. A probe and its reply take about 100 bytes."""
SUSPECT_AFTER = 5.0
DEAD_AFTER = 8.0
"""Further seconds of silence. Both stretch on a slow link."""
_KNOCK_EVERY = 2
"""Rounds between tries of a dead or departed peer."""
_KNOCK_PATIENCE = 1.0
_NEWS_DELAY = 0.02
_MUCH_NEWS = 16
"""Past this many records it is cheaper to ask what a peer lacks, for it may have heard."""
_REPORTS = ("is alive", "is suspect", "is dead", "has left", "is forgotten")


class Gossip:
    def __init__(
        self,
        board: SessionTable,
        directory: Directory,
        identity: Identity,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        log: Log,
    ) -> None:
        self._board, self._directory, self._identity = board, directory, identity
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
        board.services.handlers |= {
            "probe": self._on_probe,
            "news": self._on_news,
            "sync": self._on_sync,
            "forget": self._on_forget,
        }

    def start(self, seeds: Sequence[str]) -> None:
        self._spawn(self._go_round())
        self._spawn(self._spread_news())
        for seed in seeds:
            self._spawn(self._court(seed))

    async def leave(self) -> None:
        """Tell a few peers, and wait briefly for them to hear."""
        told = list(dict.fromkeys(self._overlay.told + self._overlay.companions))
        self._identity.leave()
        telling = [asyncio.create_task(self._push(peer, [self._board.name])) for peer in told]
        if telling:
            await asyncio.wait(telling, timeout=1.5 + 6 * self._board.usual_round_trip())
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
            self._board.link_log.clear(new.name)
        if not old or (old.health, old.address) != (new.health, new.address):
            self._view = None
            if new.name != self._board.name:
                self._log.info(f"peer {_REPORTS[new.health]}", peer=new.name, address=new.address)

    def _learn(self, records: Iterable[Any], source: str) -> None:
        for record in map(Record.read, records):
            if record.name == self._board.name:
                self._identity.consider(record)
            elif self._directory.merge(self._soften(record)):
                self._news[record.name] = source

    def _soften(self, record: Record) -> Record:
        """The far side of a healed partition thinks our side dead; give those time to object."""
        known = self._directory.records.get(record.name)
        if record.health != Health.DEAD or not known or known.health > Health.SUSPECT:
            return record
        waited = self._clock() - self._suspected.get(record.name, self._clock())
        doubtful = waited < DEAD_AFTER / 2 + 8 * self._board.usual_round_trip()
        return record._replace(health=Health.SUSPECT) if doubtful else record

    async def _on_probe(self, digest: int) -> bool | None:
        return None if digest == self._directory.digest else True

    async def _on_news(self, body: Any) -> None:
        source, records = body
        self._learn(records, str(source))

    async def _on_sync(self, body: Any) -> Any:
        asker, stamps = body
        newer, wanted = self._directory.compare({name: tuple(stamps[name]) for name in stamps})
        # An asker must hear of another peer with its name, whichever record would win.
        if asker in wanted and asker in self._directory.records:
            newer.append(self._directory.records[asker])
        return [newer, wanted]

    async def _on_forget(self, name: str) -> None:
        record = self._directory.records.get(name)
        if record is None or record.health == Health.FORGOTTEN:
            raise RefusedError(f"the network has no peer called {name!r}", "unknown")
        if name == self._board.name or (record.health < Health.DEAD and await self._answers(name)):
            raise RefusedError(f"{name} is alive; stop it first", "alive")
        latest = self._directory.records[name]
        self._directory.merge(latest._replace(health=Health.FORGOTTEN, summary=b""))
        await asyncio.gather(*(self._push(peer, [name]) for peer in self._overlay.told))

    async def _answers(self, peer: str) -> bool:
        try:
            await self._board.request(peer, "probe", 0, SUSPECT_AFTER)
        except UnreachableError:
            return False
        return True

    async def _go_round(self) -> None:
        for number in count():
            pause = max(ROUND, 2 * self._board.usual_round_trip())
            await asyncio.sleep(pause * self._board.random.uniform(0.9, 1.1))
            overlay = self._overlay
            peers = list(overlay.watched)
            if number % 2 and len(peers) == 1:
                peers = [overlay.companions[number // 2 % len(overlay.companions)]]
            if number % _KNOCK_EVERY == 0:
                peers += self._absent(number // _KNOCK_EVERY)
            for peer in peers:
                if peer not in self._probing:
                    self._probing.add(peer)
                    self._spawn(self._probe(peer))
            if overlay.is_small:
                self._open_links(overlay.companions)

    def _open_links(self, peers: Iterable[str]) -> None:
        for peer in peers:
            # Of two peers only one dials, for a link serves both.
            ours = peer > self._board.name and peer not in self._board.by_name
            if ours and (contact := self._board.contact(peer)):
                contact.dial()

    def _absent(self, turn: int) -> list[str]:
        """One to try. A peer that left may come back with no seed, so it too gets a turn."""
        dead, left = self._directory.others(Health.DEAD), self._directory.others(Health.LEFT)
        absent = left if left and (not dead or turn % 4 == 0) else dead
        return [self._board.random.choice(absent)] if absent else []

    async def _probe(self, peer: str) -> None:
        record = self._directory.records[peer]
        present = record.health < Health.DEAD
        patience = (SUSPECT_AFTER, DEAD_AFTER)[record.health] if present else _KNOCK_PATIENCE
        try:
            await self._compare(peer, patience, relay=present)
        except UnreachableError:
            worse = record._replace(health=record.health + 1)
            if present and self._directory.merge(worse):
                self._board.link_log.doubt(peer, worse.member().state)
        except (RefusedError, WireError) as error:
            self._log.warning("cannot gossip", peer=peer, reason=str(error))
        finally:
            self._probing.discard(peer)

    async def _compare(self, peer: str, patience: float, *, relay: bool = True) -> None:
        digest = self._directory.digest
        if not await self._board.request(peer, "probe", digest, patience, relay=relay):
            return
        body = [self._board.name, self._directory.stamps()]
        with suppress(UnreachableError):
            await self._settle(peer, await self._board.request(peer, "sync", body, DEAD_AFTER))

    async def _settle(self, peer: str, reply: Any) -> None:
        newer, wanted = read_sync(reply)
        alone = len(self._directory.records) == 1
        self._learn(newer, peer)
        if alone:
            # A newcomer has learnt only what everyone else knows.
            self._news = {name: "" for name in self._news if name == self._board.name}
        await self._push(peer, wanted)

    async def _push(self, peer: str, names: Iterable[str]) -> None:
        known = self._directory.records
        withheld = self._board.name if self._identity.contested else None
        if records := [known[name] for name in names if name in known and name != withheld]:
            with suppress(NetworkError):
                await self._board.request(peer, "news", [self._board.name, records], SUSPECT_AFTER)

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
                with suppress(NetworkError, WireError):
                    await self._compare(peer, SUSPECT_AFTER)
        del self._untold[peer]

    async def _court(self, seed: str) -> None:
        """Join through a seed, and again whenever the peer that was there is gone."""
        name, complaint, pause = "", "", 0.1
        while name != self._board.name or self._identity.contested:
            record = self._directory.records.get(name)
            if record is None or record.health >= Health.DEAD:
                try:
                    name, complaint = await self._greet(seed), ""
                except (NetworkError, WireError) as error:
                    # Twice, since a link that keeps breaking can pass for a wrong key.
                    if isinstance(error, RejectedError) and str(error) == complaint:
                        self._identity.rejected(error)
                    if str(error) != complaint:
                        complaint = str(error)
                        self._log.warning("cannot join yet", seed=seed, reason=complaint)
            await asyncio.sleep(pause * self._board.random.uniform(0.8, 1.2))
            pause = min(1.3 * pause, 2 * ROUND)

    async def _greet(self, seed: str) -> str:
        body = [self._board.name, self._directory.stamps()]
        name, reply = await self._board.request_at(seed, "sync", body, LONGEST_HANDSHAKE)
        await self._settle(name, reply)
        return name


def read_sync(reply: Any) -> tuple[list[Any], list[str]]:
    """The records that we lack, and the names of those that the other side lacks."""
    match reply:
        case [list(newer), list(wanted)] if all(type(name) is str for name in wanted):
            return newer, wanted
    raise WireError("a malformed directory")
