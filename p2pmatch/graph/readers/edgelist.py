"""Edge lists: one edge a line, `#` and `%` comments, and usually no header."""

import ast
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from p2pmatch.graph.readers.header import Header, read_header
from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.lines import Dialect, Lines
from p2pmatch.graph.readers.options import LONGEST_CELL
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import Row, blocks_of, read_table
from p2pmatch.graph.readers.values import attribute_pairs

# How the SNAP and KONECT collections say so.
_UNDIRECTED = re.compile(r"(?i)#\s*undirected graph|%\s*sym\b")
_WITH_DICTIONARY = re.compile(r"(\S+)\s+(\S+)\s+(\{.*\})")
_COMMENT = re.compile(r"\s#(?:\s.*)?$")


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
