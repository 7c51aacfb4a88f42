"""The matches that a watch has reported, and the file from which a later watch can go on.

The file is JSON Lines. The first has the format and a checksum of the query. Each other one is a
match that was reported, as `[cost, [id, ...]]`, or one that ceased, with `null` for its cost.
With `--distinct edges`, the keys of the chosen edges follow the ids.
"""

import json
import math
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from fcntl import LOCK_EX, LOCK_NB, flock
from hashlib import blake2b
from pathlib import Path
from typing import IO

import msgspec
import numpy as np

from p2pmatch.arrays import Bools, Keys
from p2pmatch.errors import InputError
from p2pmatch.graph.store.disk import write_whole, writing
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.ranking import Distinct
from p2pmatch.jobs.match.algorithm.results import Match

FORMAT = 1
_Entry = tuple[float | None, list[str | None]]


@dataclass(frozen=True)
class KeyedMatch(Match):
    """With `--distinct edges`, matches on the same nodes are told apart by these."""

    edge_keys: tuple[str, ...] = ()
    """A hash of each chosen edge, in hexadecimal."""


def with_edge_keys(match: Match, pattern: Pattern, keys: Keys) -> Match:
    if not pattern.every_edge:
        return match
    edges = keys[pattern.size : pattern.size + len(pattern.compared)].tolist()
    return KeyedMatch(**vars(match), edge_keys=tuple(f"{key:016x}" for key in edges))


class Seen:
    """A match's *identity* is the keys of its nodes, sorted if only their set counts.

    `--distinct edges` adds the keys of its edges, and `--per` keeps only that one node's.
    """

    def __init__(self, pattern: Pattern, distinct: Distinct) -> None:
        self._pattern, self._query, self._as_sets = pattern, pattern.query, distinct == "sets"
        self._width = pattern.size + len(pattern.compared) * pattern.every_edge
        per = pattern.per
        self._telling = slice(self._width) if per is None else slice(per, per + 1)
        self._entries: dict[bytes, _Entry] = {}
        self._path: Path | None = None
        self._file: IO[bytes] | None = None
        self._held, self._heading = ExitStack(), b""
        self.resumed = False

    def keep_in(self, path: Path, question: object) -> None:
        """Take in what the file has. It must be of a watch with an equal `question`."""
        checksum = blake2b(json.dumps(question).encode(), digest_size=8).hexdigest()
        self._heading = _line({"p2pmatch-watch": FORMAT, "query": checksum})
        self._path = path
        heading, *lines = self._open(path).read().split(b"\n")
        if not heading and not lines:
            return
        if heading + b"\n" != self._heading:
            reason = "it is not from a watch with this query, these flags and this version"
            raise InputError(f"--resume {path}: {reason}; name another file")
        # A last line without its end was cut short by a crash.
        for number, line in enumerate(lines[:-1], 2):
            with suppress(ValueError, OverflowError):
                entry = msgspec.json.decode(line, type=_Entry)
                if len(entry[1]) == self._width:
                    self._apply(entry)
                    continue
            raise InputError(f"--resume {path}, line {number}: damaged; delete that line")
        self.resumed = True
        self.save()

    def save(self) -> None:
        """Write the file afresh. Until this is first called, it does not count as begun."""
        if self._path:
            write_whole(self._path, [self._heading, *map(_line, self._entries.values())])
            self._held.close()
            self._file = self._open(self._path)

    def close(self) -> None:
        self._held.close()

    def identity(self, match: Match) -> bytes:
        return self._identity(_names(match))

    def identities(self, keys: Keys) -> list[bytes]:
        telling = keys[:, self._telling]
        return [row.tobytes() for row in (np.sort(telling) if self._as_sets else telling)]

    def __contains__(self, identity: bytes) -> bool:
        return identity in self._entries

    def lacks(self, keys: Keys) -> Bools:
        return np.array([each not in self._entries for each in self.identities(keys)], np.bool_)

    def note(self, match: Match, *, ceased: bool = False) -> None:
        entry = None if ceased else match.cost, _names(match)
        self._apply(entry)
        if self._path and self._file:
            with writing(self._path):
                self._file.write(_line(entry))

    def other_than(self, found: Iterable[bytes], through: Keys | None = None) -> list[Match]:
        """Those not `found`, without details. `through` limits them to those with such a node."""
        if through is not None and not len(through):
            return []
        known, still = list(self._entries), set(found)
        if through is not None:
            keys = np.frombuffer(b"".join(known), np.uint64).reshape(-1, self._width)
            known = [known[at] for at in np.flatnonzero(np.isin(keys, through).any(axis=1))]
        return [self._match(*self._entries[each]) for each in known if each not in still]

    def _match(self, cost: float | None, ids: list[str | None]) -> Match:
        assert cost is not None
        nodes = {node.name: name for node, name in zip(self._query.nodes, ids, strict=False)}
        match = Match(cost, math.exp(-cost / self._query.norm), nodes, {}, ())
        return with_edge_keys(match, self._pattern, self._keys(ids))

    def _keys(self, names: list[str | None]) -> Keys:
        ids, edges = names[: self._pattern.size], names[self._pattern.size :]
        nodes = keys_of([name or "" for name in ids]) * np.array([name is not None for name in ids])
        return np.append(nodes, np.array([int(key or "", 16) for key in edges], np.uint64))

    def _identity(self, ids: list[str | None]) -> bytes:
        return self.identities(self._keys(ids)[None])[0]

    def _apply(self, entry: _Entry) -> None:
        if entry[0] is None:
            self._entries.pop(self._identity(entry[1]), None)
        else:
            self._entries[self._identity(entry[1])] = entry

    def _open(self, path: Path) -> IO[bytes]:
        if path.exists() and not path.is_file():
            raise InputError(f"--resume {path} is not a file")
        try:
            file = self._held.enter_context(path.open("a+b", buffering=0))
            flock(file, LOCK_EX | LOCK_NB)
        except BlockingIOError:
            raise InputError(f"--resume {path} is in use by another watch") from None
        except OSError as error:
            raise InputError(f"--resume {path}: {error.strerror}") from None
        file.seek(0)
        return file


def _names(match: Match) -> list[str | None]:
    return [*match.nodes.values(), *(match.edge_keys if isinstance(match, KeyedMatch) else ())]


def _line(value: object) -> bytes:
    return msgspec.json.encode(value) + b"\n"
