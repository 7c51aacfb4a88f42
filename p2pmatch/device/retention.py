"""Which batches are due to go, by age and by size, on a device whose clock may be wrong.

Ages follow the time since the device booted, which nobody sets. Whatever the wall clock gains or
loses against that is a correction, and is added to the store's `skew`. Across a reboot a correction
cannot be told from time spent switched off, so only a little of such a gap is believed.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from p2pmatch.graph.store import Batch, Store, StoreError
from p2pmatch.graph.store.store import FULL_BATCH

_CLOCK = "clock"
_SMALLEST_CORRECTION, _SAVE_EVERY = 1.0, 600.0
_BELIEVED_GAP = 0.1
"""Of `--keep`."""
_SWEEPS_A_LIFETIME = 100
"""Each sweep may rebuild a merged segment, so batches that expire close together go together."""
_SWEEP_PAUSES = 0.5, 600.0
"""Seconds, at least and at most."""
_AFTER_A_SWEEP = 0.9
"""Of `--keep-size`, for the same reason."""
_LONGEST_SPAN = 3600.0
_BYTES_A_LINE, _BATCHES_A_LIMIT = 200, 20


@dataclass(frozen=True)
class Retention:
    age: float | None = None
    size: int | None = None

    @property
    def pause(self) -> float:
        least, most = _SWEEP_PAUSES
        return least if self.size else min(max(self.span, least), most)

    @property
    def span(self) -> float:
        """Seconds of followed lines in one batch. They expire with the newest."""
        return self.age / _SWEEPS_A_LIFETIME if self.age else _LONGEST_SPAN

    @property
    def lines_a_batch(self) -> int:
        return int(min(FULL_BATCH, (self.size or math.inf) / _BATCHES_A_LIMIT / _BYTES_A_LINE))

    def sweep(self, store: Store, now: float) -> list[Batch]:
        """Remove what is due. The newest batch is never dropped for its size."""
        batches, due = store.ages(now) if self.age or self.size else [], []
        total, most = sum(size for _, _, size in batches), self.size or math.inf
        room = most * _AFTER_A_SWEEP if total > most else most
        for batch_id, age, size in batches:
            if age > (self.age or math.inf) or (total > room and batch_id != batches[-1][0]):
                due.append(batch_id)
                total -= size
        return store.remove(due) if due else []


class Reading(NamedTuple):
    boot: str
    """Empty where the system does not tell one boot from another."""
    uptime: float
    wall: float


def read_clocks() -> Reading:
    boot = ""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    steady = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
    return Reading(boot, time.clock_gettime(steady), time.time())


class Clock:
    """Keeps a store's `skew` such that setting the device's clock changes no batch's age."""

    def __init__(self, store: Store, keep: float | None) -> None:
        self._store, self._last = store, read_clocks()
        if saved := store.memos.get(_CLOCK):
            before, now = Reading(*saved[:3]), self._last
            gap, passed = now.wall - before.wall, now.uptime - before.uptime
            if not now.boot or now.boot != before.boot:
                believed = min(gap, _BELIEVED_GAP * (keep or 0))
                passed = max(believed, now.uptime if now.boot else 0)
            store.skew = saved[3] + gap - passed
        self._save()

    def now(self) -> float:
        """The time by the wall clock, with the skew up to date. It may wait for the disk."""
        now = read_clocks()
        passed = now.uptime - self._last.uptime
        correction = now.wall - self._last.wall - passed
        if abs(correction) > _SMALLEST_CORRECTION or passed > _SAVE_EVERY:
            self._store.skew += correction
            self._last = now
            self._save()
        return now.wall

    def _save(self) -> None:
        with suppress(StoreError):  # On a full disk the older reading has to do.
            self._store.remember({_CLOCK: [*self._last, self._store.skew]})
