"""What the commands that run peers share: their logs, and how they are told to stop."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import structlog
import uvloop

from p2pmatch.cli.output import printable
from p2pmatch.cli.signals import stop_signals
from p2pmatch.network.endpoint import T
from p2pmatch.network.logs import Log


class _Stopped(BaseException):
    """Not `KeyboardInterrupt`, which can make Python exit by SIGINT even though it is caught."""


@contextmanager
def stoppable() -> Iterator[None]:
    """For work outside an event loop: the signals of `run_until_stopped` end the block quietly."""

    def stop(*_: object) -> NoReturn:
        raise _Stopped

    with suppress(_Stopped):
        for number in stop_signals():
            signal.signal(number, stop)
        yield


def run_until_stopped(main: Callable[[], Coroutine[Any, Any, T]]) -> T | None:
    """Ctrl-C, SIGTERM or a closed terminal cancels it, and then the result is None."""

    async def attend() -> T | None:
        task = asyncio.create_task(main())
        for number in stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    return uvloop.run(attend())


def start_logging() -> Log:
    """To standard error: readable on a terminal, and one JSON object a line elsewhere."""
    on_terminal = sys.stderr.isatty()
    stamp = "%H:%M:%S" if on_terminal else "iso"
    processors: list[Any] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(stamp, utc=not on_terminal),
        structlog.processors.format_exc_info,
    ]
    if on_terminal:
        plain = structlog.dev.plain_traceback
        processors += [_defuse, structlog.dev.ConsoleRenderer(exception_formatter=plain)]
    else:
        processors.append(structlog.processors.JSONRenderer())
    structlog.configure(processors, logger_factory=_Printer)
    log: Log = structlog.get_logger()
    return log


class _Printer:
    """A closed terminal or a full disk loses the line, and does not stop the peer."""

    def info(self, line: str) -> None:
        with suppress(OSError):
            sys.stderr.write(f"{line}\n")

    warning = error = info


def _defuse(_: object, __: str, event: dict[str, Any]) -> dict[str, Any]:
    """Other peers choose some of the text that is logged."""
    return {
        key: printable(value, keep_lines=key == "exception") if isinstance(value, str) else value
        for key, value in event.items()
    }
