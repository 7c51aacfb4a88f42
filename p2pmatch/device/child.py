"""A `p2pmatch peer` process that we started, and what its log says of it."""

import asyncio
import ctypes
import json
import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from subprocess import DEVNULL, PIPE
from typing import Any

from p2pmatch.device.config import PREFIX

_PR_SET_PDEATHSIG = 1
_LONGEST_LOG_LINE = 1 << 22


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
