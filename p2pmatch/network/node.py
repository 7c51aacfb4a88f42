"""The two kinds of `Endpoint` on a network: a peer, and an originator that is only passing."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable, Coroutine, Mapping, Sequence
from random import Random
from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.network import bodies
from p2pmatch.network.directory import MAX_SUMMARY, Directory, Health, Record, check_name
from p2pmatch.network.endpoint import (
    Endpoint,
    Handler,
    Member,
    Meter,
    T,
    Tasks,
    UnreachableError,
    Unreached,
)
from p2pmatch.network.gossip import SUSPECT_AFTER, Gossip
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.identity import Identity
from p2pmatch.network.logs import Log
from p2pmatch.network.operations import (
    ACCEPT,
    AWAIT,
    DIFFERENCES,
    FORGET,
    NEWS,
    PROBE,
    SYNC,
    WHO,
    DirectoryDiff,
    Stamps,
)
from p2pmatch.network.session_table import SessionTable
from p2pmatch.network.traces import asker, billed
from p2pmatch.network.transport import RejectedError, Transport

JOIN_PATIENCE = 20.0
"""Long enough for a handshake over a VHF radio."""
_RETRY_FOR = 0.5
"""A link that fails at once is tried again for this long, in case it is only flaky."""
_HEAD_START = 1.0
"""Seconds that one peer has to send the directory before the next is asked too."""
_NEXT_SEED = 0.25
"""Seconds that an address has to answer before the next is dialled too, at a handshake's cost."""
_SHORT_CUT_PEERS = 16
_SHORT_CUT_TRIPS = 0.1, 1.0
"""A handshake takes five round trips, so until it ends an originator sends through its entry peer.
On quicker links that gains nothing, and slower ones, or more peers, would choke that peer."""


