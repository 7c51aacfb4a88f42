"""Which files some paths stand for: a graph's two tables, their parts, or a folder of shards."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.files import named_format, stem
from p2pmatch.graph.readers.keys import EDGE_TABLE, NODE_TABLE

_TABLE_FORMATS = ("csv", "edgelist", "jsonl", "parquet", "xlsx")
_SHARD = re.compile(r"shard-\d+")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_DEEPEST_PARTITION = 16
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class DataFile:
    path: Path
    whole: Path
    """The folder of which this file is a part, or else the file itself."""

    @property
    def table(self) -> str:
        return stem(self.whole)

    @property
    def partition(self) -> dict[str, str]:
        """The values that folders such as `year=2024` give to every row."""
        pairs = (part.split("=", 1) for part in self.path.relative_to(self.whole).parts[:-1])
        return {unquote(name): unquote(value.replace(_NO_VALUE, "")) for name, value in pairs}


def source_files(paths: Iterable[Path | str]) -> list[Path]:
    """The files that `read_graph` opens for these paths, each once."""
    return [file.path for file in data_files(paths)]


def data_files(paths: Iterable[Path | str]) -> list[DataFile]:
    files: dict[Path, DataFile] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        for file in _graph_in(path) if path.is_dir() else [DataFile(path, path)]:
            if not file.path.is_file():
                raise InputError(f"{file.path}: not a regular file; save the data to a file first")
            files.setdefault(file.path.resolve(), file)
    return list(files.values())


def is_shard(folder: Path) -> bool:
    return bool(_SHARD.fullmatch(folder.resolve().name))


def unread_in(folder: Path) -> list[Path]:
    """What a folder shows besides the files that are read from it."""
    files = _graph_in(folder)
    if any(file.whole == folder for file in files):
        return []
    read = {file.path.relative_to(folder).parts[0] for file in files}
    return [
        e for e in _entries(folder) if e.name.removesuffix(".gz") not in read and e.name not in read
    ]


def looks_like_graph_part(path: Path) -> bool:
    if is_shard(path):
        return True
    is_data = path.is_dir() or named_format(path)
    return bool(is_data and (NODE_TABLE.search(stem(path)) or EDGE_TABLE.search(stem(path))))


def listed(paths: list[Path]) -> str:
    more = f" and {len(paths) - _NAMES_SHOWN:,} more" if len(paths) > _NAMES_SHOWN else ""
    return ", ".join(path.name for path in paths[:_NAMES_SHOWN]) + more


def _entries(folder: Path) -> list[Path]:
    """Without hidden files, and markers such as Spark's `_SUCCESS`."""
    try:
        return sorted(e for e in folder.iterdir() if e.name[0] not in "._" or "=" in e.name)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def _graph_in(folder: Path) -> list[DataFile]:
    if tables := _tables_in(folder):
        return tables
    entries = _entries(folder)
    if shards := [entry for entry in entries if _SHARD.fullmatch(entry.name) and entry.is_dir()]:
        return [file for shard in shards for file in _tables_in(shard)]
    parts = list(_parts(folder))
    is_table = named_format(folder) in _TABLE_FORMATS or all(
        named_format(part) == "parquet" or part.name.startswith("part-") for part in parts
    )
    if not is_table:
        return []
    # Parts are numbered. Files with names of their own, such as links.parquet, are whole tables.
    return [
        DataFile(part, folder if part.parent != folder or re.search(r"\d", part.stem) else part)
        for part in parts
    ]


def _tables_in(folder: Path) -> list[DataFile]:
    entries = _entries(folder)
    chosen: list[DataFile] = []
    for name in ("nodes", "edges"):
        named = [entry for entry in entries if stem(entry) == name]
        found = [entry for entry in named if named_format(entry) in _TABLE_FORMATS]
        found = found or [e for e in named if e.is_dir() or named_format(e) == "json"]
        found = [table for table in found if table.name == f"{name}.csv"] or found
        if len(found) > 1:
            names = " and ".join(table.name for table in found)
            raise InputError(f"{folder}: holds both {names}; give the files to read one by one")
        for table in found:
            chosen += (DataFile(p, table) for p in (_parts(table) if table.is_dir() else [table]))
    return chosen


def _parts(folder: Path, depth: int = 0) -> Iterator[Path]:
    for entry in _entries(folder):
        if entry.is_dir():
            if "=" in entry.name and depth < _DEEPEST_PARTITION:
                yield from _parts(entry, depth + 1)
        elif named_format(entry) in (*_TABLE_FORMATS, "json") or _is_unnamed_parquet(entry):
            yield entry


def _is_unnamed_parquet(path: Path) -> bool:
    """Hive and Athena write parts without a suffix."""
    if path.suffix or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
