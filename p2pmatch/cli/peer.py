"""`p2pmatch peer`: serve a shard until told to stop."""

import asyncio
import re
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import structlog
import typer
import uvloop

from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.device.peer import Peer
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.startup import prepare_peer
from p2pmatch.errors import InputError
from p2pmatch.protocol.host import JobLimits
from p2pmatch.query.times import read_duration

_SIZE = re.compile(r"(\d{1,15}(?:\.\d+)?) ?([kmgt]?)i?b?", re.IGNORECASE)
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_MOST_FILES = 16384


def peer(
    *,
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="A file or folder of the shard. None leaves it empty."),
    ] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to accept links.")],
    name: Annotated[
        str | None, typer.Option(help="Unique in the network. Default: the advertised address.")
    ] = None,
    join: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Any other peer. It need not be running yet."),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where others reach this peer. Default: --listen."),
    ] = None,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="The network's key.")] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback without a key.")
    ] = False,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The one folder that this peer may write to.")
    ] = None,
    inbox: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Add each file put here as a batch.")
    ] = None,
    keep: Annotated[
        str | None, typer.Option(metavar="AGE", help="Drop batches older than this, such as 7d.")
    ] = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Refuse to add or remove batches for others.")
    ] = False,
    salvage: Annotated[
        bool, typer.Option("--salvage", help="Drop what is damaged in --state, and start.")
    ] = False,
    max_queries: Annotated[
        int, typer.Option(min=1, metavar="N", help="Refuse more queries than this at once.")
    ] = JobLimits.jobs,
    max_query_memory: Annotated[
        str, typer.Option(metavar="SIZE", help="Refuse a query that needs more, such as 500M.")
    ] = f"{JobLimits.memory >> 30}G",
    capacity: Annotated[
        float, typer.Option(metavar="N", help="Its weight among replicas, for match --divide.")
    ] = JobLimits.capacity,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics there.")
    ] = None,
    reading: ReadFlags,
    as_json: JsonFlag = False,
) -> None:
    """Hold a shard and answer queries with the other peers, until SIGTERM or Ctrl-C."""
    _configure_logs()
    _allow_many_links()
    settings = PeerSettings(
        listen,
        name=name,
        join=join or (),
        advertise=advertise,
        key=key,
        insecure=insecure,
        data=data or (),
        reading=reading.options(),
        state=state,
        inbox=inbox,
        keep=None if keep is None else read_duration(keep),
        read_only=read_only,
        salvage=salvage,
        metrics=metrics,
        max_queries=max_queries,
        max_query_memory=_read_size(max_query_memory),
        capacity=capacity,
    )
    with prepare_peer(settings, read=lambda: reading.read(settings.data).merged) as server:
        uvloop.run(_serve(server))
    if as_json:
        print_json({"name": server.name, "address": server.address, "state": "left"})


async def _serve(server: Peer) -> None:
    loop = asyncio.get_running_loop()
    serving = loop.create_future()
    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, serving.cancel)
    async with server:
        failure = server.endpoint.failure
        await asyncio.wait([serving, failure], return_when="FIRST_COMPLETED")
        if failure.done():
            raise failure.result()


def _read_size(text: str) -> int:
    found = _SIZE.fullmatch(text.strip())
    size = found and int(float(found[1]) * 1024 ** " kmgt".index(found[2].lower() or " "))
    if not size:
        raise InputError(f"--max-query-memory needs a size such as 500M or 2G; got {text!r}")
    return size


def _allow_many_links() -> None:
    """A dialled link takes four descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _configure_logs() -> None:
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
    structlog.configure(processors, logger_factory=structlog.PrintLoggerFactory(sys.stderr))


def _defuse(_: object, __: str, event: dict[str, Any]) -> dict[str, Any]:
    """Other peers choose some of the text that is logged."""
    return {
        key: printable(value, keep_lines=key == "exception") if isinstance(value, str) else value
        for key, value in event.items()
    }
