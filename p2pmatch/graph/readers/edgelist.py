"""Edge lists: one edge a line, `#` and `%` comments, and usually no header.

Nothing in such a file says what it is, so whatever else it could be is checked for: a matrix, a
table with an unknown header, names with spaces, or ids that start like a comment.
"""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from io import StringIO
from itertools import islice
from typing import Any

import numpy as np

from p2pmatch.graph.cells import read_number, read_time
from p2pmatch.graph.readers.header import HEADER_ROWS, Header, missing_header, read_header
from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.lines import Dialect, Lines, plain_columns
from p2pmatch.graph.readers.options import LONGEST_CELL
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.readers.signs import are_end_names
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.spelling import lines_of
from p2pmatch.graph.readers.table import Row, TableChunk, blocks_of, read_table
from p2pmatch.graph.readers.values import attribute_pairs

# How the SNAP and KONECT collections say so.
_UNDIRECTED = re.compile(r"(?i)#\s*undirected graph|%\s*sym\b")
_BIPARTITE = re.compile(r"(?i)%\s*bip\b")
_SIDES = {"source": "left:", "target": "right:"}
_COMMENT = re.compile(r"\s#(?:\s.*)?$")
_DICTIONARY = re.compile(r"""[\s,;|]\{(?:\}|['"\d].*:.*\})$""")
_TWO_TUPLES = re.compile(r"(\([^()]*\))[\s,;|]+(\([^()]*\))")
_NUMBERS = re.compile(r"[-+.\deE\s]+")
_UNLIKE_A_NUMBER = re.compile(r"[^-+.,\d\n]")
_NO_NUMBER = {"", "na", "nan", "null", "none", "inf", "-inf"}
_NUMPY_NAMES = {"True_": True, "False_": False, "nan": math.nan, "inf": math.inf}
_MOST_COMMENTS = 100


def read_edge_list(file: SourceFile, inline_comments: bool = True) -> None:
    intake = file.intake
    comments, top = _opening(file)
    if not top:
        return
    undirected = any(map(_UNDIRECTED.match, comments))
    sides = _SIDES if any(map(_BIPARTITE.match, comments)) else {}
    splitter = _Splitter(top[0][1], intake, inline_comments)
    with file.text() as text:
        lines = Lines(text, intake.report)
        if _DICTIONARY.search(top[0][1][:LONGEST_CELL]) and not intake.options.columns:
            _read_dictionaries(splitter.content(enumerate(lines, 1)), intake, undirected)
            return
        intake.typed = False
        rows = [(line, splitter.cells(content)) for line, content in top]
        header, guessed = read_header(rows[0][1], "edges", intake.options), False
        if header:
            list(islice(lines, rows[0][0]))
        else:
            named = splitter.cells(comments[-1].lstrip("#% ")) if comments else []
            header, guessed = _unwritten_header(named, rows, intake)
        blocks = splitter.blocks(lines, header.width)
        blocks = _watching(blocks, rows, intake) if guessed else blocks
        read_table(replace(header, prefixes=sides or header.prefixes), blocks, intake, undirected)


def _opening(file: SourceFile) -> tuple[list[str], list[tuple[int, str]]]:
    """The comments at the top, and the first lines after them."""
    comments: list[str] = []
    top: list[tuple[int, str]] = []
    with file.text() as text:
        for number, line in enumerate(map(str.strip, Lines(text, file.intake.report)), 1):
            if line[:1] not in "#%":
                top.append((number, line))
            elif line and not top:
                comments[_MOST_COMMENTS:] = [line]
            if len(top) == HEADER_ROWS:
                break
    return comments, top


