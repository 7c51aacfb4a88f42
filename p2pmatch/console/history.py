"""The finished runs, in SQLite. Several consoles may share one file."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass, fields
from pathlib import Path

from platformdirs import user_state_path

from p2pmatch.errors import InputError

VERSION = 1
_APPLICATION = int.from_bytes(b"p2pH")
_MOST_KEPT = 10_000
_LOCK_WAIT = 2.0
_SCHEMA = """
CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    time REAL NOT NULL,
    kind TEXT NOT NULL,
    source TEXT NOT NULL,
    pattern TEXT,
    pattern_size INTEGER,
    nodes INTEGER NOT NULL,
    edges INTEGER NOT NULL,
    peers INTEGER NOT NULL,
    status TEXT NOT NULL,
    seconds REAL NOT NULL,
    bytes INTEGER NOT NULL,
    messages INTEGER NOT NULL
)
"""


@dataclass(frozen=True)
class Entry:
    time: float
    kind: str
    source: str
    pattern: str | None
    pattern_size: int | None
    """Its nodes and links together."""
    nodes: int
    edges: int
    """Summed over the distinct shards that answered."""
    peers: int
    status: str
    seconds: float
    bytes: int
    messages: int


_COLUMNS = [field.name for field in fields(Entry)]


def usual_path() -> Path:
    return user_state_path("p2pmatch") / "history.sqlite"


class History:
    """Keeps the newest runs, and refuses to open a file that is not a history of this version."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._transaction() as database:
            stamp = [
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            ]
            if stamp[0] != _APPLICATION:
                raise self._unusable("it is another program's database")
            if stamp[1] != VERSION:
                raise self._unusable(f"it has format {stamp[1]}, and this p2pmatch reads {VERSION}")

    def add(self, entry: Entry) -> None:
        marks = ", ".join("?" * len(_COLUMNS))
        with self._transaction() as database:
            added = database.execute(
                f"INSERT INTO runs ({', '.join(_COLUMNS)}) VALUES ({marks})", astuple(entry)
            )
            database.execute("DELETE FROM runs WHERE id <= ? - ?", (added.lastrowid, _MOST_KEPT))

    def latest(self, most: int) -> list[Entry]:
        with self._transaction() as database:
            select = f"SELECT {', '.join(_COLUMNS)} FROM runs ORDER BY id DESC LIMIT ?"
            return [Entry(*row) for row in database.execute(select, (most,))]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Makes the file whenever it is not there, so deleting it clears the history."""
        try:
            if not self.path.exists():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.path.touch(0o600)  # Patterns may say whom somebody is looking for.
            with closing(sqlite3.connect(self.path, _LOCK_WAIT)) as database, database:
                database.execute("BEGIN IMMEDIATE")
                if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                    database.execute(_SCHEMA)
                    database.execute(f"PRAGMA application_id = {_APPLICATION}")
                    database.execute(f"PRAGMA user_version = {VERSION}")
                yield database
        except (sqlite3.Error, OSError) as error:
            raise self._unusable(getattr(error, "strerror", None) or str(error)) from error

    def _unusable(self, reason: str) -> InputError:
        advice = "choose another file with --history"
        return InputError(f"cannot keep the history in {self.path}: {reason}; {advice}")
