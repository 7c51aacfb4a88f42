"""Tables in text: CSV and its relatives, with whatever delimiter and title, and edge lists.

An edge list has one edge a line, `#` and `%` comments, and usually no header.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from p2pmatch.graph.readers.files import stem
from p2pmatch.graph.readers.header import (
    HEADER_ROWS,
    Header,
    find_header,
    missing_header,
    read_header,
)
from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.lines import Dialect, Lines, split_blocks
from p2pmatch.graph.readers.options import LONGEST_CELL
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import Row, TableChunk, blocks_of, detect_spellings, read_table
from p2pmatch.graph.readers.values import attribute_pairs

_DELIMITERS = ",\t;|"
_TWO_NUMBERS = re.compile(r"\d+[,;\t ] *\d+(?:[,;\t ]|$)")
# How the SNAP and KONECT collections say so.
_UNDIRECTED = re.compile(r"(?i)#\s*undirected graph|%\s*sym\b")
_WITH_DICTIONARY = re.compile(r"(\S+)\s+(\S+)\s+(\{.*\})")
_COMMENT = re.compile(r"\s#(?:\s.*)?$")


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
    if options.columns or (_TWO_NUMBERS.match(first) and stem(file.path) != "nodes"):
        read_edge_list(file)
    else:
        reason = missing_header(stem(file.path), first)
        raise file.intake.report.error(f"{reason}. If it has no header, pass --columns", line)


def read_text(file: SourceFile) -> None:
    """An edge list, unless it turns out to be a table with a header."""
    if stem(file.path) == "nodes":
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
    read_table(layout.header, _blocks(file, layout, intake.report), intake)
    return True


def _find_layout(file: SourceFile, top: list[str]) -> _Layout | None:
    options = file.intake.options
    stated = re.fullmatch(r'(?i)"?sep=([^"\r\n])"?\s*', top[0]) if top else None
    layouts = []
    for delimiter in options.delimiter or (stated[1] if stated else _DELIMITERS):
        rows = Dialect(delimiter, padded=True).leading_rows(["", *top[1:]] if stated else top)
        if found := find_header([cells for _, cells in rows], stem(file.path), options):
            last_line, header = rows[found[0]][0], found[1]
            padded = 0 < top[last_line - 1].count(f"{delimiter} ") >= header.width - 1
            layouts.append(_Layout(Dialect(delimiter, padded), header, last_line))
    return min(layouts, key=lambda layout: (layout.skipped, -layout.header.width), default=None)


def _blocks(file: SourceFile, layout: _Layout, report: Report) -> Iterator[TableChunk]:
    with file.text() as text:
        lines = Lines(text, report)
        list(islice(lines, layout.skipped))
        yield from split_blocks(lines, layout.dialect, layout.header)


def read_edge_list(file: SourceFile) -> None:
    intake = file.intake
    with file.text() as text:
        lines = enumerate(map(str.strip, Lines(text, intake.report)), 1)
        comments = []
        for first in lines:
            if first[1][:1] not in "#%":
                break
            comments += [first[1]] if first[1] else []
        else:
            return
        undirected = any(map(_UNDIRECTED.match, comments))
        content = chain([first], (pair for pair in lines if pair[1][:1] not in "#%"))
        if _WITH_DICTIONARY.fullmatch(first[1]):
            _read_dictionaries(content, intake, undirected)
        else:
            _read_columns(first[1], content, comments, intake, undirected)


def _read_columns(
    first: str,
    lines: Iterator[tuple[int, str]],
    comments: list[str],
    intake: Intake,
    undirected: bool,
) -> None:
    intake.typed = False
    delimiter = intake.options.delimiter or _delimiter(_COMMENT.sub("", first))
    cells = _cells(first, delimiter)
    header = read_header(cells, "edges", intake.options)
    if header:
        next(lines)
    else:
        named = _cells(comments[-1].lstrip("#% "), delimiter) if comments else []
        header = _unwritten_header(named if len(named) == len(cells) else [], len(cells), intake)
    rows = _padded(((line, _cells(text, delimiter)) for line, text in lines), header.width)
    read_table(header, blocks_of(rows, header.width, intake.report), intake, undirected)


def _delimiter(line: str) -> str | None:
    """None for any run of spaces and tabs."""
    if "\t" in line:
        return "\t" if re.search(r"\S \S", line) else None
    return next((mark for mark in ";," if re.match(rf'(?:"[^"]*"|\S+) ?{mark}', line)), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if "#" in line and '"' not in line:
        line = _COMMENT.sub("", line)
    if delimiter is None and '"' not in line:
        return line.split()
    cells = Dialect(delimiter or ("\t" if "\t" in line else " "), padded=True).cells(line)
    return [cell.strip() for cell in cells]


def _unwritten_header(comment: list[str], width: int, intake: Intake) -> Header:
    options = intake.options
    if options.columns:
        header = read_header(options.columns.split(","), "", options)
    else:
        usual = ["source", "target", "weight", *[""] * (width - 3)]
        header = read_header(comment, "edges", options) or read_header(usual, "edges", options)
    if header is None:
        raise intake.report.error("--columns must include id, or both source and target")
    return header


def _padded(rows: Iterable[Row], width: int) -> Iterator[Row]:
    """A line may leave out its weight."""
    for line, cells in rows:
        yield line, [*cells, ""] if len(cells) < width <= 3 else cells


def _read_dictionaries(lines: Iterable[tuple[int, str]], intake: Intake, undirected: bool) -> None:
    """Lines such as `a b {'weight': 2}`, which networkx writes."""
    for line, text in lines:
        found = _WITH_DICTIONARY.fullmatch(text[:LONGEST_CELL])
        try:
            # This parses literals and runs nothing.
            attributes = ast.literal_eval(found[3]) if found else None
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            attributes = None
        if found and isinstance(attributes, dict):
            intake.edge(found[1], found[2], attribute_pairs(attributes), line, undirected)
        else:
            intake.report.bad_row(f"{quote(text)} is not two ids and a dictionary", line)
