"""Letting the entry peer originate a match for a passing command.

Where sites are apart, a search takes so little that a new originator's handshakes with every peer
would cost as much again. The entry peer's links are open already. It runs the ordinary originator,
and hands on the rows and edges of what it lists, from which the command prices each match again.

Any peer can do this, and nothing rests on it. If it falls silent, the command starts anew itself.
"""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from msgspec import convert

from p2pmatch.arrays import Keys, locate
from p2pmatch.errors import NetworkError
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.job import Control, Stats
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.explain import Explanation, Peers
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.messages import QueryDocument
from p2pmatch.jobs.match.model import Listeners, MatchOptions, MatchResult, Progress
from p2pmatch.network.endpoint import Endpoint, Meter, RefusedError, Tasks, UnreachableError
from p2pmatch.network.messages import Message, Operation
from p2pmatch.network.node import PassingNode
from p2pmatch.network.traces import asker
from p2pmatch.query.model import Query

Originate: TypeAlias = Callable[
    [Query, MatchOptions, Control, Listeners], Coroutine[Any, Any, MatchResult]
]

_MOST_LISTED = 1000
"""A longer list would cost more to send twice than the handshakes do."""
_FEWEST_PEERS = 3
_PROGRESS_EVERY = 2.0
_LAST_WORD = 3.0
"""Seconds, beyond some round trips, that the entry peer has to answer a stop."""
_GONE = "gone"


class _Begin(Message, frozen=True):
    id: int
    query: QueryDocument
    goal: Goal
    control: dict[str, Any]
    """The fields of `Control` that are set, but for `stop` and `on_wait`."""
    eager: bool
    every_list: bool
    roster: int
    """An entry peer that has restarted since it gave the directory may know of fewer peers."""


class _Explained(Message, frozen=True):
    evidence: list[tuple[Peers, Evidence]]
    matches: list[list[int]]
    """Each key as its place among the evidence's keys, or -1 for no node."""
    choices: bytes
    """The keys that are no nodes: those of each match's `Pattern.choices`."""


class _Update(Message, frozen=True):
    explained: list[_Explained]
    """Since the last update. Matches are numbered in the order in which they come here."""
    listed: list[int]
    result: MatchResult | None
    """The latest, without its matches or count."""
    count: str | None
    progress: Progress | None
    final: bool
    awaited: tuple[str, ...]


_BEGIN = Operation[_Begin, _Update]("delegate")
_NEXT = Operation[int, _Update]("delegated")
_STOP = Operation[int, None]("undelegate")


def should_delegate(endpoint: Endpoint, options: MatchOptions) -> bool:
    peers = [member for member in endpoint.members() if member.state == "alive"]
    apart = sum(bool(member.summary.get("apart")) for member in peers)
    plain = options.proves and not (options.divide or options.searchers)
    short = options.count or (options.k or _MOST_LISTED + 1) <= _MOST_LISTED
    passing = isinstance(endpoint, PassingNode)
    return passing and plain and short and apart >= max(_FEWEST_PEERS, 0.75 * len(peers))


