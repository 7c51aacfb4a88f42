"""Searches when a search is due, and yields the matches that are new."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, Literal

from p2pmatch.errors import InputError, NetworkError, P2PMatchError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.network.node import Node
from p2pmatch.query.model import Query
from p2pmatch.wording import counted

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
"""Seconds before trying again after a failure. Each failure in a row doubles it."""
_LONGEST_RECONNECT = 5.0
"""A try at reaching the network is far cheaper than a search."""


@dataclass(frozen=True)
class WatchOptions:
    max_cost: float
    distinct: Literal["sets", "mappings"] = "sets"
    """Whether a match is new when its set of nodes is, or when its assignment is."""
    max_missing: int | None = None
    new_only: bool = False
    """Leave out the matches that exist at the start, on peers that are missing then too."""
    patience: float | None = None
    expect: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.max_cost is None or self.distinct not in ("sets", "mappings"):
            raise InputError("a watch needs a max_cost, and distinct must be sets or mappings")
        self.for_search()
        Control(expect=self.expect)

    def for_search(self) -> MatchOptions:
        return MatchOptions(None, self.distinct, self.max_cost, max_missing=self.max_missing)


@dataclass(frozen=True)
class Sighting:
    """A match that a watch had not seen before, and the outcome of the search that found it."""

    match: Match
    outcome: Outcome

    def to_json(self) -> dict[str, Any]:
        return self.match.to_json() | self.outcome.to_json()


async def watch_matches(
    node: Node, query: Query, options: WatchOptions, on_notice: Callable[[str], None] | None = None
) -> AsyncGenerator[Sighting, None]:
    """Each match once, for ever. `on_notice` hears of warnings, outages and recoveries."""
    if query.is_cypher:
        raise InputError("a watch reports matches, not rows; leave out RETURN")
    watch = WatchOriginator(node, query, options, on_notice or (lambda _: None))
    while True:
        for sighting in await watch.next_sightings():
            yield sighting


def _rests_on_absence(match: Match, query: Query) -> bool:
    """Whether one more edge, on a peer that was not searched, could rule the match out."""
    unmatched = {name for name, node in match.nodes.items() if node is None}
    return any(
        link.absent
        and unmatched.isdisjoint(query.nodes[end].name for end in (link.source, link.target))
        for link in query.links
    )


def _identity(match: Match, options: WatchOptions) -> bytes:
    ids = list(match.nodes.values())
    text = ascii(sorted(filter(None, ids)) if options.distinct == "sets" else ids)
    return blake2b(text.encode(), digest_size=16).digest()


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
        self._seen: set[bytes] = set()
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
            except InputError:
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
        return {m.name: m.summary.get("digest") for m in members if m.state in ("alive", "suspect")}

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
        result = await self._search()
        absences, missing = result.outcome.absences, set(result.peers.missing)
        sightings = []
        if self._options.new_only and self._unheard is None:
            self._unheard = missing
            if all(absence.reason not in ("unreached", "unknown") for absence in absences):
                self._first_peers = {member.name for member in self._node.members()}
            self._take_new(result, missing)
        else:
            if self._unheard and self._unheard - missing:
                await self._pass_over_old_matches(self._unheard, missing)
            sightings = [Sighting(m, result.outcome) for m in self._take_new(result, missing)]
        state = f"watching without {', '.join(result.peers.missing)}"
        reasons = [f"{each.name} {each.detail}. {each.advice}" for each in absences]
        for reason in reasons:
            if reason not in self._reasons:
                self._notify(reason)
        self._reasons = reasons
        if held := len(self._unseen(result)):
            state += (
                f", and holding back {counted(held, 'match')} that a missing peer could rule out"
            )
        self._report(state if missing else "watching all peers")
        return sightings

    def _unseen(self, result: MatchResult) -> dict[bytes, Match]:
        found = {_identity(match, self._options): match for match in result.matches}
        return {identity: found[identity] for identity in found if identity not in self._seen}

    def _take_new(self, result: MatchResult, missing: set[str]) -> list[Match]:
        """Those that a missing peer could rule out stay unseen."""
        new = {
            identity: match
            for identity, match in self._unseen(result).items()
            if not (missing and _rests_on_absence(match, self._query))
        }
        self._seen.update(new)
        return list(new.values())

    async def _pass_over_old_matches(self, unheard: set[str], missing: set[str]) -> None:
        """A peer that was missing at the start is back: search the data as it was then."""
        names, first = {member.name for member in self._node.members()}, self._first_peers
        newcomers = set() if first is None else names - first
        result = await self._find(without=tuple(newcomers), age=self._clock() - self._began)
        absent = set(result.peers.missing) - newcomers
        if fallen := absent - missing:
            raise NetworkError(f"no answer from {', '.join(sorted(fallen))}")
        self._take_new(result, absent)
        self._unheard = absent

    async def _find(self, without: tuple[str, ...] = (), age: float = 0.0) -> MatchResult:
        options = self._options
        control = Control(None, options.patience, expect=options.expect, without=without, age=age)
        return await find_matches(self._node, self._query, options.for_search(), control)

    async def _search(self) -> MatchResult:
        digests, self._standing = self._present(), self._read_standing()
        result = await self._find()
        silent = set(result.peers.missing) - set(result.peers.answered)
        self._searched = {name: digests[name] for name in digests if name not in silent}
        if any(absence.reason == "unreached" for absence in result.outcome.absences):
            self._searched = None  # No directory need change when that ends.
        if self._searched is None or self._has_unsearched(digests):
            self._back_off()
        else:
            self._pause = 0.0
        for warning in result.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self._notify(warning)
        return result

    def _back_off(self) -> None:
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)

    def _report(self, state: str) -> None:
        if state != self._state:
            self._state = state
            self._notify(state)
