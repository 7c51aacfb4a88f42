"""The simulated medium: what happens to a frame between two devices, in each direction."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from random import Random
from typing import Any


@dataclass(frozen=True)
class Conditions:
    """One direction of one link."""

    latency: float = 0.001
    """Seconds one way."""
    jitter: float = 0.0
    """Up to this many seconds more. Frames stay in order unless `reorder` picks them."""
    bandwidth: float | None = None
    """Bits a second."""
    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    """The share of frames that are held back while later ones pass."""
    cut: bool = False


PROFILES = {
    "lan": Conditions(),
    "wifi-mesh": Conditions(latency=0.05, bandwidth=600e3, loss=0.05),
    "3g": Conditions(latency=0.15, bandwidth=400e3, loss=0.015),
    "satellite": Conditions(latency=0.3, bandwidth=256e3, loss=0.002),
    "uhf": Conditions(latency=0.3, bandwidth=64e3, loss=0.05),
    "vhf": Conditions(latency=1.0, bandwidth=9600, loss=0.1),
}


class Medium:
    """Frames on a link arrive in the order sent, unless its conditions reorder them."""

    def __init__(self, random: Random, conditions: Conditions) -> None:
        self.bytes: Counter[tuple[str, str]] = Counter()
        """Sent from one device to another, whether or not they arrived."""
        self.hidden: set[str] = set()
        """Simulated devices that can only dial out, as behind NAT. A dial to one gets no answer."""
        self._random = random
        self._clock = asyncio.get_running_loop().time
        self._default = conditions
        self._rules: list[tuple[str | None, str | None, dict[str, Any]]] = []
        self._conditions: dict[tuple[str, str], Conditions] = {}
        self._device_bandwidth: dict[str, float | None] = {}
        self._busy_until: defaultdict[tuple[str | None, str | None], float] = defaultdict(float)
        self._last_arrival: defaultdict[tuple[str, str], float] = defaultdict(float)

    def shape(
        self, a: str | None = None, b: str | None = None, *, one_way: bool = False, **changes: Any
    ) -> None:
        """Change fields of `Conditions` between two devices. None stands for every device."""
        replace(self._default, **changes)
        for ends in [(a, b)] if one_way else [(a, b), (b, a)]:
            self._rules.append((*ends, changes))
            for (source, target), old in self._conditions.items():
                if ends[0] in (None, source) and ends[1] in (None, target):
                    self._conditions[source, target] = replace(old, **changes)

    def limit_device(self, name: str, bandwidth: float | None) -> None:
        """Make all of a device's links share this many bits a second, each way."""
        self._device_bandwidth[name] = bandwidth

    def conditions(self, source: str, target: str) -> Conditions:
        if (source, target) not in self._conditions:
            changes: dict[str, Any] = {}
            for a, b, rule in self._rules:
                if a in (None, source) and b in (None, target):
                    changes |= rule
            self._conditions[source, target] = replace(self._default, **changes)
        return self._conditions[source, target]

    def carry(self, source: str, target: str, size: int) -> list[float]:
        """When each copy of a frame arrives; none does if it is lost."""
        link, chance = self.conditions(source, target), self._random.random
        self.bytes[source, target] += size
        if link.cut:
            return []
        left = self._queue((source, None), self._device_bandwidth.get(source), size, self._clock())
        left = self._queue((source, target), link.bandwidth, size, left)
        left = self._queue((None, target), self._device_bandwidth.get(target), size, left)
        if link.loss and chance() < link.loss:
            return []
        arrival = left + link.latency + (link.jitter and link.jitter * chance())
        if link.reorder and chance() < link.reorder:
            arrival += (2 * link.latency + link.jitter) * chance()
        else:
            # Timers that tie fire in no fixed order.
            arrival = max(arrival, self._last_arrival[source, target] + 1e-9)
            self._last_arrival[source, target] = arrival
        if link.duplicate and chance() < link.duplicate:
            return [arrival, arrival + 4 * link.latency * chance()]
        return [arrival]

    def _queue(
        self, line: tuple[str | None, str | None], bandwidth: float | None, size: int, ready: float
    ) -> float:
        if not bandwidth:
            return ready
        self._busy_until[line] = max(ready, self._busy_until[line]) + 8 * size / bandwidth
        return self._busy_until[line]
