"""`p2pmatch peer`: serve a shard until told to stop."""

import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from p2pmatch.cli.flags import KeyFlag, option, switch
from p2pmatch.cli.output import JsonFlag, print_json
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.cli.running import run_until_stopped, start_logging, stoppable
from p2pmatch.device.config import Values, gather_values, make_settings
from p2pmatch.device.peer import Peer
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.startup import keep_collecting, prepare_memory, prepare_peer
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.core.worker import JobLimits

_MOST_FILES = 16384


@dataclass
class JoinFlags:
    """The settings that say how a peer joins its network."""

    config: Path | None = option(
        "FILE", "Settings in TOML. Flags and P2PMATCH_* variables beat it."
    )
    listen: str | None = option("HOST:PORT", "Where the peer accepts links.")
    name: str | None = option("NAME", "Unique in the network. Default: the advertised address.")
    join: list[str] | None = option("HOST:PORT", "Any other peer.")
    advertise: str | None = option("HOST:PORT", "Where others reach the peer. Default: --listen.")
    key: KeyFlag = None
    insecure: bool = switch("Listen beyond loopback without a key.")
    lan: bool = switch("Find peers with the same key on the local network.")

    def gather(self, warn: Callable[[str], None], **others: Any) -> Values:
        flags = asdict(self) | others
        return gather_values(flags, flags.pop("config"), warn)


@dataclass
class ServeFlags:
    """The settings that say what a peer holds, and how much it takes on."""

    data: list[Path] | None = option("PATH", "A file or folder of the shard. None leaves it empty.")
    state: Path | None = option("DIR", "The one folder that the peer may write to.")
    inbox: Path | None = option("DIR", "Add each file put here as a batch.")
    follow: list[Path] | None = option("FILE", "Add each new line of this log, or of a glob.")
    keep: str | None = option("AGE", "Drop batches older than this, such as 7d.")
    keep_size: str | None = option("SIZE", "Drop the oldest batches beyond this, such as 2G.")
    read_only: bool = switch("Refuse to add or remove batches for others.")
    salvage: bool = switch("Drop what is damaged in --state, and start.")
    transient: bool = switch("Be searched while running, and never be missed.")
    max_queries: int | None = option(
        "N", f"Run this many queries at once; more wait. Default: {JobLimits.jobs}."
    )
    max_query_memory: str | None = option(
        "SIZE", f"Refuse a query that needs more. Default: {JobLimits.memory >> 30}G."
    )
    capacity: float | None = option(
        "N", f"Its weight for match --divide. Default: {JobLimits.capacity:g}."
    )
    metrics: str | None = option("HOST:PORT", "Serve Prometheus metrics there.")


def peer(
    joining: JoinFlags, serving: ServeFlags, reading: ReadFlags, as_json: JsonFlag = False
) -> None:
    log = start_logging()
    _allow_many_links()
    prepare_memory()
    values = joining.gather(
        lambda reason: log.warning("ignored a variable", reason=reason),
        **asdict(serving) | asdict(reading),
    )
    settings = make_settings(values)
    read = partial(_read_with_progress, settings) if sys.stderr.isatty() else None
    final = {"name": settings.name, "address": settings.advertise or settings.listen}

    async def serve(server: Peer) -> None:
        async with server:
            final.update(name=server.name, address=server.address)
            await gather([server.serve_forever(), keep_collecting()])

    with stoppable(), prepare_peer(settings, log, read) as server:
        run_until_stopped(partial(serve, server))
    if as_json:
        print_json(final | {"state": "left"})


def _read_with_progress(settings: PeerSettings) -> Segment:
    return ReadFlags(**asdict(settings.reading)).read(settings.data, for_peer=True).merged


def _allow_many_links() -> None:
    """A dialled link takes four descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
