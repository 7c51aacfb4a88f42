"""Excel workbooks: every sheet that has a header is a table of nodes or of edges."""

import re
import zipfile
from collections.abc import Callable, Iterator
from itertools import count, islice, starmap
from typing import IO, Any

from p2pmatch.graph.readers.header import HEADER_ROWS, find_header, missing_header
from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.report import Report, is_panic, quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import TableChunk, blocks_of, detect_spellings, read_table
from p2pmatch.graph.readers.values import cell_text

# A sheet is held in memory as a full rectangle, however small its file is.
MOST_CELLS = 50_000_000
LARGEST_UNPACKED = 2 << 30
_FILLED_CELL = re.compile(rb"""[<:]c [^<>]*?\br=["']([A-Z]{1,7})(\d{1,12})["'][^<>]*(?<!/)>""")
_HUGE_CELL = rb'r="([A-Z]+%d)"[^<>]* s="[^<>]*><v>(-?(?:\d{10}|[\d.]+[eE]\+?\d\d)[^<]*)<'


def read_workbook(file: SourceFile) -> None:
    report = file.intake.report
    calamine = report.require("python_calamine", "excel")
    unread = []
    try:
        _check_size(file.binary(), report)
        book = calamine.CalamineWorkbook.from_filelike(file.binary())
        for name in book.sheet_names:
            intake = file.intake.part(f"{report.name}, sheet {quote(name)}", "row")
            table = file.table if len(book.sheet_names) == 1 else name.strip().lower()
            first = _read_sheet(book.get_sheet_by_name(name), table, intake, file)
            if first is not None:
                unread.append((intake.report, table, first))
    except (zipfile.BadZipFile, NotImplementedError, calamine.CalamineError) as error:
        raise report.error(f"not a readable xlsx workbook: {error}") from None
    nothing_read = not file.intake.load.attributes or len(unread) == len(book.sheet_names)
    for sheet, table, first in unread:
        if nothing_read or table in ("nodes", "edges"):
            raise sheet.error(missing_header(table, first))
        sheet.warn(f"left out: {missing_header(table, first)}")


def _read_sheet(sheet: Any, table: str, intake: Intake, file: SourceFile) -> str | None:
    """Read a sheet, or return how it starts if it has content but no header."""
    if sheet.start is None:
        return None
    bad_lines: set[int] = set()

    def sound_rows() -> Iterator[list[object]]:
        found = sheet.iter_rows()
        for line in count(1):
            try:
                row = next(found, None)
            except BaseException as error:
                if not is_panic(error):
                    raise
                if line not in bad_lines:
                    bad_lines.add(line)
                    intake.report.bad_row(_impossible_date(file.binary(), line), line)
                row = []
            if row is None:
                return
            yield row

    rows = ([cell_text(value) for value in row] for row in sound_rows())
    top = list(islice(rows, sheet.start[0] + HEADER_ROWS))
    found = find_header(top, table, intake.options)
    if found is None:
        return next((",".join(row) for row in top if any(row)), None)
    at, header = found

    def blocks(spell: Callable[[int, object], str]) -> Iterator[TableChunk]:
        body = islice(enumerate(sound_rows(), 1), at + 1, None)
        cells = ((line, list(starmap(spell, enumerate(row)))) for line, row in body)
        return blocks_of(cells, header.width, intake.report)

    texts = blocks(lambda _, value: value if isinstance(value, str) else "")
    detect_spellings(header, texts, intake, semicolons=False)
    spellings, intake.typed = intake.spellings, False
    commas = {
        n
        for name, n in header.attributes
        if name in spellings and spellings[name].decimal == "comma"
    }

    def as_its_column(column: int, value: object) -> str:
        """The number 1.234 must not be taken for the text 1.234, which may mean 1234."""
        text = cell_text(value)
        return text.replace(".", ",") if column in commas and isinstance(value, float) else text

    read_table(header, blocks(as_its_column), intake)
    return None


def _impossible_date(stream: IO[bytes], line: int) -> str:
    """The library gives up on a row without naming the cell, so look for a huge number in it."""
    cell, found = re.compile(_HUGE_CELL % line), set()
    with zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            with archive.open(member) as part:
                found |= {pair for block in _overlapping(part) for pair in cell.findall(block)}
    which = "a cell" if len(found) != 1 else (b"cell %s, which holds %s," % found.pop()).decode()
    return f"{which} is formatted as a date or time, but is too large for one"


def _check_size(stream: IO[bytes], report: Report) -> None:
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
            raise report.error(f"unpacks to over {LARGEST_UNPACKED >> 30} GiB; save it as CSV")
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise report.error("the workbook has a password; save it without one")
            height = width = 0
            with archive.open(member) as part:
                for columns, rows in _filled_cells(part):
                    height = max(height, *map(int, rows))
                    width = max(width, *map(_column_number, set(columns)))
            if height * width > MOST_CELLS:
                raise report.error(
                    f"a sheet spans {height:,} rows and {width:,} columns, over the limit of "
                    f"{MOST_CELLS:,} cells; delete stray cells, or save it as CSV"
                )


def _overlapping(part: IO[bytes]) -> Iterator[bytes]:
    block = b""
    while more := part.read(1 << 20):
        block = block[-256:] + more
        yield block


def _filled_cells(part: IO[bytes]) -> Iterator[tuple[tuple[bytes, ...], ...]]:
    for block in _overlapping(part):
        if found := _FILLED_CELL.findall(block):
            yield tuple(zip(*found, strict=True))


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
