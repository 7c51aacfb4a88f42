"""Reading a log a few lines at a time: what its header is, and where a record ends.

Each piece is read under the header by the usual readers, so it means what it would in the whole.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.files import format_of
from p2pmatch.graph.readers.header import HEADER_ROWS
from p2pmatch.graph.readers.load import read_lines
from p2pmatch.graph.readers.options import Format, ReadOptions
from p2pmatch.graph.readers.report import BadRow
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import EMPTY, joined

_LINE = re.compile(rb"[^\n]*\n")
_QUOTED = re.compile(rb'(?:^|(?<=[,;\t|])) ?"(?:[^"]++|"")*+("(?= *[,;\t|\r\n])|\Z)?')
_LONGEST_RECORD = 100
"""Lines. A quote that is still open after so many will never be closed."""
_PLACE = re.compile(r"line (\d+)")
_FORMATS: dict[Format | None, Format] = {
    "csv": "csv",
    "edgelist": "edgelist",
    "zeek": "zeek",
    "json": "jsonl",
    "jsonl": "jsonl",
}


@dataclass(frozen=True)
class Layout:
    """How a log's lines are to be read."""

    data_format: Format
    header: str
    """Its bytes, as Latin-1."""


@dataclass
class Piece:
    layout: Layout | None
    segment: Segment = EMPTY
    taken: int = 0
    """Bytes, up to the end of a line."""
    lines: int = 0
    bad: list[BadRow] = field(default_factory=list)


