"""Excel workbooks: every sheet that has a header is a table of nodes or of edges."""

import re
import zipfile
from collections.abc import Callable, Iterator
from itertools import islice, starmap
from typing import IO, Any

from p2pmatch.graph.readers.files import stem
from p2pmatch.graph.readers.header import HEADER_ROWS, find_header, missing_header
from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import TableChunk, blocks_of, detect_spellings, read_table
from p2pmatch.graph.readers.values import cell_text

# A sheet is held in memory as a full rectangle, however small its file is.
MOST_CELLS = 50_000_000
LARGEST_UNPACKED = 2 << 30
_FILLED_CELL = re.compile(rb"""[<:]c [^<>]*?\br=["']([A-Z]{1,7})(\d{1,12})["'][^<>]*(?<!/)>""")


def read_workbook(file: SourceFile) -> None:
    report = file.intake.report
    calamine = report.require("python_calamine", "excel")
    unread = []
    try:
        _check_size(file.binary(), report)
        book = calamine.CalamineWorkbook.from_filelike(file.binary())
        for name in book.sheet_names:
            intake = file.intake.part(f"{report.name}, sheet {quote(name)}", "row")
            table = stem(file.path) if len(book.sheet_names) == 1 else name.strip().lower()
            first = _read_sheet(book.get_sheet_by_name(name), table, intake)
            if first is not None:
                unread.append((intake.report, table, first))
    except (zipfile.BadZipFile, NotImplementedError, calamine.CalamineError) as error:
        raise report.error(f"not a readable xlsx workbook: {error}") from None
    nothing_read = not file.intake.load.attributes or len(unread) == len(book.sheet_names)
    for sheet, table, first in unread:
        if nothing_read or table in ("nodes", "edges"):
            raise sheet.error(missing_header(table, first))
        sheet.warn(f"left out: {missing_header(table, first)}")


def _read_sheet(sheet: Any, table: str, intake: Intake) -> str | None:
    """Read a sheet, or return how it starts if it has content but no header."""
    if sheet.start is None:
        return None
    rows = ([cell_text(value) for value in row] for row in sheet.iter_rows())
    top = list(islice(rows, sheet.start[0] + HEADER_ROWS))
    found = find_header(top, table, intake.options)
    if found is None:
        return next((",".join(row) for row in top if any(row)), None)
    at, header = found

    def blocks(spell: Callable[[int, object], str]) -> Iterator[TableChunk]:
        body = islice(enumerate(sheet.iter_rows(), 1), at + 1, None)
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


def _filled_cells(part: IO[bytes]) -> Iterator[tuple[tuple[bytes, ...], ...]]:
    block = b""
    while more := part.read(1 << 20):
        block = block[-256:] + more
        if found := _FILLED_CELL.findall(block):
            yield tuple(zip(*found, strict=True))


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