class Node(Endpoint):
    """Every request ends in a reply or a `NetworkError`, and no task outlives `close`."""

    def __init__(
        self, name: str, address: str, transport: Transport, random: Random, log: Log
    ) -> None:
        self.name, self.address, self.random = name, address, random
        self.directory = Directory(name)
        self.sessions = SessionTable(address, transport, self.directory, random, log)
        self.log = log
        self.tasks = Tasks(lambda error: log.error("a background task failed", exc_info=error))

    def members(self) -> list[Member]:
        return self.directory.members()

    @property
    def roster(self) -> int:
        return self.directory.roster

    async def reconcile(self, peer: str, patience: float, meter: Meter) -> Holdings:
        ours = Stamps.of(self.directory)
        records = await DIFFERENCES.send(self, peer, ours, patience=patience, meter=meter)
        self._learn(records, peer)
        return next((record.holdings for record in records if record.name == peer), Holdings())

    def _learn(self, records: list[Record], source: str) -> None:
        for record in records:
            self.directory.merge(record)

    def shortest_patience(self, peer: str) -> float:
        return 0.0 if peer == self.name else self.sessions.shortest_patience(peer)

    def refuses(self, peer: str) -> bool:
        return self.sessions.refuses(peer)

    def wall_time(self) -> float:
        return self.sessions.transport.wall_time()

    def serve(self, kind: str, handler: Handler) -> None:
        self.sessions.services.handlers[kind] = handler

    async def request(
        self, peer: str, kind: str, body: Any, *, patience: float, meter: Meter | None = None
    ) -> Any:
        if peer == self.name:
            asker.set(self.name)
            return await self.sessions.services.run(kind, body)
        if peer not in self.directory.records and peer not in self.sessions.by_name:
            await self._await_record(peer, patience)
        return await self.sessions.request(peer, kind, body, patience, meter, relay=True)

    def round_trip(self, peer: str) -> float:
        return 0.0 if peer == self.name else self.sessions.round_trip(peer)

    async def compute(self, work: Callable[[], T]) -> T:
        return await self.sessions.transport.compute(billed(work))

    @abstractmethod
    async def await_change(self) -> None:
        """Wait, without polling, until `members` may differ from when this last returned."""

    def close(self) -> None:
        self.tasks.cancel()
        self.sessions.close()

    async def _await_record(self, peer: str, patience: float) -> None:
        """A job may name a peer that gossip has yet to bring."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + patience
        while peer not in self.directory.records and clock() < deadline:
            await asyncio.sleep(0.1)


class PeerNode(Node):
    """Install the handlers, `declare` and `publish`, then `start`: it is alive from then on."""

    def __init__(
        self, name: str, address: str, transport: Transport, random: Random, log: Log
    ) -> None:
        super().__init__(check_name(name), address, transport, random, log)
        self.failure: asyncio.Future[NetworkError] = asyncio.get_running_loop().create_future()
        """Set if this peer cannot be part of the network: its name is taken, or its key wrong."""
        self._identity = Identity(self.sessions, self.directory, self.tasks.start, self._fail)
        self._gossip = Gossip(self.sessions, self.directory, self._identity, self.tasks.start, log)
        self.holdings, self.joining = self._identity.holdings, self._gossip.joining
        self._history: Callable[[], Mapping[int, int]] = dict
        self._noticed = self.directory.digest
        PROBE.serve(self, self._gossip.on_probe)
        NEWS.serve(self, self._gossip.on_news)
        SYNC.serve(self, self._gossip.on_sync)
        FORGET.serve(self, self._gossip.on_forget)
        DIFFERENCES.serve(self, self._gossip.on_differences)
        ACCEPT.serve(self, self._identity.on_accept)
        WHO.serve(self, self._identity.on_who)
        AWAIT.serve(self, self.directory.differs_from)

    def declare(
        self, *, fixed: bool, transient: bool, history: Callable[[], Mapping[int, int]] = dict
    ) -> None:
        """Say how this peer counts in a proof. `history` gives that of its state folder."""
        self._identity.declare(transient=transient, fixed=fixed)
        self._history = history

    def start(self, seeds: Sequence[str], remembered: Sequence[str] = ()) -> None:
        """`remembered` are more addresses to try, of peers that are in the directory already."""
        if self.name not in self.directory.records:
            self.publish({})
        self._gossip.start([seed for seed in seeds if seed != self.address], remembered)

    async def meet(self, address: str) -> str:
        """Compare directories with whoever listens there, and return its name."""
        return await self._gossip.join_through(address)

    def move_to(self, address: str) -> None:
        """Advertise another address from now on."""
        self.address = address
        self.sessions.move_to(address)
        self._identity.move_to(address)

    def unreached(self) -> list[Unreached]:
        return self.joining.unreached()

    def _learn(self, records: list[Record], source: str) -> None:
        self._gossip.learn(records, source)

    async def leave(self) -> None:
        """Tell the network that this peer stops on purpose, and close."""
        try:
            if not self.failure.done():
                await self._gossip.leave()
        finally:
            self.close()

    async def refresh(self) -> None:
        """Gossip keeps a peer's directory fresh."""

    async def await_change(self) -> None:
        self._noticed = await self.directory.differs_from(self._noticed)

    def publish(self, summary: Mapping[str, Any]) -> None:
        packed = bodies.pack(dict(summary))
        if len(packed) > MAX_SUMMARY:
            raise ValueError(f"a summary of {len(packed)} bytes is over {MAX_SUMMARY}")
        self._identity.publish(packed, self._history())

    def _fail(self, error: NetworkError) -> None:
        if not self.failure.done():
            self.failure.set_result(error)
            self.close()


