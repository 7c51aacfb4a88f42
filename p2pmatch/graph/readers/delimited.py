"""Tables in text: CSV and its relatives, with whatever delimiter and title."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from p2pmatch.graph.readers.edgelist import read_edge_list
from p2pmatch.graph.readers.header import (
    HEADER_ROWS,
    Header,
    find_header,
    missing_header,
    read_header,
)
from p2pmatch.graph.readers.lines import Dialect, Lines, split_blocks
from p2pmatch.graph.readers.report import Report
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import TableChunk, detect_spellings, read_table, with_constants

_DELIMITERS = ",\t;|"
_TWO_NUMBERS = re.compile(r"\d+[,;|\t ] *\d+(?:[,;|\t ]|$)")


@dataclass(frozen=True)
class _Layout:
    dialect: Dialect
    header: Header
    skipped: int
    """The lines above the data."""


def read_delimited(file: SourceFile) -> None:
    """A table with a header. Without one, only two leading whole numbers pass for an edge."""
    top, options = _top(file), file.intake.options
    content = [(line, text.strip()) for line, text in enumerate(top, 1) if text.strip(" ,;\t\r\n")]
    if not content or _read_with_header(file, top):
        return
    line, first = next((pair for pair in content if pair[1][0] not in "#%"), content[0])
    if options.columns or (_TWO_NUMBERS.match(first) and file.table != "nodes"):
        read_edge_list(file, inline_comments=not options.columns)
    else:
        reason = missing_header(file.table, first)
        raise file.intake.report.error(f"{reason}. If it has no header, pass --columns", line)


def read_text(file: SourceFile) -> None:
    """An edge list, unless it turns out to be a table with a header."""
    if file.table == "nodes":
        read_delimited(file)
    elif not _read_with_header(file, ["" if line[0] in "#%" else line for line in _top(file)]):
        read_edge_list(file)


def _top(file: SourceFile) -> list[str]:
    with file.text() as text:
        return list(islice(Lines(text, file.intake.report), HEADER_ROWS))


def _read_with_header(file: SourceFile, top: list[str]) -> bool:
    layout, intake = _find_layout(file, top), file.intake
    if layout is None:
        return False
    if layout.dialect.delimiter != ",":
        blocks = _blocks(file, layout, intake.report.silenced())
        detect_spellings(layout.header, blocks, intake, semicolons=layout.dialect.delimiter == ";")
    intake.typed = False
    blocks = _blocks(file, layout, intake.report)
    names, blocks = with_constants(layout.header.names, blocks, file.partition)
    read_table(read_header(names, file.table, intake.options) or layout.header, blocks, intake)
    return True


def _find_layout(file: SourceFile, top: list[str]) -> _Layout | None:
    options = file.intake.options
    stated = re.fullmatch(r'(?i)"?sep=([^"\r\n])"?\s*', top[0]) if top else None
    layouts = []
    for delimiter in options.delimiter or (stated[1] if stated else _DELIMITERS):
        rows = Dialect(delimiter, padded=True).leading_rows(["", *top[1:]] if stated else top)
        if found := find_header([cells for _, cells in rows], file.table, options):
            last_line, header = rows[found[0]][0], found[1]
            padded = 0 < top[last_line - 1].count(f"{delimiter} ") >= header.width - 1
            layouts.append(_Layout(Dialect(delimiter, padded), header, last_line))
    return min(layouts, key=lambda layout: (layout.skipped, -layout.header.width), default=None)


def _blocks(file: SourceFile, layout: _Layout, report: Report) -> Iterator[TableChunk]:
    with file.text() as text:
        lines = Lines(text, report)
        list(islice(lines, layout.skipped))
        yield from split_blocks(lines, layout.dialect, layout.header)
