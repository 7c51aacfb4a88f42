"""A peer's own record, and its defence against rumours, earlier selves and namesakes."""

import asyncio
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any

from p2pmatch.errors import NetworkError
from p2pmatch.network.directory import Directory, Health, Record
from p2pmatch.network.session_table import SessionTable

_RIVAL_PATIENCE = 3.0
_MOST_CONTESTS = 4
"""A namesake that we cannot reach but that keeps answering back is alive all the same."""


class NameTakenError(NetworkError):
    """Another live peer has this name, and has had it for longer."""


class Identity:
    def __init__(
        self,
        board: SessionTable,
        directory: Directory,
        spawn: Callable[[Coroutine[Any, Any, None]], None],
        fail: Callable[[NetworkError], None],
    ) -> None:
        self.contested = False
        """While true, our record is not passed on, so it cannot displace a rightful owner's."""
        self._board, self._directory, self._spawn, self._fail = board, directory, spawn, fail
        self._clock = asyncio.get_running_loop().time
        self._started = self._clock()
        self._contests: Counter[int] = Counter()
        self._record = Record(board.name, 0, Health.ALIVE, board.boot, board.address, b"")
        board.services.handlers["who"] = self._on_who

    def publish(self, summary: bytes) -> None:
        if summary != self._record.summary or not self._record.version:
            self._record = self._record._replace(summary=summary)
            self._outbid(self._record)

    def leave(self) -> None:
        self._record = self._record._replace(health=Health.LEFT)
        self._outbid(self._record)

    def rejected(self, error: NetworkError) -> None:
        """A seed has another key or version, which is fatal unless some peer accepted us."""
        if len(self._directory.records) == 1:
            self._fail(error)

    def consider(self, claim: Record) -> None:
        """Answer what another directory says under our name."""
        mine = self._record
        if self.contested or claim.stamp == mine.stamp:
            return
        elsewhere = claim.boot != mine.boot and claim.address != mine.address
        current = claim.version >= mine.version
        if elsewhere and claim.health < Health.LEFT:
            if current or claim.boot not in self._contests:
                self.contested = True
                self._spawn(self._contest(claim))
        elif current:
            self._outbid(claim)

    def _outbid(self, claim: Record) -> None:
        self._record = self._record._replace(version=max(claim.version, self._record.version) + 1)
        self._directory.merge(self._record)

    async def _on_who(self, asker: Any) -> Any:
        if (claim := Record.read(asker)).name == self._board.name:
            self.consider(claim)
        return [self._board.boot, self._clock() - self._started]

    async def _contest(self, claim: Record) -> None:
        self._contests[claim.boot] += 1
        persistent = self._contests[claim.boot] >= _MOST_CONTESTS and claim.boot < self._board.boot
        if await self._is_elder(claim.address) or persistent:
            reason = f"a live peer at {claim.address} is already called {claim.name!r}"
            self._fail(NameTakenError(f"{reason}; give this one another --name"))
        else:
            self.contested = False
            self._outbid(claim)

    async def _is_elder(self, address: str) -> bool:
        """Whether a namesake runs there, and has for longer. Only durations are compared."""
        try:
            name, reply = await self._board.request_at(
                address, "who", self._record, _RIVAL_PATIENCE
            )
        except NetworkError:
            return False
        match reply:
            case [int(boot), float(age)] if name == self._board.name and boot != self._board.boot:
                # Its age is a little out of date, so the two never both give way.
                return (age, boot) > (self._clock() - self._started, self._board.boot)
        return False
