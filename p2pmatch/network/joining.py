"""Whether a peer may take its directory for the whole network's.

It may once it has compared directories with a peer that it was told to join or knew before. That
holds until it next sleeps, since peers may have joined meanwhile of which it has not heard.
"""

import asyncio
from collections.abc import Callable, Sequence

from p2pmatch.network.directory import Directory, Health
from p2pmatch.network.endpoint import Unreached

_ASLEEP = 5.0
"""Seconds by which a round of gossip is overdue. A shorter stop is no worse than slow news."""


class Joining:
    """`unreached` is empty only if there is nobody to compare with, or that has been done."""

    def __init__(self, directory: Directory, wall_time: Callable[[], float]) -> None:
        self.ever_joined = True
        """False until a `--join` address has answered. Peers met before then may be an island."""
        self._directory, self._wall_time = directory, wall_time
        self._clock = asyncio.get_running_loop().time
        self._seeds: dict[str, int] = {}
        """Each with the other version of the protocol that it speaks, or 0."""
        self._known: list[str] = []
        self._compared = False
        self._wakings = self._since = 0
        self._due = float("inf"), float("inf")

    def start(self, seeds: Sequence[str]) -> None:
        self._seeds = dict.fromkeys(seeds, 0)
        self._doubt()
        self.ever_joined = bool(self._known) or not seeds

    @property
    def wakings(self) -> int:
        """A comparison counts only if this was the same at its start."""
        self._notice_sleep()
        return self._wakings

    def expect_round(self, seconds: float) -> None:
        """The next call is due within this time, unless the peer sleeps."""
        self._notice_sleep()
        self._due = self._clock() + seconds + _ASLEEP, self._wall_time() + seconds + _ASLEEP

    def compared(self, peer: str, wakings: int, address: str | None = None) -> None:
        address = address or self._directory.address_of(peer) or ""
        if peer == self._directory.owner:
            self._seeds.pop(address, None)
            self.ever_joined |= not self._seeds
            return
        if address in self._seeds:
            self._seeds[address] = 0
        if wakings == self.wakings and (address in self._seeds or peer in self._known):
            self._compared = self.ever_joined = True

    def awaits(self, address: str) -> bool:
        return address in self._seeds and not self._compared

    def speaks_another_version(self, address: str, version: int) -> None:
        if address in self._seeds:
            self._seeds[address] = version

    def unreached(self) -> list[Unreached]:
        self._notice_sleep()
        if self._compared and not any(self._seeds.values()):
            return []
        records = self._directory.records
        by_address = {r.address: r for r in sorted(records.values(), key=lambda r: -r.health)}
        names = {} if self._compared else {n: 0 for n in self._known if records[n].belongs}
        for seed, version in self._seeds.items():
            record = by_address.get(seed)
            if (version or not self._compared) and not (record and record.health > Health.LEFT):
                names[record.name if record else seed] = version
        names.pop(self._directory.owner, None)
        return [Unreached(name, self._since, version) for name, version in names.items()]

    def _notice_sleep(self) -> None:
        # A suspended device stops the first clock, and only the second shows it.
        if self._clock() > self._due[0] or self._wall_time() > self._due[1]:
            self._due = float("inf"), float("inf")
            self._wakings += 1
            self._doubt()

    def _doubt(self) -> None:
        others = [name for name in self._directory.records if name != self._directory.owner]
        self._known = others if self.ever_joined or not self._seeds else []
        self._compared, self._since = False, int(self._wall_time())
