"""The originator's half of every job: open it everywhere, say who is missing, close it."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeAlias, TypeVar

from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.core.client import ShardClient, ShardLostError
from p2pmatch.jobs.core.coverage import Absence, Coverage
from p2pmatch.jobs.core.laggards import Laggards
from p2pmatch.jobs.core.messages import (
    CLOSE,
    FULL,
    KEEP,
    RESERVE,
    JobKind,
    JobSpec,
    Opened,
    ReplicaSet,
    ViewId,
)
from p2pmatch.network.directory import check_name
from p2pmatch.network.endpoint import Endpoint, RefusedError, T, Tasks, UnreachableError
from p2pmatch.network.messages import Operation, Q, R, to_plain

Status: TypeAlias = Literal["proven", "complete", "peers-missing", "stopped"]
DEFAULT_PATIENCE = 15
LONGEST_PATIENCE = 30.0
_CHECK_BYTES = 4
_LOOK_FOR_REFUSAL = 0.25
Opening = TypeVar("Opening")


@dataclass
class Control:
    """How long a job may take, whom it must cover, and a way to end it with its best so far."""

    timeout: float | None = None
    patience: float | None = None
    """Seconds of silence after which a peer counts as missing."""
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    expect: tuple[str, ...] = ()
    """Peers that must be covered, whether or not the directory has them."""
    without: tuple[str, ...] = ()
    """Peers that are not asked, and so are missing."""
    age: float = 0.0
    """Search the shards without the batches of this many last seconds."""
    usual_patience: float | None = None
    """Where no `patience` was given, what an earlier part of the same work allowed."""
    on_wait: Callable[[tuple[str, ...]], None] | None = None
    """Hears whom a job is waiting for, once that has taken a while."""
    view: ViewId | None = None

    def __post_init__(self) -> None:
        for name in ("timeout", "patience"):
            seconds = getattr(self, name)
            if seconds is not None and not 0 < seconds < float("inf"):
                raise InputError(f"the {name} must be a number of seconds above 0")
        self.expect = tuple(map(check_name, self.expect))

    def silence_allowed(self) -> float:
        if chosen := self.patience or self.usual_patience:
            return chosen
        # Half the time is left for finishing without the silent peer.
        return DEFAULT_PATIENCE if self.timeout is None else min(self.timeout / 2, LONGEST_PATIENCE)


@dataclass(frozen=True)
class Peers:
    answered: tuple[str, ...]
    missing: tuple[str, ...]
    """A peer that answered is here too if data that it once had is lost."""


@dataclass(frozen=True)
class Stats:
    seconds: float
    bytes: int
    messages: int


@dataclass(frozen=True)
class Outcome:
    status: Status
    peers: Peers
    stats: Stats
    absences: tuple[Absence, ...] = ()
    """One for each of `peers.missing`."""
    replaced: tuple[str, ...] = ()
    """Silent peers for which a replica stood in."""
    warnings: tuple[str, ...] = ()
    """What peers say of their data, such as that it lags behind a file."""

    def to_json(self) -> dict[str, Any]:
        peers = {"answered": list(self.peers.answered), "missing": list(self.peers.missing)}
        document = {"status": self.status, "peers": peers, "stats": dict(vars(self.stats))}
        more: dict[str, Any] = {
            "absences": [a.to_json() for a in self.absences],
            "replaced": list(self.replaced),
        }
        more["warnings"] = list(self.warnings)
        return document | {key: value for key, value in more.items() if value}


@dataclass(frozen=True)
class JobResult:
    outcome: Outcome

    @property
    def status(self) -> Status:
        """For a match: `proven`, `peers-missing` or `stopped`."""
        return self.outcome.status

    @property
    def peers(self) -> Peers:
        return self.outcome.peers

    @property
    def stats(self) -> Stats:
        return self.outcome.stats


async def gather(awaitables: Iterable[Awaitable[T]]) -> list[T]:
    """Await all at once. The first failure is raised as it is, and cancels the others."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in awaitables]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


