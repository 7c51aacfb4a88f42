"""Parquet tables."""

from collections.abc import Iterator
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.header import missing_header, read_header
from p2pmatch.graph.readers.intake import BATCH_ROWS
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.table import TableChunk, read_table, with_constants
from p2pmatch.graph.readers.values import attribute_text

_FREE_ROWS = 20_000_000
_MOST_ROWS_A_BYTE = 25


def read_parquet(file: SourceFile) -> None:
    intake = file.intake.part(file.intake.report.name, "row")
    arrow = intake.report.require("pyarrow", "parquet")
    parquet = intake.report.require("pyarrow.parquet", "parquet")
    try:
        # Spark's timestamps would otherwise overflow outside the years 1677 to 2262.
        table = parquet.ParquetFile(file.binary(), coerce_int96_timestamp_unit="us")
        _check_size(table, file)
        # pandas stores an unnamed index under a name of this form.
        stored = [n for n in table.schema_arrow.names if not n.startswith("__index_level_")]
        names, blocks = with_constants(stored, _blocks(arrow, table, stored), file.partition)
        header = read_header(names, file.table, intake.options)
        if header is None:
            raise intake.report.error(missing_header(file.table, ",".join(names)))
        read_table(header, blocks, intake)
    except InputError:
        raise
    except (arrow.ArrowException, OverflowError, ValueError) as error:
        raise intake.report.error(f"not a readable Parquet file: {error}") from None


def _check_size(table: Any, file: SourceFile) -> None:
    """A distinct row takes at least some bits, and a run of equal ones next to nothing."""
    rows, size = table.metadata.num_rows, file.raw.seek(0, 2)
    if rows > max(_FREE_ROWS, _MOST_ROWS_A_BYTE * size):
        raise file.intake.report.error(
            f"{rows:,} rows in {size:,} bytes is over the limit of {_MOST_ROWS_A_BYTE} rows "
            "a byte; drop the repeated rows"
        )


def _blocks(arrow: Any, table: Any, names: list[str]) -> Iterator[TableChunk]:
    first = 1
    for batch in table.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
        columns = [_cells(arrow, name, batch.column(at)) for at, name in enumerate(names)]
        yield TableChunk(columns, range(first, first + len(batch)))
        first += len(batch)


def _cells(arrow: Any, name: str, column: Any) -> list[str]:
    if arrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind, types = column.type, arrow.types
    if types.is_string(kind) or types.is_large_string(kind) or types.is_integer(kind):
        cells: list[str] = column.cast(arrow.string()).fill_null("").to_pylist()
        return cells
    if (coarser := _in_microseconds(arrow, kind)) != kind:
        column = column.cast(coarser, safe=False)
    # Through NumPy a 32-bit 0.1 stays 0.1.
    values = column.to_numpy(False) if types.is_float32(kind) else column.to_pylist()
    return [attribute_text(name, value) for value in values]


def _in_microseconds(arrow: Any, kind: Any) -> Any:
    """The type without nanoseconds at any depth, which Python's own times cannot hold."""
    types = arrow.types

    def field(inner: Any) -> Any:
        return inner.with_type(_in_microseconds(arrow, inner.type))

    if "[ns" not in str(kind):
        return kind
    if types.is_timestamp(kind):
        return arrow.timestamp("us", kind.tz)
    if types.is_duration(kind) or types.is_time64(kind):
        return arrow.duration("us") if types.is_duration(kind) else arrow.time64("us")
    if types.is_struct(kind):
        return arrow.struct(list(map(field, kind)))
    if types.is_map(kind):
        return arrow.map_(field(kind.key_field), field(kind.item_field))
    return arrow.large_list(field(kind.value_field)) if hasattr(kind, "value_field") else kind
