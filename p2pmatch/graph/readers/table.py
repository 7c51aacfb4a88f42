"""From the columns of any table to rows or edges."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from p2pmatch.graph.readers.header import Header
from p2pmatch.graph.readers.intake import BATCH_ROWS, Intake, RowBatch, join_labels
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.spelling import SpellingDetector, lines_of
from p2pmatch.wording import counted

_BLANK_CELL = re.compile(r"\n[^\S\n]*\n")
Row = tuple[int, list[str]]
"""A line number, and the cells that start there."""


@dataclass(frozen=True)
class TableChunk:
    """Some rows of a table, column by column."""

    columns: Sequence[Sequence[str]]
    lines: Sequence[int]


def blocks_of(rows: Iterable[Row], width: int, report: Report) -> Iterator[TableChunk]:
    fitting = _fitting(rows, width, report)
    while batch := list(islice(fitting, BATCH_ROWS)):
        lines, cells = zip(*batch, strict=True)
        yield TableChunk(list(zip(*cells, strict=True)), lines)


def _fitting(rows: Iterable[Row], width: int, report: Report) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) == width:
            yield line, cells
        elif len(cells) > width and not "".join(cells[width:]).strip():
            yield line, cells[:width]
        elif "".join(cells).strip():
            report.bad_row(f"{counted(len(cells), 'cell')} where the header has {width}", line)


def batch_of(header: Header, block: TableChunk) -> RowBatch:
    """The block under its header, without blank rows."""
    cells: dict[str, Sequence[str]] = {}
    for name, at in header.attributes:
        column = block.columns[at]
        cells[name] = join_labels(cells[name], column) if name in cells else column
    batch = RowBatch(
        {key: block.columns[at] for key, at in header.keys.items()}, cells, block.lines
    )
    if _BLANK_CELL.search(lines_of(block.columns[min(header.keys.values())])):
        batch = batch.where(
            [bool("".join(row).strip()) for row in zip(*block.columns, strict=True)]
        )
    spaced = {
        key: [cell and prefix + cell for cell in batch.keys[key]]
        for key, prefix in header.prefixes.items()
    }
    return replace(batch, keys={**batch.keys, **spaced})


def detect_spellings(
    header: Header, blocks: Iterable[TableChunk], intake: Intake, semicolons: bool
) -> None:
    """Tell the intake how the table spells numbers and dates, where its cells show that."""
    detector = SpellingDetector(intake.options, intake.report, semicolons)
    for block in blocks:
        columns = {name: block.columns[at] for name, at in header.attributes if name != "label"}
        detector.look(columns, block.lines)
    intake.spellings = detector.spellings()


def read_table(
    header: Header, blocks: Iterable[TableChunk], intake: Intake, undirected: bool = False
) -> None:
    names = Counter(name for name, _ in header.attributes if name != "label")
    for name in (name for name, count in names.items() if count > 1):
        raise intake.report.error(f"two columns are called {quote(name)}; rename one")
    intake.load.used_options |= header.named
    last = None
    for block in blocks:
        batch = batch_of(header, block)
        both_ways = _gephi_undirected(batch)
        if both_ways:
            intake.add(batch.where(both_ways), undirected=True)
            batch = batch.where([not both for both in both_ways])
        intake.add(batch, undirected)
        if batch.lines and "id" in batch.keys:
            last = batch.keys["id"][-1], batch.lines[-1]
    if last and last[0].strip().lower() in ("total", "totals", "grand total", "sum"):
        intake.report.warn(f"{quote(last[0])} is read as a node; delete a row of totals", last[1])


def _gephi_undirected(batch: RowBatch) -> list[bool]:
    """Which edges have the `Type` Undirected, or nothing if none has."""
    types = batch.cells.get("type", ()) if "source" in batch.keys else ()
    marks = {cell for cell in set(types) if cell.strip().lower() == "undirected"}
    return list(map(marks.__contains__, types)) if marks else []
