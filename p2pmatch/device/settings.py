"""Everything that a peer can be told, wherever it was said. The fields are named as the flags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from p2pmatch.device.retention import Retention
from p2pmatch.errors import InputError
from p2pmatch.graph.readers.options import USUAL, ReadOptions
from p2pmatch.jobs.core.worker import JobLimits


@dataclass(frozen=True)
class PeerSettings:
    listen: str
    name: str | None = None
    join: Sequence[str] = ()
    advertise: str | None = None
    key: Path | None = None
    insecure: bool = False
    data: Sequence[Path] = ()
    reading: ReadOptions = USUAL
    """For `data`, `inbox` and `follow`."""
    state: Path | None = None
    """The one folder that the peer writes to. Without it, the peer takes no batches."""
    inbox: Path | None = None
    """A folder whose files become batches."""
    keep: float | None = None
    """Seconds after which a batch expires."""
    read_only: bool = False
    """Refuse to add or remove batches for others. The inbox and expiry still work."""
    salvage: bool = False
    """Drop what is damaged in the state folder, instead of refusing to start."""
    max_queries: int = JobLimits.jobs
    max_query_memory: int = JobLimits.memory
    capacity: float = JobLimits.capacity
    metrics: str | None = None
    """Where to serve Prometheus metrics, to anyone who can reach that address."""
    transient: bool = False
    """It is searched while it answers, and no proof waits for it."""
    lan: bool = False
    """Find the other holders of the key on the local network."""
    follow: Sequence[Path] = ()
    """Logs, or globs, whose new lines are added."""
    keep_size: int | None = None
    """Bytes of batches, beyond which the oldest expire."""

    @property
    def retention(self) -> Retention:
        return Retention(self.keep, self.keep_size)

    @property
    def shard_is_fixed(self) -> bool:
        """It takes no batches and follows no files, so a replica can stand in while it is silent.

        Any new way for a running peer's data to change must make this false.
        """
        changes = not self.read_only or self.data or self.inbox or self.follow
        return not (self.state and (changes or self.keep or self.keep_size))

    def __post_init__(self) -> None:
        if not 0 < self.capacity < math.inf:
            raise InputError("--capacity needs a number above 0, such as 0.5 or 4")
        if self.keep is not None and not 0 < self.keep < math.inf:
            raise InputError("--keep needs a time above 0, such as 90m or 7d")
        for flag in ("inbox", "follow", "keep", "keep_size", "salvage"):
            if getattr(self, flag) and not self.state:
                name = flag.replace("_", "-")
                raise InputError(f"--{name} needs --state DIR, where the batches are kept")
        for folder in filter(Path.is_dir, self.follow):
            raise InputError(f"--follow {folder} is a folder; name its logs, as '{folder}/*.log'")
        if self.inbox and self.state:
            if not self.inbox.is_dir():
                raise InputError(f"--inbox {self.inbox} is not a folder")
            inbox, state = self.inbox.resolve(), self.state.resolve()
            if inbox in (state, state.parent):
                raise InputError("--inbox cannot be the --state folder, or the one that holds it")