class Job(ShardClient, Generic[Opening]):
    """A job that is open on the network. An `Originator` runs it.

    The peers and their shards are fixed when it opens. From then on shards are only lost, and
    `outcome` names every peer whose data the result leaves out.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        kind: JobKind[Q, Opening],
        arguments: Q,
        control: Control,
        *,
        observed: bool = False,
    ) -> None:
        number, patience = endpoint.random.getrandbits(32), control.silence_allowed()
        spec = JobSpec(
            number, kind.name, to_plain(arguments), patience, observed, control.age, control.view
        )
        super().__init__(endpoint, spec, [])
        self.control, self._read_opening = control, kind.read_reply
        self.openings: list[Opening] = []
        """Each shard's `Worker.opening`."""
        self.lost: set[int] = set()
        self.stopped = False
        self._clock = asyncio.get_running_loop().time
        self._started = self._clock()
        self._ended: float | None = None
        self._coverage = Coverage(int(endpoint.wall_time()), control.expect)
        self._opened = self._coverage.opened
        self._asked: set[str] = set()
        self._roster = 0
        self._laggards = Laggards(endpoint)
        self.preview: Callable[[Control], Awaitable[None]] | None = None
        """Run under a control that leaves out the laggards, if some are slow to open."""
        self._reconciling: dict[int, asyncio.Event] = {}
        self._reserved: set[str] = set()
        self._background = Tasks()

    @property
    def live(self) -> list[int]:
        return [shard for shard in range(len(self.shards)) if shard not in self.lost]

    @property
    def seconds(self) -> float:
        return (self._ended or self._clock()) - self._started

    async def __aenter__(self) -> "Job[Opening]":
        self._background.start(self._keep_open())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._ended = self._clock()
        self._background.cancel()
        # A courtesy, so not worth a long wait: the lease frees whatever this misses.
        peers = sorted(self._asked - self.silent - self._coverage.failures.keys())
        await self.briefly(peers, (self._tell(peer, CLOSE) for peer in peers))

    async def briefly(self, peers: Iterable[str], requests: Iterable[Awaitable[None]]) -> None:
        """Await requests to these peers for only as long as a prompt reply would take."""
        wait = 0.3 + 2 * max(map(self.endpoint.round_trip, peers), default=0)
        with suppress(TimeoutError):
            async with asyncio.timeout(wait):
                await gather(requests)

    async def run(self, work: Callable[[], Awaitable[None]]) -> None:
        """Open the job and do `work` until it ends, time runs out or the user stops it.

        When `work` raises `ShardLostError` it starts again on the shards that are left.
        """
        self._read_members()
        if self.control.stop.is_set():
            self.stopped = True
            return
        self.endpoint.dial_all()
        if on_wait := self.control.on_wait:
            self._background.start(self._laggards.keep_telling(on_wait))
        if self.preview:
            self._background.start(self._laggards.keep_previewing(self._run_preview))
        working = asyncio.create_task(self._open_and(work))
        stopping = asyncio.create_task(self.control.stop.wait())
        try:
            await asyncio.wait(
                [working, stopping], timeout=self.control.timeout, return_when="FIRST_COMPLETED"
            )
            self.stopped = not working.done()
        finally:
            stopping.cancel()
            working.cancel()
            await asyncio.wait([working])
        if not self.stopped:
            working.result()

    async def ask_all(self, operation: Operation[Q, R], request: Q) -> list[R]:
        """The reply of each live shard."""
        return await gather(self.ask(shard, operation, request) for shard in self.live)

    def outcome(self, finished: Status) -> Outcome:
        """`finished` is the status if the job ran to its end with nobody missing."""
        lost = {peer for shard in self.lost for peer in self.shards[shard].peers}
        covered = {opened.digest for peer, opened in self._opened.items() if peer not in lost}
        answered = [p for p in sorted(self._opened) if p not in lost and p not in self.silent]
        absences = tuple(self._coverage.absences(answered, covered))
        missing = tuple(absence.name for absence in absences)
        replaced = tuple(sorted({*self._coverage.replaced(covered)} - {*answered, *missing}))
        status = "stopped" if self.stopped else "peers-missing" if missing else finished
        stats = Stats(round(self.seconds, 6), self.meter.bytes, self.meter.messages)
        warnings = tuple(f"{p}: {text}" for p in answered for text in self._opened[p].warnings)
        return Outcome(status, Peers(tuple(answered), missing), stats, absences, replaced, warnings)

    async def _run_preview(self, without: tuple[str, ...]) -> None:
        assert self.preview
        control = replace(self.control, timeout=None, usual_patience=self.spec.patience)
        await self.preview(replace(control, stop=asyncio.Event(), without=without, on_wait=None))

    def _read_members(self) -> None:
        self._coverage.members = {member.name: member for member in self.endpoint.members()}
        self._roster = self.endpoint.roster

    async def _open_and(self, work: Callable[[], Awaitable[None]]) -> None:
        await self._open_in_turn()
        while self.live:
            try:
                return await work()
            except ShardLostError as loss:
                self.lost.add(loss.shard)
        return None

    async def _open_in_turn(self) -> None:
        """See `slots` for why this order cannot deadlock."""
        while True:
            try:
                return await self._open()
            except RefusedError as refusal:
                if refusal.code != FULL:
                    raise
            peers = sorted(self._asked)
            self._opened.clear()
            self._reserved.clear()
            await self.briefly(peers, (self._tell(peer, CLOSE) for peer in peers))
            for peer in peers:
                with suppress(UnreachableError):
                    await self.send(peer, RESERVE, self.spec)
                    self._reserved.add(peer)
            self._asked.clear()

    async def _open(self) -> None:
        await self._open_the_rest()
        replicas: defaultdict[bytes, list[str]] = defaultdict(list)
        for peer in sorted(self._opened):
            replicas[self._opened[peer].digest].append(peer)
        self.shards = [
            ReplicaSet(digest[:_CHECK_BYTES], tuple(peers)) for digest, peers in replicas.items()
        ]
        self.openings = [
            self._read_opening(self._opened[peers[0]].opening) for peers in replicas.values()
        ]

    async def _open_the_rest(self) -> None:
        members, passed = self._coverage.members, {*self._asked, *self.control.without}
        peers = [p for p in members if members[p].state in ("alive", "suspect") and p not in passed]
        self._asked.update(peers)
        await gather(map(self._open_one, peers))

    async def _open_one(self, peer: str) -> None:
        self._laggards.asked(peer)
        try:
            opened = await self._open_unless_refused(peer)
            if differs := opened.roster != self._roster:
                await self._reconcile(peer, opened.roster)
        except UnreachableError as error:
            self._coverage.failures[peer] = error
            self._laggards.ended(peer, opened=False)
            return
        self._opened[peer] = opened
        self._laggards.ended(peer, opened=True)
        if differs:
            self._read_members()
            await self._open_the_rest()

    async def _open_unless_refused(self, peer: str) -> Opened:
        """A peer that is restarted at once is back before every route has been tried."""
        if self.control.patience or peer == self.endpoint.name:
            return await self.open_on(peer)
        opening = asyncio.create_task(self.open_on(peer))
        try:
            while not (await asyncio.wait([opening], timeout=_LOOK_FOR_REFUSAL))[0]:
                if self.endpoint.refuses(peer):
                    raise UnreachableError(f"the port of {peer} refuses", refused=True)
            return opening.result()
        finally:
            opening.cancel()

    async def _reconcile(self, peer: str, roster: int) -> None:
        """Learn what a peer knows that we may not, so that one stale directory hides nobody."""
        # When ours is the stale one, the first answer serves for all that agree with it.
        if first := self._reconciling.get(roster):
            await first.wait()
        done = self._reconciling.setdefault(roster, asyncio.Event())
        try:
            if roster != self.endpoint.roster:
                own = await self.endpoint.reconcile(peer, self.spec.patience, self.meter)
                self._coverage.holdings[peer] = own
        finally:
            done.set()

    async def _keep_open(self) -> None:
        while True:
            await asyncio.sleep(self.spec.lease / 3)
            for peer in sorted((self._opened.keys() | self._reserved) - self.silent):
                self._background.start(self._tell(peer, KEEP))

    async def _tell(self, peer: str, operation: Operation[int, None]) -> None:
        with suppress(NetworkError):
            await self.send(peer, operation, self.spec.id)