class Feed:
    """Reads the bytes that follow `line` lines of one log. No line stops the others."""

    def __init__(
        self, name: str, options: ReadOptions, line: int, on_warning: Callable[[str], None]
    ) -> None:
        self._name, self._line, self._on_warning = name, line, on_warning
        # A guess from a few lines could differ from one piece to the next.
        self._options = replace(options, skip_bad_rows=True, encoding=options.encoding or "utf-8")
        self._bad: list[BadRow] = []

    def read(
        self, content: bytes, layout: Layout | None, former: Layout | None, *, patient: bool
    ) -> Piece:
        """The complete records. Raises `InputError` if this is no log that can be read.

        A log that begins without a header has the layout of the `former` one of its name.
        Unless `patient`, a quote that is still open makes its line bad.
        """
        lines, start = _LINE.findall(content[: content.rfind(b"\n") + 1]), 0
        if layout is None:
            if content.startswith((b"\x1f\x8b", b"\xff\xfe", b"\xfe\xff")):
                raise InputError(f"{self._name}: a compressed or UTF-16 file cannot be followed")
            if not (found := self._find_layout(lines, former)):
                return Piece(None)
            layout, start = found
        records = list(enumerate(lines))[start:]
        stop = len(lines)
        if layout.data_format == "csv" and b'"' in content:
            records, stop = self._records(lines, start, patient=patient)
        if not self._decodes(content):
            records = [each for each in records if self._decodes(each[1], each[0])]
        if layout.data_format == "zeek":
            layout, parts = self._read_zeek(layout, records)
        else:
            # A writer that is restarted may write its header again.
            header = layout.header.encode("latin-1").removeprefix(b"\xef\xbb\xbf").splitlines()
            again = {mark + line for line in header for mark in (b"", b"\xef\xbb\xbf")}
            parts = self._read(layout, [r for r in records if r[1].rstrip(b"\r\n") not in again])
        segment = parts[0] if len(parts) == 1 else joined(parts)
        return Piece(layout, segment, sum(map(len, lines[:stop])), stop, self._bad)

    def _find_layout(self, lines: list[bytes], former: Layout | None) -> tuple[Layout, int] | None:
        """With the number of lines that it takes. None while more lines are needed to tell."""
        top = b"".join(lines[:HEADER_ROWS])
        if not top.strip():
            return None
        kind = format_of(Path(self._name), BytesIO(top), self._options.data_format)
        data_format = _FORMATS.get(kind or (former.data_format if former else None))
        if data_format is None:
            advice = "name its format with --data-format csv, jsonl, edgelist or zeek"
            raise InputError(f"{self._name}: only a log of lines can be followed; {advice}")
        same = former if former and former.data_format == data_format else None
        if data_format in ("zeek", "jsonl"):
            return same or Layout(data_format, ""), 0
        try:
            found = self._find_header(lines, data_format)
        except InputError:
            if not same or not same.header:
                raise
            return None if same.header.startswith(top.decode("latin-1")) else (same, 0)
        return (same, 0) if same and found and not found[1] else found

    def _find_header(self, lines: list[bytes], data_format: Format) -> tuple[Layout, int] | None:
        options, failure = replace(self._options, data_format=data_format), None
        for count, line in enumerate(lines[:HEADER_ROWS], 1):
            if line.strip() and not line.startswith((b"#", b"%")):
                bad: list[BadRow] = []
                try:
                    top = b"".join(lines[:count])
                    shard = read_lines(
                        self._name, top, options, on_bad_row=bad.append, on_warning=lambda _: None
                    )
                except InputError as error:
                    failure = failure or error
                    continue
                header = lines[: count - bool(bad or shard.merged.node_count)]
                return Layout(data_format, b"".join(header).decode("latin-1")), len(header)
        if failure:
            raise failure
        return None

    def _records(
        self, lines: list[bytes], start: int, *, patient: bool
    ) -> tuple[list[tuple[int, bytes]], int]:
        """Joins the lines that a quoted cell runs over. Also returns where the last record ends."""
        records = []
        while start < len(lines):
            record, stop = lines[start], start + 1
            ends = _quote_ends(record)
            while b"" in ends and stop < min(len(lines), start + _LONGEST_RECORD):
                record, stop = record + lines[stop], stop + 1
                ends = _quote_ends(record)
            if b"" in ends and patient and stop - start < _LONGEST_RECORD:
                break
            if b"" in ends or (None in ends and stop > start + 1):
                self._skip(start, "a quote is never closed")
                stop = start + 1
            else:
                records.append((start, record))
            start = stop
        return records, start

    def _read_zeek(
        self, layout: Layout, records: list[tuple[int, bytes]]
    ) -> tuple[Layout, list[Segment]]:
        """The header is the latest line of each kind that starts with `#`."""
        parts, start = [], 0
        for at in [at for at, (_, line) in enumerate(records) if line.startswith(b"#")]:
            parts += self._read(layout, records[start:at])
            lines = _LINE.findall(layout.header.encode("latin-1") + records[at][1])
            latest = {line.split()[0]: line for line in lines}
            header = b"".join(list(latest.values())[:HEADER_ROWS]).decode("latin-1")
            layout, start = replace(layout, header=header), at + 1
        return layout, parts + self._read(layout, records[start:])

    def _read(self, layout: Layout, records: list[tuple[int, bytes]]) -> list[Segment]:
        """A fault that ends a reading is narrowed down to its record by halving."""
        if not records:
            return []
        header, options = layout.header.encode("latin-1"), self._options
        bad: list[BadRow] = []
        try:
            shard = read_lines(
                self._name,
                header + b"".join(record for _, record in records),
                replace(options, data_format=layout.data_format),
                on_bad_row=bad.append,
                on_warning=lambda text: self._on_warning(self._unplaced(text)),
            )
        except Exception as error:
            if half := len(records) // 2:
                return self._read(layout, records[:half]) + self._read(layout, records[half:])
            self._skip(records[0][0], self._unplaced(str(error)))
            return []
        numbers = [at for at, record in records for _ in range(record.count(b"\n"))] if bad else []
        for row in bad:
            found = _PLACE.search(row.place)
            position = int(found[1]) - 1 - header.count(b"\n") if found else 0
            self._skip(numbers[min(max(position, 0), len(numbers) - 1)], row.reason)
        return [shard.merged]

    def _decodes(self, text: bytes, position: int | None = None) -> bool:
        """Halving would be slow where every line has this fault."""
        encoding = str(self._options.encoding)
        try:
            text.decode(encoding)
        except UnicodeError:
            if position is not None:
                self._skip(
                    position, f"not valid {encoding}; if the log has another, pass --encoding"
                )
            return False
        return True

    def _unplaced(self, text: str) -> str:
        """A line's number within a piece would mislead."""
        return re.sub(rf"^{re.escape(self._name)}(, line \d+)?: ", "", text)

    def _skip(self, position: int, reason: str) -> None:
        self._bad.append(BadRow(self._name, f"line {self._line + position + 1}", reason))


def _quote_ends(record: bytes) -> list[bytes | None]:
    """How each quoted cell ends: with its quote, still open (empty), or wrongly (None)."""
    return [found[1] for found in _QUOTED.finditer(record)] if b'"' in record else []
