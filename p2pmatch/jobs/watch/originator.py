"""Looks when a look is due, and yields the matches that are new or have ceased."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

from p2pmatch.arrays import Keys
from p2pmatch.errors import InputError, NetworkError, P2PMatchError
from p2pmatch.graph.store.disk import StoreError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.find import find_matches, originate, pattern_of
from p2pmatch.jobs.match.model import Listeners, MatchOptions, MatchResult
from p2pmatch.jobs.watch.messages import LEASE, StandingQuery
from p2pmatch.jobs.watch.rounds import Difference, Rounds
from p2pmatch.jobs.watch.seen import Seen, with_edge_keys
from p2pmatch.network.node import Node
from p2pmatch.query.document import query_to_json
from p2pmatch.query.expressions import Condition, Expression, Operation
from p2pmatch.query.model import Query
from p2pmatch.wording import counted

WatchDistinct: TypeAlias = Literal["sets", "mappings", "edges"]
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
"""Seconds before trying again after a failure. Each failure in a row doubles it."""
_LONGEST_RECONNECT = 5.0
"""A try at reaching the network is far cheaper than a search."""


@dataclass(frozen=True)
class WatchOptions:
    max_cost: float
    distinct: WatchDistinct = "sets"
    """Whether a match is new when its set of nodes is, its assignment, or its choice of edges."""
    max_missing: int | None = None
    new_only: bool = False
    """Leave out the matches that exist at the start, on peers that are missing then too."""
    patience: float | None = None
    expect: tuple[str, ...] = ()
    ceased: bool = False
    """Also report the matches that stop holding. One that returns is then new again."""
    resume: Path | None = None
    """The file that keeps what has been reported."""
    exact: bool = False
    per: str | None = None
    """A query node: a match is new only if the data node in its place is."""
    show: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.max_cost is None or self.distinct not in get_args(WatchDistinct):
            raise InputError(
                "a watch needs a max_cost, and distinct must be sets, mappings or edges"
            )
        self.for_search()
        Control(expect=self.expect)

    def for_search(self) -> MatchOptions:
        return MatchOptions(
            None,
            self.distinct,
            self.max_cost,
            max_missing=self.max_missing,
            exact=self.exact,
            per=self.per,
            show=self.show,
        )


@dataclass(frozen=True)
class Sighting:
    """A match that a watch had not seen before, and the outcome of the search that found it."""

    match: Match
    outcome: Outcome
    ceased: bool = False
    """The match no longer holds. It then has its nodes and former cost, and no details."""

    def to_json(self) -> dict[str, Any]:
        return self.match.to_json() | self.outcome.to_json() | {"ceased": self.ceased}


async def watch_matches(
    node: Node, query: Query, options: WatchOptions, on_notice: Callable[[str], None] | None = None
) -> AsyncGenerator[Sighting, None]:
    """Each match once, for ever. `on_notice` hears of warnings, outages and recoveries."""
    if query.is_cypher:
        raise InputError("a watch reports matches, not rows; leave out RETURN")
    watch = WatchOriginator(node, query, options, on_notice or (lambda _: None))
    with closing(watch.seen):
        try:
            while True:
                for sighting in await watch.next_sightings():
                    # Noted once it was handed over, so that a crash repeats it and never loses it.
                    yield sighting
                    watch.seen.note(sighting.match, ceased=sighting.ceased)
        finally:
            await watch.rounds.end()


def _rests_on_absence(match: Match, query: Query) -> bool:
    """Whether one more edge or value, on a peer that was not searched, could rule the match out."""
    matched = [match.nodes[node.name] is not None for node in query.nodes]
    return (
        any(link.absent and matched[link.source] and matched[link.target] for link in query.links)
        or any(node.forbidden for node in compress(query.nodes, matched))
        or any(_wants_no_value(condition.test) for condition in query.conditions)
    )


def _wants_no_value(test: Expression, *, negated: bool = False) -> bool:
    if not isinstance(test, Operation):
        return False
    if test.operator == "IS NULL":
        read = Condition(test).variables
        return not negated and any(each.part == "node" for each in read)
    negated ^= test.operator == "NOT"
    return any(_wants_no_value(operand, negated=negated) for operand in test.operands)


class WatchOriginator:
    """Data counts as searched only if its peer answered a search that began after it came."""

    def __init__(
        self, node: Node, query: Query, options: WatchOptions, notify: Callable[[str], None]
    ) -> None:
        self._node, self._query, self._options, self._notify = node, query, options, notify
        self._searched: dict[str, Any] | None = None
        """The digests of the peers that the last search covered."""
        self._standing: dict[str, object] = {}
        """Who belonged at the last search, and what each had lost."""
        asked = options.for_search()
        pattern, goal = pattern_of(asked.applied_to(query), asked), asked.goal
        self._pattern = pattern
        patience = Control(patience=options.patience).silence_allowed()
        standing = StandingQuery(pattern.to_json(), goal, options.ceased, patience)
        self.rounds = Rounds(node, pattern, standing)
        self.seen = Seen(pattern, goal.distinct)
        if options.resume:
            question = query_to_json(pattern.query), float(options.max_cost), options.distinct
            self.seen.keep_in(
                options.resume, question if asked.per is None else (*question, asked.per)
            )
        self._starting = not self.seen.resumed
        self._held: set[bytes] = set()
        """The matches that a missing peer could rule out."""
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        self._first_peers: set[str] | None = None
        """With `new_only`: the peers that there were at the start, if that is known."""
        self._unheard: set[str] | None = None
        """With `new_only`: the peers whose old matches have yet to be seen."""
        self._pause = 0.0
        self._state = ""
        self._reasons: list[str] = []
        self._warned: set[str] = set()

    async def next_sightings(self) -> list[Sighting]:
        while True:
            await self._await_news()
            try:
                return await self._look()
            except (InputError, StoreError):
                raise
            except P2PMatchError as error:
                self._searched = None
                self._back_off()
                self._report(f"cannot search, and will try again: {error}")

    async def _await_news(self) -> None:
        """Returns when a search is due. After a failure, only news cuts the pause short."""
        before = self._present()
        if self._pause:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._pause):
                    while self._present() == before:
                        await self._await_change()
            # The pause may have been too short to find out that our entry is gone.
            with suppress(NetworkError):
                await self._node.refresh()
        # A round also renews the peers' leases.
        with suppress(TimeoutError):
            async with asyncio.timeout(LEASE / 3):
                while not self._is_due():
                    await self._await_change()

    async def _await_change(self) -> None:
        pause, state = _FIRST_PAUSE, self._state
        try:
            return await self._node.await_change()
        except NetworkError as error:
            self._report(f"lost the network, and will keep trying: {error}")
        while True:
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RECONNECT)
            with suppress(NetworkError):
                await self._node.refresh()
                return self._report(state)

    def _present(self) -> dict[str, Any]:
        members = self._node.members()
        # With the count of changes, since a shard may return to a digest after a round saw another.
        present = (m for m in members if m.state in ("alive", "suspect"))
        return {m.name: (m.summary.get("digest"), m.holdings.latest) for m in present}

    def _is_due(self) -> bool:
        if self._searched is None:
            return True
        # Data that is given up for good can make a match, by way of an absent link.
        present, standing = self._present(), self._read_standing()
        gone = not self._searched.keys() <= present.keys() | standing.keys()
        return gone or standing != self._standing or self._has_unsearched(present)

    def _read_standing(self) -> dict[str, object]:
        return {m.name: m.holdings.lost for m in self._node.members() if m.belongs}

    def _has_unsearched(self, digests: dict[str, Any]) -> bool:
        return not digests.items() <= (self._searched or {}).items()

    async def _look(self) -> list[Sighting]:
        digests, standing = self._present(), self._read_standing()
        await self.rounds.begin(digests)
        difference = None
        if standing == self._standing:
            with suppress(NetworkError):  # The whole search finds out who is to blame.
                difference = await self.rounds.difference(self.seen.lacks)
        self._standing = standing
        if difference:
            outcome, (ceased, new) = difference.outcome, self._news_in(difference)
        else:
            result = await self._find()
            outcome, (ceased, new) = result.outcome, await self._news_in_whole(result)
            self._warn(result.warnings)
            self.rounds.searched_whole(outcome)
        self._note_searched(digests, outcome)
        self._tell_coverage(outcome)
        return [Sighting(m, outcome, ceased=True) for m in ceased] + [
            Sighting(m, outcome) for m in new
        ]

    def _news_in(self, difference: Difference) -> tuple[list[Match], list[Match]]:
        """The matches that ceased, and the new ones."""
        missing, ceased = bool(difference.outcome.peers.missing), []
        if self._options.ceased and not missing:
            found = self.seen.identities(difference.found)
            ceased = self.seen.other_than(found, through=difference.doubted)
        return ceased, self._new_among(difference.matches, missing=missing)

    async def _news_in_whole(self, result: MatchResult) -> tuple[list[Match], list[Match]]:
        absences, missing = result.outcome.absences, set(result.peers.missing)
        if self._starting and self._options.new_only:
            self._unheard = missing
            if all(absence.reason not in ("unreached", "unknown") for absence in absences):
                self._first_peers = {member.name for member in self._node.members()}
            self._pass_over(result, missing)
        elif self._unheard and self._unheard - missing:
            await self._pass_over_old_matches(self._unheard, missing)
        if self._starting:
            self.seen.save()
        self._starting, self._held, ceased = False, set(), []
        # A missing peer may hold what keeps a match true.
        if self._options.ceased and not missing:
            ceased = self.seen.other_than(map(self.seen.identity, result.matches))
        return ceased, self._new_among(result.matches, missing=bool(missing))

    def _new_among(self, matches: Iterable[Match], *, missing: bool) -> list[Match]:
        """Those that a missing peer could rule out stay unseen."""
        new = {key: m for m in matches if (key := self.seen.identity(m)) not in self.seen}
        held = {key for key in new if missing and _rests_on_absence(new[key], self._query)}
        self._held |= held
        return [match for key, match in new.items() if key not in held]

    def _pass_over(self, result: MatchResult, missing: set[str]) -> None:
        for match in self._new_among(result.matches, missing=bool(missing)):
            self.seen.note(match)

    async def _pass_over_old_matches(self, unheard: set[str], missing: set[str]) -> None:
        """A peer that was missing at the start is back: search the data as it was then."""
        names, first = {member.name for member in self._node.members()}, self._first_peers
        newcomers = set() if first is None else names - first
        result = await self._find(without=tuple(newcomers), age=self._clock() - self._began)
        absent = set(result.peers.missing) - newcomers
        if fallen := absent - missing:
            raise NetworkError(f"no answer from {', '.join(sorted(fallen))}")
        self._pass_over(result, absent)
        self._unheard = absent

    async def _find(self, without: tuple[str, ...] = (), age: float = 0.0) -> MatchResult:
        options, view = self._options, self.rounds.view
        control = Control(
            None, options.patience, expect=options.expect, without=without, age=age, view=view
        )
        if not self._pattern.every_edge:
            return await find_matches(self._node, self._query, options.for_search(), control)
        # Only the search's own keys tell apart two edges that differ in a cell too long to travel.
        keyed: dict[int, tuple[Match, Keys]] = {}

        def note(matches: list[Match], keys: Keys, _: object) -> None:
            keyed.update(zip(map(id, matches), zip(matches, keys, strict=True), strict=True))

        pattern, listeners = self._pattern, Listeners(on_evidence=note)
        result = await originate(
            self._node, pattern.query, options.for_search(), control, listeners
        )
        matches = (with_edge_keys(m, pattern, keyed[id(m)][1]) for m in result.matches)
        return replace(result, matches=tuple(matches))

    def _note_searched(self, digests: dict[str, Any], outcome: Outcome) -> None:
        silent = set(outcome.peers.missing) - set(outcome.peers.answered)
        self._searched = {name: digests[name] for name in digests if name not in silent}
        if any(absence.reason == "unreached" for absence in outcome.absences):
            self._searched = None  # No directory need change when that ends.
        if self._searched is None or self._has_unsearched(digests):
            self._back_off()
        else:
            self._pause = 0.0

    def _tell_coverage(self, outcome: Outcome) -> None:
        self._warn(outcome.warnings)
        reasons = [f"{each.name} {each.detail}. {each.advice}" for each in outcome.absences]
        for reason in reasons:
            if reason not in self._reasons:
                self._notify(reason)
        self._reasons = reasons
        state = f"watching without {', '.join(outcome.peers.missing)}"
        if held := len(self._held):
            state += (
                f", and holding back {counted(held, 'match')} that a missing peer could rule out"
            )
        self._report(state if outcome.peers.missing else "watching all peers")

    def _warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self._notify(warning)

    def _back_off(self) -> None:
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)

    def _report(self, state: str) -> None:
        if state != self._state:
            self._state = state
            self._notify(state)
