"""What the commands that ask a graph share: where it is, progress, Ctrl-C and the verdict."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NoReturn

import typer
import uvloop

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.cli.interrupts import holds_interrupt, release_interrupt
from p2pmatch.cli.output import format_bytes, printable
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.network.endpoint import Endpoint, Member, T
from p2pmatch.network.solo import SoloEndpoint
from p2pmatch.wording import counted


@dataclass
class Source:
    """The flags that say which graph to ask."""

    reading: ReadFlags
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="Search this file or folder, in this process."),
    ] = None
    join: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Search a network, through any of its peers."),
    ] = None
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="The network's key.")] = None
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Stop then, and print the best so far."),
    ] = None
    patience: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Count a peer as missing after this much silence."),
    ] = None

    def __post_init__(self) -> None:
        Control(self.timeout, self.patience)  # Refuses bad values before any file is read.

    def open(self) -> AbstractAsyncContextManager[Endpoint]:
        if bool(self.data) == bool(self.join):
            raise InputError("give either --data PATH or --join HOST:PORT")
        if self.data:
            return local_endpoint(self.reading.read(self.data))
        from p2pmatch.network.zmq.client import connect

        return connect(self.join or [], key_file=self.key, timeout=self.timeout)

    def run(self, job: Callable[[Endpoint, Control], Awaitable[T]]) -> T:
        """Run a job. Ctrl-C stops it with its best so far; a second Ctrl-C quits."""
        # Only a command that holds Ctrl-C has an answer to give before it has asked anyone.
        can_stop_early = holds_interrupt()

        async def attend(opening: AbstractAsyncContextManager[Endpoint]) -> T:
            nonlocal can_stop_early
            loop = asyncio.get_running_loop()
            began = loop.time()
            async with opening as endpoint:
                left = self.timeout and max(self.timeout - (loop.time() - began), self.timeout / 10)
                control = Control(left, self.patience)

                def interrupt(*_: object) -> None:
                    signal.signal(signal.SIGINT, signal.default_int_handler)
                    loop.call_soon_threadsafe(control.stop.set)

                signal.signal(signal.SIGINT, interrupt)
                can_stop_early = False
                return await job(endpoint, control)

        try:
            release_interrupt()
            return uvloop.run(attend(self.open()))
        except KeyboardInterrupt:
            if not can_stop_early:
                raise
        return uvloop.run(_run_stopped(job))


class _Nowhere(SoloEndpoint):
    """No graph has been read and no network joined."""

    def members(self) -> list[Member]:
        return []


async def _run_stopped(job: Callable[[Endpoint, Control], Awaitable[T]]) -> T:
    control = Control()
    control.stop.set()
    return await job(_Nowhere(), control)


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A function that shows one changing line on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("Starting") as status:
        yield lambda line: status.update(Text(printable(line)))


def describe_outcome(outcome: Outcome) -> str:
    """The closing lines for a person: who answered, who did not, and what it cost."""
    stats, peers = outcome.stats, outcome.peers
    line = f"{stats.seconds:.2f} s in this process."
    if stats.messages:
        line = (
            f"{counted(len(peers.answered), 'peer')} answered in {stats.seconds:.2f} s, "
            f"sending {format_bytes(stats.bytes)} in {counted(stats.messages, 'message')}."
        )
    if peers.missing:
        line += f"\nMissing, so not searched: {printable(', '.join(peers.missing))}."
    return line


def exit_with(outcome: Outcome) -> NoReturn:
    raise typer.Exit(0 if outcome.status in ("proven", "complete") else 3)
