"""Cutting delimited text into cells, a few thousand lines at a time."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from p2pmatch.graph.packed import LINE_END, Packed
from p2pmatch.graph.readers.header import Header
from p2pmatch.graph.readers.options import LONGEST_CELL, LONGEST_LINE
from p2pmatch.graph.readers.report import Report
from p2pmatch.graph.readers.table import Row, TableChunk, blocks_of

_CHUNK = 1 << 18
_QUOTE = ord('"')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    padded: bool = False
    """Whether a space follows each delimiter."""

    def cells(self, line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=self.padded))
        except csv.Error:
            return [line]

    def leading_rows(self, lines: list[str]) -> list[Row]:
        """The rows in these lines, as far as they can be read, each with its last line."""
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.padded)
        rows = []
        with suppress(csv.Error):
            for cells in reader:
                rows.append((reader.line_num, cells))
        return rows


class Lines:
    """Text that knows which line it is at, and refuses a line without end."""

    def __init__(self, text: TextIO, report: Report) -> None:
        self._text, self.report = text, report
        self.taken = 0
        """The number of lines handed out."""

    def __iter__(self) -> Iterator[str]:
        while line := self._rest_of_line(""):
            self.taken += 1
            yield line

    def chunks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first."""
        while chunk := self._text.read(_CHUNK):
            chunk += self._rest_of_line(chunk)
            first = self.taken + 1
            self.taken += _line_ends(chunk)
            yield first, chunk

    def _rest_of_line(self, ahead: str) -> str:
        line = self._text.readline(LONGEST_LINE)
        if len(line) == LONGEST_LINE:
            reason = f"the line is longer than the limit of {LONGEST_LINE:,} characters"
            raise self.report.error(reason, self.taken + _line_ends(ahead) + 1)
        return line


def _line_ends(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def split_blocks(lines: Lines, dialect: Dialect, header: Header) -> Iterator[TableChunk]:
    # The limit is the whole process's, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    width, padding = header.width, _Padding(header, lines.report)
    for first, chunk in lines.chunks():
        columns = None if dialect.padded else plain_columns(chunk, dialect.delimiter, width)
        if columns:
            yield TableChunk(columns, range(first, first + len(columns[0])))
        else:
            rows = map(padding.fill, _rows(chunk, first, lines, dialect))
            yield from blocks_of(rows, width, lines.report)


class _Padding:
    """Spreadsheets may leave out a row's last cells when they are empty."""

    def __init__(self, header: Header, report: Report) -> None:
        self._least, self._width = max((header.nodes or header).keys.values()) + 1, header.width
        self._report, self._warned = report, False

    def fill(self, row: Row) -> Row:
        line, cells = row
        if not self._least <= len(cells) < self._width or not "".join(cells).strip():
            return row
        if not self._warned:
            self._warned = True
            short = f"the row has {len(cells)} of the header's {self._width} cells"
            self._report.warn(f"{short}; in such rows the rest are taken as empty", line)
        return line, [*cells, *[""] * (self._width - len(cells))]


def plain_columns(chunk: str, delimiter: str, width: int) -> list[Packed] | None:
    """The columns, if every line is as wide as the header and quotes only enclose cells."""
    if not delimiter.isascii():
        return None
    if "\r" in chunk:
        chunk = chunk.replace("\r\n", "\n").replace("\r", "\n")
    utf8 = np.frombuffer(chunk.removesuffix("\n").encode() + b"\n", np.uint8)
    is_end, is_delimiter = utf8 == LINE_END, utf8 == ord(delimiter)
    if '"' in chunk:
        is_delimiter &= ~np.logical_xor.accumulate(utf8 == _QUOTE)
    stops = np.flatnonzero(is_end | is_delimiter) + 1
    rows = np.count_nonzero(is_end)
    if len(stops) != rows * width or not is_end[stops[width - 1 :: width] - 1].all():
        return None
    starts = np.concatenate([[0], stops[:-1]])
    if '"' in chunk:
        quoted = (stops - starts > 2) & (utf8[starts] == _QUOTE) & (utf8.take(stops - 2) == _QUOTE)
        if 2 * np.count_nonzero(quoted) != chunk.count('"'):
            return None
        starts, stops = starts + quoted, stops - quoted
    return [Packed.cut(utf8, starts[at::width], stops[at::width]) for at in range(width)]


def _rows(chunk: str, first: int, more: Lines, dialect: Dialect) -> Iterator[Row]:
    """The rows that start in the chunk. A quoted cell may run on into further lines."""
    lines = io.StringIO(chunk, newline="").readlines()

    def feed(start: int) -> Iterator[str]:
        yield from map(lines.__getitem__, range(start, len(lines)))
        for line in more:
            lines.append(line)
            yield line

    at = 0
    while at < len(lines):
        start = at
        reader = csv.reader(
            feed(start), delimiter=dialect.delimiter, skipinitialspace=dialect.padded, strict=True
        )
        try:
            while at < len(lines):
                yield first + at, next(reader)
                at = start + reader.line_num
        except csv.Error as error:
            if dialect.delimiter == "\t":
                # Many programs write tab-separated text with no quoting at all.
                yield first + at, lines[at].rstrip("\r\n").split("\t")
            else:
                more.report.bad_row(_reason(error), first + at)
            # Only this line is lost: those that a stray quote swallowed are read again.
            at += 1


def _reason(error: csv.Error) -> str:
    if "field limit" in str(error):
        return (
            f"a quote is never closed, or a cell is over the limit of {LONGEST_CELL:,} characters"
        )
    return 'a quoted cell is not closed properly (a quote inside one is written "")'
