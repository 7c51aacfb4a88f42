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
    """Leave out the matches that the first search finds."""
    patience: float | None = None

    def __post_init__(self) -> None:
        if self.max_cost is None or self.distinct not in ("sets", "mappings"):
            raise InputError("a watch needs a max_cost, and distinct must be sets or mappings")
        self.for_search()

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
    watch = WatchOriginator(node, query, options, on_notice or (lambda _: None))
    seen: set[bytes] = set()
    silent = options.new_only
    while True:
        result = await watch.next_search()
        for match in result.matches:
            identity = _identity(match, options)
            if identity not in seen:
                seen.add(identity)
                if not silent:
                    yield Sighting(match, result.outcome)
        silent = False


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
        self._pause = 0.0
        self._state = ""
        self._warned: set[str] = set()

    async def next_search(self) -> MatchResult:
        while True:
            await self._await_news()
            try:
                return await self._search()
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
        # Data that has left for good can make a match, by way of an absent link.
        known = {member.name for member in self._node.members() if member.state != "left"}
        return not self._searched.keys() <= known or self._has_unsearched(self._present())

    def _has_unsearched(self, digests: dict[str, Any]) -> bool:
        return not digests.items() <= (self._searched or {}).items()

    async def _search(self) -> MatchResult:
        digests, control = self._present(), Control(patience=self._options.patience)
        result = await find_matches(self._node, self._query, self._options.for_search(), control)
        missing = result.peers.missing
        self._searched = {name: digests[name] for name in digests if name not in missing}
        if self._has_unsearched(digests):
            self._back_off()
        else:
            self._pause = 0.0
        for warning in result.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self._notify(warning)
        self._report(f"watching without {', '.join(missing)}" if missing else "watching all peers")
        return result

    def _back_off(self) -> None:
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)

    def _report(self, state: str) -> None:
        if state != self._state:
            self._state = state
            self._notify(state)
