"""What peers ask of each other to keep their directories."""

from typing import NamedTuple, Self

from p2pmatch.network.directory import Directory, Record, Stamp
from p2pmatch.network.holdings import Mark
from p2pmatch.network.messages import Message, Operation


class News(Message, frozen=True):
    source: str
    records: list[Record]


class Stamps(Message, frozen=True):
    owner: str
    stamps: dict[str, Stamp]

    @classmethod
    def of(cls, directory: Directory) -> Self:
        return cls(directory.owner, directory.stamps())


class DirectoryDiff(Message, frozen=True):
    """The records that the asker lacks, and the names for which it has better."""

    newer: list[Record]
    wanted: list[str]


class Age(NamedTuple):
    seconds: float
    boot: int


PROBE = Operation[int, bool | None]("probe")
"""Given a directory's digest: True if ours differs, and otherwise None, which takes no bytes."""
NEWS = Operation[News, None]("news")
SYNC = Operation[Stamps, DirectoryDiff]("sync")
AWAIT = Operation[int, int]("await")
"""Given a directory's digest: ours, as soon as it differs."""
DIFFERENCES = Operation[Stamps, list[Record]]("differences")
"""Our own record, and every other that the asker has otherwise, be it older or newer."""
FORGET = Operation[str, bool]("forget")
"""True if the peer runs, and only the loss of its former data was accepted."""
ACCEPT = Operation[list[Mark], Record]("accept")
WHO = Operation[Record, Age]("who")
