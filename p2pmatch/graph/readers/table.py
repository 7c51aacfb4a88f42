"""From the columns of any table to rows or edges."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice
from pathlib import Path

from p2pmatch.graph.readers.header import Header
from p2pmatch.graph.readers.intake import BATCH_ROWS, Intake, RowBatch, join_labels
from p2pmatch.graph.readers.keys import EDGE_TABLE, period_doubt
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
        if decode := header.decoders.get(at):
            column = list(map({cell: decode(cell) for cell in set(column)}.__getitem__, column))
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


def with_constants(
    names: Sequence[str], blocks: Iterable[TableChunk], constants: Mapping[str, str]
) -> tuple[list[str], Iterator[TableChunk]]:
    """The table with a further column for each value that all its rows share."""
    added = {name: value for name, value in constants.items() if name not in names}
    widened = (
        TableChunk([*b.columns, *([value] * len(b.lines) for value in added.values())], b.lines)
        for b in blocks
    )
    return [*names, *added], widened


def read_table(
    header: Header, blocks: Iterable[TableChunk], intake: Intake, undirected: bool = False
) -> None:
    for part in filter(None, (header, header.nodes)):
        _announce(part, intake)
    last = None
    for number, block in enumerate(blocks):
        if header.nodes:
            is_node = [not cell for cell in block.columns[header.keys["source"]]]
            intake.add(batch_of(header.nodes, _where(block, is_node)))
            block = _where(block, [not node for node in is_node])
        batch = batch_of(header, block)
        if number == 0 and not header.is_sure and "source" in batch.keys:
            _doubt_ends(header, batch, intake)
        both_ways = [] if header.is_marked else _gephi_undirected(batch)
        if both_ways:
            intake.add(batch.where(both_ways), undirected=True)
            batch = batch.where([not both for both in both_ways])
        intake.add(batch, undirected)
        if batch.lines and "id" in batch.keys:
            last = batch.keys["id"][-1], batch.lines[-1]
    if last and last[0].strip().lower() in ("total", "totals", "grand total", "sum"):
        intake.report.warn(f"{quote(last[0])} is read as a node; delete a row of totals", last[1])


def _announce(header: Header, intake: Intake) -> None:
    load, report = intake.load, intake.report
    names = Counter(name for name, _ in header.attributes if name != "label")
    for name in (name for name, count in names.items() if count > 1):
        raise report.error(f"two columns are called {quote(name)}; rename one")
    load.used_options |= header.named
    if header.doubt:
        report.warn(header.doubt)
    keys = tuple(header.names[at] for at in header.keys.values())
    if len(keys) == 2 or keys[0].islower():  # `ID` is also Idaho, and Indonesia.
        what = f"the edge from {quote(keys[0])} to {quote(keys[-1])}" if keys[1:] else "a node's id"
        load.if_present.setdefault(
            keys, f"{report.name}: {what} looks like a header; if tables were joined, delete it"
        )
    if len(keys) == 1 and not header.is_sure:
        load.may_be_edges = True
        if EDGE_TABLE.search(Path(report.name).name.lower()):
            load.if_no_edges.append(
                f"{report.name}: read as nodes, so there are no edges; if it holds edges, name "
                "their ends with --source-column and --target-column"
            )


def _doubt_ends(header: Header, batch: RowBatch, intake: Intake) -> None:
    ends = [cell for column in batch.keys.values() for cell in islice(column, 20)]
    keys = [header.names[at] for at in header.keys.values()]
    if ends and (doubt := period_doubt(keys, batch.cells, ends)):
        intake.report.warn(doubt)


def _where(block: TableChunk, kept: Sequence[bool]) -> TableChunk:
    columns = [list(compress(column, kept)) for column in block.columns]
    return TableChunk(columns, list(compress(block.lines, kept)))


def _gephi_undirected(batch: RowBatch) -> list[bool]:
    """Which edges have the `Type` Undirected, or nothing if none has."""
    types = batch.cells.get("type", ()) if "source" in batch.keys else ()
    marks = {cell for cell in set(types) if cell.strip().lower() == "undirected"}
    return list(map(marks.__contains__, types)) if marks else []
