"""Parquet tables."""

from collections.abc import Iterator
from typing import Any

from p2pmatch.graph.readers.files import stem
from p2pmatch.graph.readers.header import missing_header, read_header
from p2pmatch.graph.readers.intake import BATCH_ROWS
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import TableChunk, read_table
from p2pmatch.graph.readers.values import attribute_text


def read_parquet(file: SourceFile) -> None:
    intake = file.intake.part(file.intake.report.name, "row")
    arrow = intake.report.require("pyarrow", "parquet")
    parquet = intake.report.require("pyarrow.parquet", "parquet")
    try:
        table = parquet.ParquetFile(file.binary())
        # pandas stores an unnamed index under a name of this form.
        names = [n for n in table.schema_arrow.names if not n.startswith("__index_level_")]
        header = read_header(names, stem(file.path), intake.options)
        if header is None:
            raise intake.report.error(missing_header(stem(file.path), ",".join(names)))
        read_table(header, _blocks(arrow, table, names), intake)
    except (arrow.ArrowException, OverflowError, UnicodeError) as error:
        raise intake.report.error(f"not a readable Parquet file: {error}") from None


def _blocks(arrow: Any, table: Any, names: list[str]) -> Iterator[TableChunk]:
    first = 1
    for batch in table.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
        columns = [_cells(arrow, name, batch.column(at)) for at, name in enumerate(names)]
        yield TableChunk(columns, range(first, first + len(batch)))
        first += len(batch)


def _cells(arrow: Any, name: str, column: Any) -> list[str]:
    kind, types = column.type, arrow.types
    if types.is_string(kind) or types.is_large_string(kind) or types.is_integer(kind):
        cells: list[str] = column.cast(arrow.string()).fill_null("").to_pylist()
        return cells
    if types.is_timestamp(kind):
        column = column.cast(arrow.timestamp("us", kind.tz), safe=False)
    # Through NumPy a 32-bit 0.1 stays 0.1.
    values = column.to_numpy(False) if types.is_float32(kind) else column.to_pylist()
    return [attribute_text(name, value) for value in values]