class _Splitter:
    """Cuts lines into cells. Between tabs and spaces, each line decides for itself."""

    def __init__(self, first: str, intake: Intake, inline_comments: bool) -> None:
        self._intake, self._inline_comments, self._width = intake, inline_comments, 0
        self._delimiter = intake.options.delimiter or _delimiter(_COMMENT.sub("", first), intake)
        self._width = len(self.cells(first))
        self._comments_left = _MOST_COMMENTS

    def cells(self, line: str) -> list[str]:
        if self._inline_comments and "#" in line and '"' not in line:
            line = _COMMENT.sub("", line)
        delimiter = self._delimiter or ("\t" if self._is_tabbed(line) else None)
        if '"' not in line:
            return [c.strip() for c in line.split(delimiter)] if delimiter else line.split()
        cells = Dialect(delimiter or ("\t" if "\t" in line else " "), padded=True).cells(line)
        return [cell.strip() for cell in cells]

    def _is_tabbed(self, line: str) -> bool:
        if "\t" not in line or (" " in line and _NUMBERS.fullmatch(line)):
            return False
        if line.count("\t") + 1 == self._width and "  " not in line:
            return True
        return " " in line and re.search(r"\S \S", line) is not None

    def content(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for number, line in lines:
            line = line.strip()
            if line[:1] not in "#%":
                yield number, line
            elif self._comments_left and line[1:2].strip("#% \t"):
                self._doubt_comment(line, number)

    def _doubt_comment(self, line: str, number: int) -> None:
        """A comment is no comment if it is shaped like an edge and names one of the nodes."""
        cells = self.cells(line)
        if 2 <= len(cells) <= max(self._width, 3) or _DICTIONARY.search(line[:LONGEST_CELL]):
            self._comments_left -= 1
            reason = (
                f"{quote(line)} is skipped as a comment; if it is an edge, put its ids in quotes"
            )
            for node in cells[:2]:
                sign = self._intake.report.placed(reason, number)
                self._intake.load.if_present.setdefault((node,), sign)

    def blocks(self, lines: Lines, width: int) -> Iterator[TableChunk]:
        for first, chunk in lines.chunks():
            if columns := self._plain(chunk, width):
                yield TableChunk(columns, range(first, first + len(columns[0])))
                continue
            content = self.content(enumerate(StringIO(chunk, newline=""), first))
            rows = ((number, self.cells(line)) for number, line in content)
            # A line may leave out its weight.
            filled = ((n, [*c, ""] if len(c) < width <= 3 else c) for n, c in rows)
            yield from blocks_of(filled, width, self._intake.report)

    def _plain(self, chunk: str, width: int) -> list[Sequence[str]] | None:
        """The columns, if the lines hold nothing but cells with one mark between them."""
        delimiter = self._delimiter or ("\t" if "\t" in chunk else " ")
        others = '#%" \t\v\f\x1c\x1d\x1e\x1f'.replace(delimiter, "")
        fits = self._width == width or (self._width, width) == (2, 3)
        if not fits or not chunk.isascii() or any(mark in chunk for mark in others):
            return None
        columns = plain_columns(chunk, delimiter, self._width)
        if not columns or any(np.diff(column.offsets).min() == 1 for column in columns):
            return None
        return [*columns, *[[""] * len(columns[0])] * (width - self._width)]


def _delimiter(line: str, intake: Intake) -> str | None:
    """None for spaces and tabs."""
    if "\t" in line:
        return None
    if columns := intake.options.columns:
        for mark in ",;|":
            if len(Dialect(mark, padded=True).cells(line)) == columns.count(",") + 1 > 1:
                return mark
    # Bars also occur within ids, as in `gi|123 gi|456`.
    marks = ";,|" if " " not in line or " | " in line else ";,"
    return next((m for m in marks if re.match(rf'(?:"[^"]*"|\S+) ?[{m}]', line)), None)


def _unwritten_header(comment: list[str], rows: list[Row], intake: Intake) -> tuple[Header, bool]:
    """The header that the user, a comment or custom gives, and whether it is only custom."""
    options, (line, first) = intake.options, rows[0]
    named = read_header(comment, "edges", options) if len(comment) == len(first) else None
    if options.columns:
        named = read_header(options.columns.split(","), "", options)
    usual = read_header(["source", "target", "weight", *[""] * (len(first) - 3)], "edges", options)
    header = named if options.columns else named or usual
    if header is None:
        raise intake.report.error("--columns must include id, or both source and target")
    table = [cells for _, cells in rows]
    if not named and _is_matrix(table):
        raise intake.report.error(
            "this looks like a matrix, which is not read; save it as a list of edges or as Matrix "
            "Market, or if each line is an edge, pass --columns source,target,..."
        )
    titled = _words_above_numbers(table)
    if not named and titled and max(titled) >= 2:
        raise intake.report.error(missing_header("edges", " ".join(first)), line)
    ends = [first[at] for at in header.keys.values() if at < len(first)]
    if (
        titled
        or (len(ends) == 2 and are_end_names(*ends))
        or (options.columns or "").lower().split(",") == [cell.lower() for cell in first]
    ):
        intake.report.warn(
            f"{quote(' '.join(first))} looks like a header, but is read as data; if it is one, "
            "name its columns with --source-column and --target-column, or --id-column",
            line,
        )
    return header, not named


def _is_number(cell: str) -> bool:
    return not math.isnan(read_number(cell.replace(",", ".")))


def _words_above_numbers(table: list[list[str]]) -> list[int]:
    """The columns that start with a word and go on with numbers, if no first cell is a number."""
    first, *rest = table
    if not rest or any(_is_number(cell) for cell in first):
        return []
    return [
        at
        for at, cell in enumerate(first)
        if cell.lower() not in _NO_NUMBER and all(at < len(r) and _is_number(r[at]) for r in rest)
    ]


def _is_matrix(table: list[list[str]]) -> bool:
    width = len(table[0])
    if width < 3 or len(table) < 3 or any(len(row) != width for row in table):
        return False
    values = np.array([[read_number(cell) for cell in row] for row in table])
    if (values[0] == np.arange(width)).all() and len(values) == width + 1:
        values = values[1:]  # As pandas numbers the columns.
    if np.isnan(values).any():
        return False
    if np.isin(values, (0, 1)).all() and (width > 3 or len(values) == 3):
        return True
    if len(values) != width:
        return width > len(values) >= HEADER_ROWS - 1
    are_ids = (values[:, :2] % 1 == 0).all()
    return bool(not values.diagonal().any() or (values == values.T).all() or not are_ids)


def _watching(blocks: Iterator[TableChunk], top: list[Row], intake: Intake) -> Iterator[TableChunk]:
    """Warn where the lines turn out not to be two ids and a weight."""
    count, warned = 0, False
    for block in blocks:
        count += len(block.lines)
        weights = block.columns[2]
        if not warned and _UNLIKE_A_NUMBER.search(lines_of(weights)):
            for at in (at for at, cell in enumerate(weights) if not _is_weight(cell)):
                warned = True
                intake.report.warn(
                    f"the edge from {quote(block.columns[0][at])} to {quote(block.columns[1][at])} "
                    f"has the weight {quote(weights[at])}, which is no number; put names with "
                    "spaces in quotes, or pass --columns, such as --columns source,label,target",
                    block.lines[at],
                )
                break
        yield block
    (line, first), rest = top[0], [cell for _, cells in top[1:] for cell in cells[:2]]
    if count > 3 and first[-1] == str(count - 1) and all(map(_is_number, first + rest)):
        is_sizes = len(first) == 2 or (len(first) == 3 and first[0] == first[1])
        if is_sizes and read_number(first[0]) >= max(map(read_number, rest)):
            reason = "looks like the numbers of nodes and edges, but is read as an edge"
            intake.report.warn(f"{quote(' '.join(first))} {reason}; if so, put # before it", line)


def _is_weight(cell: str) -> bool:
    return _is_number(cell) or cell.lower() in _NO_NUMBER or not math.isnan(read_time(cell))


def _read_dictionaries(lines: Iterator[tuple[int, str]], intake: Intake, undirected: bool) -> None:
    """Lines such as `a b {'weight': 2}`, which networkx writes with any delimiter."""
    for line, text in lines:
        found = _DICTIONARY.search(text) if len(text) <= LONGEST_CELL else None
        ends = _two_ids(text[: found.start()], text[found.start()]) if found else []
        attributes = _literal(found[0][1:]) if found else None
        if len(ends) == 2 and isinstance(attributes, dict):
            intake.edge(ends[0], ends[1], attribute_pairs(attributes), line, undirected)
        else:
            reason = "is not two ids and a dictionary (names with spaces need another delimiter)"
            intake.report.bad_row(f"{quote(text)} {reason}", line)


def _two_ids(text: str, delimiter: str) -> list[str]:
    if tuples := _TWO_TUPLES.fullmatch(text):
        return list(tuples.groups())
    if delimiter == " " and text[-1:] in (",", ";", "|"):
        text, delimiter = text[:-1], text[-1]
    if '"' in text:
        return Dialect(delimiter, padded=True).cells(text)
    cells = [cell.strip() for cell in text.split(delimiter)]
    return cells if len(cells) == 2 or not delimiter.isspace() else text.split()


class _WithoutNumpy(ast.NodeTransformer):
    """`np.float64(2.5)` as 2.5, and `nan` as a number."""

    def visit_Call(self, node: ast.Call) -> Any:
        is_numpy = re.fullmatch(r"(?:np|numpy)\.\w+|array", ast.unparse(node.func))
        return self.visit(node.args[0]) if is_numpy and len(node.args) == 1 else node

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return ast.Constant(_NUMPY_NAMES[node.attr]) if node.attr in _NUMPY_NAMES else node

    def visit_Name(self, node: ast.Name) -> Any:
        return ast.Constant(_NUMPY_NAMES[node.id]) if node.id in _NUMPY_NAMES else node


def _literal(text: str) -> object:
    """This parses literals and runs nothing."""
    try:
        tree = ast.parse(text, mode="eval")
        try:
            return ast.literal_eval(tree)
        except ValueError:
            return ast.literal_eval(_WithoutNumpy().visit(tree))
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return None
