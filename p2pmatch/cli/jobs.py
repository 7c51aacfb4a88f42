"""What the commands that ask a graph share: where it is, progress, Ctrl-C and the verdict."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeVar

import typer
import uvloop

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.cli.coverage import ExpectFlag, describe_coverage, read_expected, say_awaited
from p2pmatch.cli.flags import KeyFlag, option
from p2pmatch.cli.output import format_bytes, printable, warn
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.cli.signals import holds_interrupt, release_interrupt
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Control, Outcome
from p2pmatch.network.endpoint import Endpoint, Member, SoloEndpoint, T
from p2pmatch.query.loading import load_query
from p2pmatch.query.model import Query
from p2pmatch.wording import counted

Options = TypeVar("Options")
Progress = TypeVar("Progress")


@dataclass
class Source:
    """The flags that say which graph to ask: files or a network, and never both."""

    reading: ReadFlags
    data: list[Path] | None = option("PATH", "Search this file or folder, in this process.")
    join: list[str] | None = option("HOST:PORT", "Search a network, through any of its peers.")
    key: KeyFlag = None
    timeout: float | None = option("SECONDS", "Stop then, and print the best so far.")
    patience: float | None = option("SECONDS", "Count a peer as missing after this much silence.")
    expect: ExpectFlag = None

    def __post_init__(self) -> None:
        Control(self.timeout, self.patience)  # Refuses bad values before any file is read.
        self._expected = read_expected(self.expect)
        if self._expected and not self.join:
            raise InputError("--expect names peers of a network, so it needs --join")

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
                control = Control(left, self.patience, expect=self._expected, on_wait=say_awaited)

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

    def run_with_progress(
        self,
        job: Callable[[Endpoint, Options, Control, Callable[[Progress], None]], Awaitable[T]],
        options: Options,
        describe: Callable[[Progress], str],
    ) -> T:
        with progress_line() as show:
            return self.run(
                lambda endpoint, control: job(
                    endpoint, options, control, lambda now: show(describe(now))
                )
            )

    def read_query(self, query: str) -> Query:
        return load_query(query, self.reading.options(), on_warning=warn)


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


def describe_sent(count: int, separator: str = ",") -> str:
    """The end of a progress line. In this process nothing is sent, and nothing is said."""
    return f"{separator} {format_bytes(count)} sent" if count else ""


def describe_outcome(outcome: Outcome) -> str:
    """The closing lines for a person: who answered, who did not, and what it cost."""
    stats, peers = outcome.stats, outcome.peers
    line = f"{stats.seconds:.2f} s in this process."
    if stats.messages:
        line = (
            f"{counted(len(peers.answered), 'peer')} answered in {stats.seconds:.2f} s, "
            f"sending {format_bytes(stats.bytes)} in {counted(stats.messages, 'message')}."
        )
    return "\n".join([line, *describe_coverage(outcome)])


def exit_with(outcome: Outcome) -> NoReturn:
    raise typer.Exit(0 if outcome.status in ("proven", "complete") else 3)
