"""Keeps the peers of a fleet running, each in its own process.

Until the fleet has formed, a peer that exits is a failure of the whole. From then on it is started
again, after a pause that doubles while it keeps failing.
"""

import asyncio
import ctypes
import json
import os
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from subprocess import DEVNULL, PIPE
from typing import Any, NoReturn, Self

from p2pmatch.device.config import PREFIX, as_flags
from p2pmatch.device.fleet import local_address
from p2pmatch.device.settings import PeerSettings
from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.network.logs import Log

_PR_SET_PDEATHSIG = 1
_LONGEST_LOG_LINE = 1 << 22
_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 30.0
_STEADY = 60.0
"""Seconds of running after which earlier failures no longer count."""
_GRACE = 10.0
"""Seconds that a peer has to leave before it is killed."""


async def spawn_peer(
    flags: Sequence[str], enter: Callable[[], None] = lambda: None
) -> asyncio.subprocess.Process:
    """Only `flags` set it up. `enter` runs in the new process, before the program starts."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def prepare() -> None:
        if prctl:
            # Even if we are killed outright, no peer is left behind.
            prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        enter()

    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "p2pmatch", "peer", *flags),
        stdin=DEVNULL,
        stdout=DEVNULL,
        stderr=PIPE,
        limit=_LONGEST_LOG_LINE,
        env={name: text for name, text in os.environ.items() if not name.startswith(PREFIX)},
        # Ctrl-C must not reach a peer, which would take it for an order to leave.
        start_new_session=True,
        preexec_fn=prepare,
    )


@dataclass
class Child:
    """A `p2pmatch peer` process that we started, and what its log says of it."""

    process: asyncio.subprocess.Process
    alive: set[str] = field(default_factory=set, init=False)
    """The peers that it last logged as alive; itself too, once it serves."""
    last_words: str = field(default="", init=False)
    """What it wrote after its last log entry, which is where a failure is told."""

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            self.process.send_signal(number)

    async def follow_log(self, on_entry: Callable[[dict[str, Any]], None] = lambda _: None) -> None:
        """Returns when the process closes its log."""
        assert self.process.stderr
        async for line in self.process.stderr:
            if entry := _read_entry(line):
                self.last_words = ""
                self._note(entry)
                on_entry(entry)
            else:
                self.last_words = f"{self.last_words}\n{line.decode(errors='replace')}".strip()

    def _note(self, entry: dict[str, Any]) -> None:
        match entry:
            case {"event": "serving", "name": name} | {"event": "peer is alive", "peer": name}:
                self.alive.add(name)
            case {"event": str(event), "peer": name} if event.startswith("peer "):
                self.alive.discard(name)


def _read_entry(line: bytes) -> dict[str, Any] | None:
    with suppress(ValueError):
        entry = json.loads(line)
        if isinstance(entry, dict) and "event" in entry:
            return entry
    return None


class Supervisor:
    """`async with` returns once every peer sees all the others, and leaves no process behind."""

    def __init__(self, fleet: Mapping[str, PeerSettings], log: Log) -> None:
        self.children: dict[str, Child] = {}
        self._fleet, self._log = fleet, log
        self._names = {local_address(peer): name for name, peer in fleet.items()}
        self._tending: list[asyncio.Task[None]] = []
        self._formed, self._stopping = asyncio.Event(), asyncio.Event()

    async def __aenter__(self) -> Self:
        self._tending = [asyncio.create_task(self._tend(name)) for name in self._fleet]
        formed = asyncio.create_task(self._formed.wait())
        try:
            done, _ = await asyncio.wait([formed, *self._tending], return_when="FIRST_COMPLETED")
            for task in done:
                task.result()
        except BaseException:
            formed.cancel()
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stopping.set()
        try:
            self._signal_all(signal.SIGTERM)
            await asyncio.wait(self._tending, timeout=_GRACE)
        finally:
            self._signal_all(signal.SIGKILL)
            await asyncio.gather(*self._tending, return_exceptions=True)

    async def serve_forever(self) -> NoReturn:
        await asyncio.shield(asyncio.gather(*self._tending))
        raise P2PMatchError("the fleet was stopped")

    def _signal_all(self, number: int) -> None:
        for child in self.children.values():
            child.signal(number)

    async def _tend(self, name: str) -> None:
        clock, pause = asyncio.get_running_loop().time, _FIRST_PAUSE
        while not self._stopping.is_set():
            began = clock()
            error = await self._run(name)
            if self._stopping.is_set():
                return
            if not self._formed.is_set():
                raise type(error)(f"the peer {name} cannot start: {error}")
            pause = _FIRST_PAUSE if clock() - began > _STEADY else pause
            self._log.warning("restarting", at=name, reason=str(error), after=f"{pause:g} s")
            try:
                await asyncio.wait_for(self._stopping.wait(), pause)
            except TimeoutError:
                pause = min(2 * pause, _LONGEST_PAUSE)

    async def _run(self, name: str) -> P2PMatchError:
        """Run a peer to its end, and return why it ended."""
        try:
            child = self.children[name] = Child(await spawn_peer(as_flags(self._fleet[name])))
        except OSError as error:
            return P2PMatchError(str(error))
        if self._stopping.is_set():
            child.signal(signal.SIGKILL)
        await child.follow_log(partial(self._relay, name))
        code = await child.process.wait()
        child.alive.clear()
        ending = f"signal {-code} ended it" if code < 0 else f"it exited with code {code}"
        words = child.last_words.removeprefix("error: ") if code > 0 else ""
        return (InputError if code == 2 else P2PMatchError)(words or ending)

    def _relay(self, name: str, entry: dict[str, Any]) -> None:
        if all(peer in self.children for peer in self._fleet) and all(
            child.alive.issuperset(self._fleet) for child in self.children.values()
        ):
            self._formed.set()
        if self._is_starting(entry.get("seed")):
            return
        levels = {"warning": self._log.warning, "error": self._log.error}
        log = levels.get(entry.pop("level", ""), self._log.info)
        entry.pop("timestamp", None)
        log(entry.pop("event"), **entry | {"at": name})

    def _is_starting(self, address: str | None) -> bool:
        """That a peer cannot yet join one of these is to be expected, and not worth a warning."""
        name = self._names.get(address or "")
        return name is not None and not (name in self.children and self.children[name].alive)