class PassingNode(Node):
    """An originator. It only dials out, and no directory lists it."""

    def __init__(self, transport: Transport, random: Random, log: Log) -> None:
        super().__init__(f"~{random.getrandbits(40):010x}", "", transport, random, log)
        self.entry = ""
        """The peer that last gave us the directory."""
        self._seeds: Sequence[str] = ()
        self._noticed: dict[str, int] = {}
        """The digest of the entry's directory when we last heard of a change."""

    async def join(self, seeds: Sequence[str], patience: float = JOIN_PATIENCE) -> None:
        """Fetch the directory from whichever address answers first."""
        self._seeds = seeds
        await self._first_of([self._fetch_at(seed, patience) for seed in seeds], _NEXT_SEED)

    def dial_all(self) -> None:
        peers = self.directory.others(Health.ALIVE, Health.SUSPECT)
        quickest, slowest = _SHORT_CUT_TRIPS
        short_cut = (
            len(peers) <= _SHORT_CUT_PEERS and quickest < self.round_trip(self.entry) < slowest
        )
        for name in peers:
            contact = self.sessions.contact(name)
            if contact and not contact.linked:
                contact.dial()
                if short_cut and name != self.entry:
                    contact.session.route = (self.entry,)

    async def refresh(self) -> None:
        others = [name for name in self.directory.living() if name != self.entry]
        peers = [self.entry, *self.random.sample(others, min(len(others), 8))]
        fetches = [self._fetch_from(peer) for peer in peers]
        fetches += [self._fetch_at(seed, SUSPECT_AFTER) for seed in self._seeds]
        absent = self.directory.others(Health.SUSPECT, Health.DEAD, Health.LEFT)
        fetches += map(self._fetch_from, self.random.sample(absent, min(len(absent), 4)))
        await self._first_of(fetches, _HEAD_START + 3 * self.round_trip(self.entry))

    async def await_change(self) -> None:
        entry, known = self.entry, self._noticed.get(self.entry, self.directory.digest)
        self._noticed = {}
        digest = await AWAIT.send(self, entry, known, patience=JOIN_PATIENCE)
        await self.refresh()
        self._noticed = {entry: digest} if entry == self.entry else {}

    def publish(self, summary: Mapping[str, Any]) -> None:
        raise TypeError("an originator has no record in the directory")

    async def _fetch_at(self, address: str, patience: float) -> None:
        clock = asyncio.get_running_loop().time
        ours, retry_until = Stamps.of(self.directory), clock() + _RETRY_FOR
        while True:
            try:
                return await self._take(*await self.sessions.ask_at(address, SYNC, ours, patience))
            except UnreachableError as error:
                if isinstance(error, RejectedError) or clock() > retry_until:
                    raise
            await asyncio.sleep(_RETRY_FOR / 2)

    async def _fetch_from(self, peer: str) -> None:
        if await self.sessions.ask(peer, PROBE, self.directory.digest, SUSPECT_AFTER):
            ours = Stamps.of(self.directory)
            await self._take(peer, await self.sessions.ask(peer, SYNC, ours, SUSPECT_AFTER))

    async def _take(self, peer: str, difference: DirectoryDiff) -> None:
        if ahead := difference.wanted:
            # Versions start afresh when a whole network restarts, so ours may only seem newer.
            rest = {k: v for k, v in self.directory.stamps().items() if k not in ahead}
            difference = await self.sessions.ask(peer, SYNC, Stamps(self.name, rest), SUSPECT_AFTER)
        for record in difference.newer:
            self.directory.adopt(record)
        self.entry = peer

    @staticmethod
    async def _first_of(fetches: list[Coroutine[Any, Any, None]], head_start: float) -> None:
        """Start each when the one before has failed or had its head start, until one succeeds."""
        tasks: list[asyncio.Task[None]] = []
        try:
            while fetches or not all(task.done() for task in tasks):
                if fetches:
                    tasks.append(asyncio.create_task(fetches.pop(0)))
                running = [task for task in tasks if not task.done()]
                timeout = head_start if fetches else None
                await asyncio.wait(running, timeout=timeout, return_when="FIRST_COMPLETED")
                if None in [task.exception() for task in tasks if task.done()]:
                    return
        finally:
            for task in tasks:
                task.cancel()
            for fetch in fetches:
                fetch.close()
        errors = [task.exception() for task in tasks]
        rejected = any(isinstance(error, RejectedError) for error in errors)
        reasons = "; ".join(dict.fromkeys(map(str, errors)))
        raise (RejectedError if rejected else UnreachableError)(reasons)