class DelegatedMatch:
    """The command's half. `latest` is the best list that the entry peer has sent."""

    def __init__(
        self, endpoint: Endpoint, pattern: Pattern, control: Control, listeners: Listeners
    ) -> None:
        assert isinstance(endpoint, PassingNode)
        self._endpoint, self._entry, self._pattern = endpoint, endpoint.entry, pattern
        self._control, self._listeners = control, listeners
        self._id, self._meter = endpoint.random.getrandbits(32), Meter()
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        self._matches: list[Match] = []
        self.latest: MatchResult | None = None

    async def run(self, goal: Goal) -> MatchResult | None:
        """None if the entry peer did not see it through."""
        tasks, control = Tasks(), self._control
        following, stopping = tasks.start(self._follow(goal)), tasks.start(control.stop.wait())
        try:
            await asyncio.wait(
                [following, stopping], timeout=control.timeout, return_when="FIRST_COMPLETED"
            )
            if not following.done():
                tasks.start(self._send(_STOP, self._id))
                wait = _LAST_WORD + 10 * self._endpoint.round_trip(self._entry)
                await asyncio.wait([following], timeout=wait)
            return following.result() if following.done() else None
        finally:
            tasks.cancel()

    def control_left(self) -> Control:
        """For going on without the entry peer."""
        control = replace(self._control, usual_patience=self._control.silence_allowed())
        if control.timeout is None:
            return control
        if (left := control.timeout - (self._clock() - self._began)) > 0:
            return replace(control, timeout=left)
        over = replace(control, stop=asyncio.Event())
        over.stop.set()
        return over

    async def _follow(self, goal: Goal) -> MatchResult | None:
        fields = {
            k: v for k, v in vars(self._control).items() if v and k not in ("stop", "on_wait")
        }
        query, eager = self._pattern.to_json(), bool(self._listeners.on_result)
        try:
            begin = _Begin(
                self._id,
                query,
                goal,
                fields,
                eager,
                self._listeners.every_list,
                self._endpoint.roster,
            )
            update = await self._send(_BEGIN, begin)
            while not self._take(update):
                update = await self._send(_NEXT, self._id)
        except UnreachableError:
            return None
        except RefusedError as refusal:
            if refusal.code != _GONE:
                raise
            return None
        return self.latest

    async def _send(self, operation: Operation[Any, Any], request: object) -> Any:
        patience = self._control.silence_allowed()
        return await operation.send(
            self._endpoint, self._entry, request, patience=patience, meter=self._meter
        )

    def _take(self, update: _Update) -> bool:
        for each in update.explained:
            keys = np.append(_keys_in(each.evidence), np.uint64(0))[np.array(each.matches)]
            chosen = unpack_array(each.choices, np.uint64).reshape(len(keys), -1)
            keys[:, self._pattern.size : self._pattern.chosen] = chosen
            matches = Explanation(self._pattern, each.evidence).matches(keys)
            if None in matches:
                raise NetworkError(f"{self._entry} listed a match without its rows and edges")
            self._matches += filter(None, matches)
        seconds, meter = round(self._clock() - self._began, 6), self._meter
        if (now := update.progress) and self._listeners.on_progress:
            self._listeners.on_progress(
                replace(now, seconds=seconds, bytes=now.bytes + meter.bytes)
            )
        if update.awaited and self._control.on_wait:
            self._control.on_wait(update.awaited)
        if result := update.result:
            stats = Stats(
                seconds, result.stats.bytes + meter.bytes, result.stats.messages + meter.messages
            )
            self.latest = replace(
                result,
                outcome=replace(result.outcome, stats=stats),
                matches=tuple(self._matches[number] for number in update.listed),
                count=None if update.count is None else int(update.count),
            )
            if not update.final and self._listeners.on_result:
                self._listeners.on_result(self.latest)
        return update.final


@dataclass
class _Run:
    pattern: Pattern
    control: Control
    task: asyncio.Task[MatchResult] | None = None
    expiry: asyncio.TimerHandle | None = None
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    explained: list[_Explained] = field(default_factory=list)
    matches: list[Match] = field(default_factory=list)
    result: MatchResult | None = None
    progress: Progress | None = None
    awaited: tuple[str, ...] = ()

    def note_wait(self, peers: tuple[str, ...]) -> None:
        self.awaited = peers
        self.changed.set()

    def note_result(self, result: MatchResult) -> None:
        self.result = result
        self.changed.set()

    def note_progress(self, progress: Progress) -> None:
        self.progress = progress

    def note_evidence(
        self, matches: list[Match], keys: Keys, evidence: list[tuple[Peers, Evidence]]
    ) -> None:
        evidence = [each for each in evidence if each[1] != Evidence()]
        places = locate(_keys_in(evidence), keys.ravel()).reshape(keys.shape)
        choices = pack_array(keys[:, self.pattern.size : self.pattern.chosen], np.uint64)
        self.explained.append(_Explained(evidence, [*map(list, places)], choices))
        self.matches += matches

    def update(self, *, final: bool) -> _Update:
        result, numbers = self.result, {id(match): n for n, match in enumerate(self.matches)}
        update = _Update(
            self.explained,
            [numbers[id(match)] for match in result.matches] if result else [],
            result and replace(result, matches=(), count=None),
            None if result is None or result.count is None else str(result.count),
            None if final else self.progress,
            final,
            self.awaited,
        )
        self.explained, self.result, self.progress, self.awaited = [], None, None, ()
        return update


