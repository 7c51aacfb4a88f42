"""Who is in the network: one record a name, merged so that any order gives the same result.

Only a peer raises its own version. Anyone may worsen the state at that version, and the peer
answers a false report with a higher one. A restarted peer does the same to its earlier self, so
no clock is involved. Two things outlast the choice of a winner: lost data (see `holdings`), and
within one version, the finding that the peer speaks another protocol.
"""

import asyncio
import zlib
from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, Any, TypeAlias, cast

from msgspec import Meta
from msgspec.structs import replace

from p2pmatch.errors import InputError
from p2pmatch.network import bodies
from p2pmatch.network.endpoint import Member, State
from p2pmatch.network.holdings import Holdings
from p2pmatch.network.messages import Message
from p2pmatch.network.wire import MAX_TEXT, WireError

MAX_PEERS = 2048
MAX_SUMMARY = 1024
MAX_NAME = 100

Stamp: TypeAlias = tuple[int, int, int, int]
"""A record's rank, and a checksum of what anyone may add to it."""
_LAST_DATE = 1 << 37


class Health(IntEnum):
    ALIVE = 0
    SUSPECT = 1
    DEAD = 2
    LEFT = 3
    FORGOTTEN = 4
    """Hidden, but kept so that a peer that missed the news cannot bring the record back."""


class Record(Message, frozen=True):
    """What the directory holds of one peer."""

    name: str
    version: Annotated[int, Meta(ge=0, lt=1 << 62)]
    health: Health
    boot: int
    """Drawn at random at each start, which tells apart two peers of one name."""
    address: str
    summary: Annotated[bytes, Meta(max_length=MAX_SUMMARY)]
    transient: bool = False
    fixed: bool = False
    holdings: Holdings = Holdings()
    since: Annotated[int, Meta(ge=0, lt=_LAST_DATE)] = 0
    speaks: int = 0
    """`Member` explains these."""

    def __post_init__(self) -> None:
        for text, most in ((self.name, MAX_NAME), (self.address, MAX_TEXT)):
            if not 0 < len(text.encode()) <= most:
                raise ValueError("a peer's name or address is empty or too long")

    @property
    def rank(self) -> tuple[int, int, int]:
        """The higher one wins."""
        return self.version, self.health, self.boot

    @property
    def stamp(self) -> Stamp:
        lost, speaks = self.holdings.lost, self.speaks
        added = zlib.crc32(repr((lost, speaks)).encode()) if lost or speaks else 0
        return self.version, self.health, self.boot, added

    @property
    def belongs(self) -> bool:
        if self.transient or self.health == Health.FORGOTTEN:
            return False
        bare = self.health == Health.LEFT and self.fixed and self.holdings == Holdings()
        return not (bare and self._read_summary().get("nodes") == 0)

    @property
    def owed(self) -> Holdings:
        """What the next peer of this name must have. Retiring a peer gives up its data."""
        retired = self.transient or self.health == Health.FORGOTTEN
        return replace(self.holdings, latest=None) if retired else self.holdings

    def joined(self, other: "Record") -> "Record":
        winner, loser = (other, self) if other.rank > self.rank else (self, other)
        speaks = max(self.speaks, other.speaks) if self.version == other.version else winner.speaks
        return replace(winner, holdings=winner.holdings.inheriting(loser.owed), speaks=speaks)

    @property
    def checksum(self) -> int:
        return zlib.crc32(b"%s %d %d %d %d" % (self.name.encode(), *self.stamp)) ** 2 >> 16

    @property
    def roster_checksum(self) -> int:
        """Unlike `checksum`, it stays the same while the peer takes batches or is doubted."""
        facts = self.name, self.boot, self.health == Health.FORGOTTEN, self.holdings.lost
        return zlib.crc32(ascii(facts).encode()) ** 2 >> 16

    def member(self) -> Member:
        state = cast(State, self.health.name.lower())
        standing = self.belongs, self.fixed, self.holdings, self.since, self.speaks
        return Member(self.name, self.address, state, self._read_summary(), *standing)

    def _read_summary(self) -> dict[str, Any]:
        try:
            summary = bodies.unpack(self.summary)
        except WireError:
            summary = None
        return summary if type(summary) is dict else {}


def check_name(name: str) -> str:
    if not name.isprintable() or not name.strip() or len(name.encode()) > MAX_NAME:
        raise InputError(f"a peer's name must be 1 to {MAX_NAME} bytes of printable text: {name!r}")
    return name


class Directory:
    """Under `merge` a name's rank only rises, and no name is ever removed."""

    def __init__(self, owner: str) -> None:
        self.owner = owner
        self.records: dict[str, Record] = {}
        self.watchers: list[Callable[[Record | None, Record], None]] = []
        """Each is called with the old and the new record at every change."""
        self._checksums = self._roster_checksums = 0
        self._changed = asyncio.Event()

    @property
    def digest(self) -> int:
        """Equal for directories that agree."""
        return self._checksums & 0xFFFFFFFF

    @property
    def roster(self) -> int:
        return self._roster_checksums & 0xFFFFFFFF

    def merge(self, record: Record) -> bool:
        """Returns whether the record was news."""
        old = self.records.get(record.name)
        record = old.joined(record) if old else record
        if record.stamp == old.stamp if old else len(self.records) >= MAX_PEERS:
            return False
        self.adopt(record)
        return True

    def adopt(self, record: Record) -> None:
        """Take a record whatever its stamp. Only for one's own, or if it is never passed on."""
        old = self.records.get(record.name)
        self.records[record.name] = record
        self._checksums += record.checksum - (old.checksum if old else 0)
        self._roster_checksums += record.roster_checksum - (old.roster_checksum if old else 0)
        for watcher in self.watchers:
            watcher(old, record)
        self._changed.set()

    async def differs_from(self, digest: int) -> int:
        """The digest, as soon as it is not this one."""
        while digest == self.digest:
            self._changed.clear()
            await self._changed.wait()
        return self.digest

    def members(self) -> list[Member]:
        records = (self.records[name] for name in sorted(self.records))
        return [record.member() for record in records if record.health != Health.FORGOTTEN]

    def others(self, *healths: Health) -> list[str]:
        return [
            name
            for name, record in self.records.items()
            if record.health in healths and name != self.owner
        ]

    def living(self) -> list[str]:
        return self.others(Health.ALIVE)

    def address_of(self, name: str) -> str | None:
        record = self.records.get(name)
        return record.address if record else None

    def stamps(self) -> dict[str, Stamp]:
        return {name: record.stamp for name, record in self.records.items()}

    def compare(self, stamps: dict[str, Stamp]) -> tuple[list[Record], list[str]]:
        """The records that another directory lacks, and the names for which it has better."""
        mine = self.stamps()
        newer = [self.records[name] for name in mine if _adds(mine[name], stamps.get(name))]
        return newer, [name for name in stamps if _adds(stamps[name], mine.get(name))]


def _adds(stamp: Stamp, other: Stamp | None) -> bool:
    return other is None or (stamp != other and stamp[:3] >= other[:3])
