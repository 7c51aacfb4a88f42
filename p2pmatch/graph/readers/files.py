"""What format a file is in, and its bytes once unpacked."""

import gzip
import re
from pathlib import Path
from typing import IO, cast

from p2pmatch.graph.readers.options import FREELY_UNPACKED, GREATEST_EXPANSION, Format

_SUFFIXES: dict[Format, str] = {
    "csv": ".csv .tsv .tab .psv",
    "edgelist": ".txt .edges .edgelist .el",
    "json": ".json",
    "jsonl": ".jsonl .ndjson",
    "graphml": ".graphml .graphmlz",
    "gml": ".gml",
    "gexf": ".gexf",
    "mtx": ".mtx",
    "ntriples": ".nt .nq",
    "turtle": ".ttl .trig",
    "parquet": ".parquet .pq",
    "xlsx": ".xlsx .xlsm",
}
_FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
# These would pass for a table or an edge list, so they outrank such a name or flag.
_SIGNATURES: dict[Format, str] = {
    "zeek": r"#separator |#fields\t",
    "mtx": r"(?i)%%?MatrixMarket\s",
    "json": r'\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:',
}
_OPENINGS: dict[Format, str] = {
    "parquet": r"PAR1",
    "xlsx": r"PK\x03\x04",
    **_SIGNATURES,
    "graphml": r"(?s).*<(?:\w+:)?graphml[\s>]",
    "gexf": r"(?s).*<gexf[\s>]",
    "json": r"\s*(?:\[\s*)?\{",
    "edgelist": r"%\s*(?:a?sym|bip)\b",
    "gml": r"(?s).*\bgraph\s*\[",
    "turtle": r"(?im)(?:#.*\n|[\r\n])*(?:@?prefix\s|@base\s|(?:<[^\s>]*>|_:\S+)\s+<)",
}
_UNREAD = {
    "Pajek": r"(?i)(?:\s|%.*)*+\*(?:vertices|network)\s",
    "Graphviz DOT": r"(?i)(?:\s|(?://|#).*|(?s:/\*.*?\*/))*+"
    r'(?:strict\s+)?(?:di)?graph\b\s*(?:"[^"]*"|[\w.]+)?\s*\{(?![\'}].*\n\S+ \S+ \{)',
}


class ExpansionError(OSError):
    """A gzip that is out of all proportion to its size."""


def _plain(path: Path) -> Path:
    return Path(path.name.lower().removesuffix(".gz"))


def stem(path: Path) -> str:
    return _plain(path).stem


def named_format(path: Path) -> Format | None:
    return _FORMATS.get(_plain(path).suffix)


class _Unpacking(gzip.GzipFile):
    def __init__(self, raw: IO[bytes]) -> None:
        super().__init__(fileobj=raw, mode="rb")
        self._packed = raw

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1(size))

    def _checked(self, block: bytes) -> bytes:
        if self.tell() > max(FREELY_UNPACKED, GREATEST_EXPANSION * self._packed.tell()):
            raise ExpansionError(
                f"it unpacks to over {FREELY_UNPACKED >> 20} MiB at more than "
                f"{GREATEST_EXPANSION} times its size, which is the limit; if it is sound, "
                "unpack it first"
            )
        return block


def open_bytes(raw: IO[bytes]) -> IO[bytes]:
    """The file from its start, unpacked if it is gzipped, whatever its name says."""
    raw.seek(0)
    packed = raw.read(2) == b"\x1f\x8b"
    raw.seek(0)
    return cast(IO[bytes], _Unpacking(raw)) if packed else raw


def _head(raw: IO[bytes]) -> str:
    """The opening as far as it is ASCII, also in UTF-16."""
    head = open_bytes(raw).read(4096).replace(b"\0", b"")
    return re.sub(rb"^(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)", b"", head).decode("latin-1")


def format_of(path: Path, raw: IO[bytes], stated: Format | None = None) -> Format | None:
    """As stated, or by the file's name, or else by how it opens."""
    named = stated or named_format(path)
    if named == "jsonl" and re.match(r"\s*\[\s*\{", _head(raw)):
        return "json"
    if named not in (None, "csv", "edgelist"):
        return named
    head, openings = _head(raw), _SIGNATURES if named else _OPENINGS
    return next((name for name, opening in openings.items() if re.match(opening, head)), named)


def unread_format(raw: IO[bytes]) -> str | None:
    """The name of a format that is known, but has no reader."""
    head = _head(raw)
    return next((name for name, opening in _UNREAD.items() if re.match(opening, head)), None)