class DelegationService:
    """The entry peer's half. A run ends with its last update, or soon after nobody asks for one."""

    def __init__(self, endpoint: Endpoint, originate: Originate) -> None:
        self._endpoint, self._tasks, self._originate = endpoint, Tasks(), originate
        self.runs: dict[int, _Run] = {}
        _BEGIN.serve(endpoint, self._begin)
        _NEXT.serve(endpoint, self._next)
        _STOP.serve(endpoint, self._stop)

    def close(self) -> None:
        for number in list(self.runs):
            self._end(number)

    async def _begin(self, asked: _Begin) -> _Update:
        if asked.roster != self._endpoint.roster:
            raise RefusedError(f"{self._endpoint.name} now has another directory", _GONE)
        goal, pattern = asked.goal, Pattern.from_json(asked.query)
        run = _Run(pattern, convert(asked.control, Control))
        run.control.on_wait = run.note_wait
        per = None if pattern.per is None else pattern.query.nodes[pattern.per].name
        options = MatchOptions(
            goal.k, goal.distinct, goal.max_cost, goal.count, per=per, show=pattern.shown
        )
        listeners = Listeners(
            run.note_progress,
            run.note_result if asked.eager else None,
            run.note_evidence,
            asked.every_list,
        )
        self._end(asked.id)
        self.runs[asked.id] = run
        run.task = self._tasks.start(
            self._originate(pattern.query, options, run.control, listeners)
        )
        run.task.add_done_callback(lambda _: run.changed.set())
        return await self._next(asked.id)

    async def _next(self, number: int) -> _Update:
        run = self.runs.get(number)
        if run is None or run.task is None:
            raise RefusedError(f"{self._endpoint.name} no longer runs that query", _GONE)
        if run.expiry:
            run.expiry.cancel()
        # A slow link is not asked to carry progress more often than a search does.
        trip = self._endpoint.round_trip(asker.get())
        wait = _PROGRESS_EVERY + 4 * trip
        lease = wait + run.control.silence_allowed() + 20 * trip
        run.expiry = asyncio.get_running_loop().call_later(lease, self._end, number)
        with suppress(TimeoutError):
            async with asyncio.timeout(wait):
                await run.changed.wait()
        run.changed.clear()
        if run.task.done():
            self._end(number)
            if run.task.cancelled():
                raise RefusedError(f"{self._endpoint.name} no longer runs that query", _GONE)
            run.result = run.task.result()
        return run.update(final=run.task.done())

    async def _stop(self, number: int) -> None:
        if run := self.runs.get(number):
            run.control.stop.set()

    def _end(self, number: int) -> None:
        if (run := self.runs.pop(number, None)) and run.task and run.expiry:
            run.task.cancel()
            run.expiry.cancel()


def _keys_in(evidence: list[tuple[Peers, Evidence]]) -> Keys:
    ids = {row[1] for _, each in evidence for row in each.rows}
    for _, each in evidence:
        ids.update(name for edge in each.edges for name in edge[1:3])
        ids.update(name for edge in each.chosen for name in edge[1:3])
    return np.sort(keys_of(sorted(ids)))
