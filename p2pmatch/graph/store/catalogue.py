"""What a store holds, as keys with JSON values. A change is durable, and all or nothing.

SQLite gives the transactions. It does not notice a changed byte in a value, so the entries'
checksums are also added up, which catches a lost entry too.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from p2pmatch.graph.store.disk import FORMAT, DamageError, StoreError

_SCHEMA = f"""
    BEGIN;
    CREATE TABLE entries (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE seal (checksum INTEGER NOT NULL);
    INSERT INTO seal VALUES (0);
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
_NOT_DAMAGE = (
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
)


class Catalogue:
    """Not for two threads at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._failing("open"):
            self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)

    def close(self) -> None:
        self._database.close()

    def load(self, *, may_create: bool) -> dict[str, Any]:
        """Every entry, in order of key. Call this first."""
        run = self._database.execute
        with self._failing("open"):
            # EXTRA also syncs the folder, without which a power cut could undo a commit.
            run("PRAGMA synchronous = EXTRA")
            run("PRAGMA temp_store = MEMORY")
            if not run("SELECT name FROM sqlite_master").fetchall():
                if not may_create:
                    raise DamageError(self._path, "it is empty or was deleted")
                self._database.executescript(_SCHEMA)
            if (version := run("PRAGMA user_version").fetchone()[0]) not in (1, FORMAT):
                reason = f"{self._path} has format {version}, and this version reads {FORMAT}"
                raise StoreError(f"{reason}; it is from a newer p2pmatch, or damaged")
            if run("PRAGMA integrity_check").fetchall() != [("ok",)]:
                raise DamageError(self._path, "its pages are inconsistent")
            entries = run("SELECT key, value FROM entries ORDER BY key").fetchall()
            checksum = sum(_checksum(*entry) for entry in entries)
            if run("SELECT checksum FROM seal").fetchall() != [(checksum,)]:
                raise DamageError(self._path, "its checksum is wrong")
        return {key: json.loads(value) for key, value in entries}

    def holds(self, key: str, value: Any) -> bool:
        with self._failing("read"):
            return bool(json.loads(self._value(key) or "null") == value)

    def change(self, values: Mapping[str, Any]) -> None:
        """A value of None deletes its key."""
        run = self._database.execute
        with self._failing("write"), self._database:
            run("BEGIN IMMEDIATE")
            if run("PRAGMA user_version").fetchone()[0] != FORMAT:
                run(f"PRAGMA user_version = {FORMAT}")
            for key, value in values.items():
                text = None if value is None else json.dumps(value, separators=(",", ":"))
                shift = _checksum(key, text) - _checksum(key, self._value(key))
                run("UPDATE seal SET checksum = checksum + ?", [shift])
                if text is None:
                    run("DELETE FROM entries WHERE key = ?", [key])
                else:
                    run("REPLACE INTO entries VALUES (?, ?)", [key, text])

    def _value(self, key: str) -> str | None:
        found = self._database.execute("SELECT value FROM entries WHERE key = ?", [key]).fetchall()
        return found[0][0] if found else None

    @contextmanager
    def _failing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _NOT_DAMAGE:
                raise StoreError(f"cannot {verb} {self._path}: {error}") from error
            raise DamageError(self._path, str(error)) from error


def _checksum(key: str, value: str | None) -> int:
    return 0 if value is None else zlib.crc32(f"{key}\n{value}".encode())
