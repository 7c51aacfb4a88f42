"""Which files some paths stand for, and what format each is in."""

import gzip
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO, cast

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.options import Format

_SUFFIXES: dict[Format, str] = {
    "csv": ".csv .tsv .tab .psv",
    "edgelist": ".txt .edges .edgelist .el",
    "json": ".json",
    "graphml": ".graphml .graphmlz",
    "gml": ".gml",
    "gexf": ".gexf",
    "ntriples": ".nt .nq",
    "turtle": ".ttl .trig",
    "parquet": ".parquet .pq",
    "xlsx": ".xlsx .xlsm",
}
_FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_TABLE_FORMATS = ("csv", "edgelist", "parquet", "xlsx")
_OPENINGS: dict[Format, bytes] = {
    "parquet": rb"PAR1",
    "xlsx": rb"PK\x03\x04",
    "graphml": rb"(?s).*<graphml[\s>]",
    "gexf": rb"(?s).*<gexf[\s>]",
    "json": rb"\s*\{",
    "gml": rb"(?s).*\bgraph\s*\[",
    "turtle": rb"(?im)(?:#.*\n|[\r\n])*(?:@?prefix\s|@base\s|(?:<[^\s>]*>|_:\S+)\s+<)",
}


def source_files(paths: Iterable[Path | str]) -> list[Path]:
    """The files that `read_graph` opens for these paths, each once."""
    files: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        for file in _tables_in(path) if path.is_dir() else [path]:
            if not file.is_file():
                raise InputError(f"{file}: not a regular file; save the data to a file first")
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _tables_in(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    tables = [entry for entry in entries if _FORMATS.get(_plain(entry).suffix) in _TABLE_FORMATS]
    chosen = []
    for name in ("nodes", "edges"):
        found = [table for table in tables if stem(table) == name]
        found = [table for table in found if table.name == f"{name}.csv"] or found
        if len(found) > 1:
            names = " and ".join(table.name for table in found)
            raise InputError(f"{folder}: holds both {names}; give the files to read one by one")
        chosen += found
    return chosen


def _plain(path: Path) -> Path:
    return Path(path.name.lower().removesuffix(".gz"))


def stem(path: Path) -> str:
    return _plain(path).stem


def open_bytes(raw: IO[bytes]) -> IO[bytes]:
    """The file from its start, unpacked if it is gzipped, whatever its name says."""
    raw.seek(0)
    packed = raw.read(2) == b"\x1f\x8b"
    raw.seek(0)
    return cast(IO[bytes], gzip.GzipFile(fileobj=raw, mode="rb")) if packed else raw


def format_of(path: Path, raw: IO[bytes]) -> Format | None:
    """By the file's name, or else by how it opens."""
    if named := _FORMATS.get(_plain(path).suffix):
        return named
    head = open_bytes(raw).read(4096).removeprefix(b"\xef\xbb\xbf")
    return next((name for name, opening in _OPENINGS.items() if re.match(opening, head)), None)
