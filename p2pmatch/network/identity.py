"""A peer's own record, and its defence against rumours, earlier selves and namesakes."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from msgspec.structs import replace

from p2pmatch.errors import NetworkError
from p2pmatch.network.directory import Directory, Health, Record
from p2pmatch.network.holdings import Mark, OwnHoldings
from p2pmatch.network.operations import WHO, Age
from p2pmatch.network.session_table import SessionTable

_RIVAL_PATIENCE = 3.0
_MOST_CONTESTS = 4
"""A namesake that we cannot reach but that keeps answering back is alive all the same."""


class NameTakenError(NetworkError):
    """Another live peer has this name, and has had it for longer."""


class Identity:
    """Outbids every false claim about this peer, and gives way only to an older namesake."""

    def __init__(
        self,
        sessions: SessionTable,
        directory: Directory,
        spawn: Callable[[Coroutine[Any, Any, None]], object],
        fail: Callable[[NetworkError], None],
    ) -> None:
        self.contested = False
        """While true, our record is not passed on, so it cannot displace a rightful owner's."""
        self.holdings = OwnHoldings()
        self._sessions, self._directory, self._spawn, self._fail = sessions, directory, spawn, fail
        self._clock = asyncio.get_running_loop().time
        self._started = self._clock()
        self._contests: Counter[int] = Counter()
        self._record = Record(sessions.name, 0, Health.ALIVE, sessions.boot, sessions.address, b"")

    def declare(self, *, transient: bool, fixed: bool) -> None:
        self._record = replace(self._record, transient=transient, fixed=fixed)

    def publish(self, summary: bytes, history: Mapping[int, int]) -> None:
        self.holdings.follow(history)
        if summary != self._record.summary or not self._record.version or self._is_outdated:
            self._record = replace(self._record, summary=summary)
            self._outbid(self._record)

    def move_to(self, address: str) -> None:
        self._record = replace(self._record, address=address)
        self._outbid(self._record)

    def leave(self) -> None:
        self._record = replace(self._record, health=Health.LEFT, since=self._now())
        self._outbid(self._record)

    async def on_accept(self, marks: list[Mark]) -> Record:
        self.holdings.accept([*self.holdings.current.lost, *marks])
        self._outbid(self._record)
        return self._record

    def rejected(self, error: NetworkError) -> None:
        """A seed has another key, which is fatal unless some peer accepted us."""
        if len(self._directory.records) == 1:
            self._fail(error)

    def consider(self, claim: Record) -> None:
        """Answer what another directory says under our name."""
        mine = self._record
        if claim.stamp == mine.stamp:
            return
        if claim.health == Health.FORGOTTEN:
            self.holdings.accept(claim.holdings.earlier)
        self.holdings.consider(claim.owed, self._now())
        if self.contested:
            return
        elsewhere = claim.boot != mine.boot and claim.address != mine.address
        current = claim.version >= mine.version
        if (
            elsewhere
            and claim.health < Health.LEFT
            and (current or claim.boot not in self._contests)
        ):
            self.contested = True
            self._spawn(self._contest(claim))
        elif current or self._is_outdated:
            self._outbid(claim)

    @property
    def _is_outdated(self) -> bool:
        return self._record.holdings != self.holdings.current

    def _now(self) -> int:
        return int(self._sessions.transport.wall_time())

    def _outbid(self, claim: Record) -> None:
        version = max(claim.version, self._record.version) + 1
        self._record = replace(self._record, version=version, holdings=self.holdings.current)
        self._directory.adopt(self._record)

    async def on_who(self, asker: Record) -> Age:
        if asker.name == self._sessions.name:
            # A namesake that has taken nothing was started by mistake, and its folder is no loss.
            if (mark := asker.holdings.latest) and not mark[1]:
                asker = replace(asker, holdings=replace(asker.holdings, latest=None))
            self.consider(asker)
        return self._age()

    def _age(self) -> Age:
        return Age(self._clock() - self._started, self._sessions.boot)

    async def _contest(self, claim: Record) -> None:
        self._contests[claim.boot] += 1
        persistent = (
            self._contests[claim.boot] >= _MOST_CONTESTS and claim.boot < self._sessions.boot
        )
        if await self._is_elder(claim.address) or persistent:
            reason = f"a live peer at {claim.address} is already called {claim.name!r}"
            self._fail(NameTakenError(f"{reason}; give this one another --name"))
        else:
            self.contested = False
            self._outbid(claim)

    async def _is_elder(self, address: str) -> bool:
        """Whether a namesake runs there, and has for longer. Only durations are compared."""
        try:
            name, age = await self._sessions.ask_at(address, WHO, self._record, _RIVAL_PATIENCE)
        except NetworkError:
            return False
        # Its age is a little out of date, so the two never both give way.
        return name == self._sessions.name and age.boot != self._sessions.boot and age > self._age()
