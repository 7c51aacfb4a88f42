"""Graphs that a Python program already holds. Neither networkx nor pandas is imported."""

from collections.abc import Iterator
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.header import missing_header, read_header
from p2pmatch.graph.readers.intake import BATCH_ROWS, Intake, Load
from p2pmatch.graph.readers.options import USUAL, ReadOptions
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.table import TableChunk, read_table
from p2pmatch.graph.readers.values import attribute_pairs, attribute_text, cell_text
from p2pmatch.graph.shard import Shard


def from_networkx(graph: Any, options: ReadOptions = USUAL) -> Shard:
    """Any of networkx's four graph classes. A node's id is its text."""
    if not hasattr(graph, "is_directed"):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    load = Load(options)
    nodes, edges = _intake(load, "the graph", "node"), _intake(load, "the graph", "edge")
    named: dict[str, object] = {}
    for number, (node, attributes) in enumerate(graph.nodes(data=True), 1):
        text = cell_text(node)
        if named.setdefault(text, node) is not node:
            reason = f"{named[text]!r} and {node!r} would both have the id {quote(text)}"
            raise nodes.report.error(f"{reason}; rename one")
        nodes.node(text, attribute_pairs(attributes), number)
    undirected = not graph.is_directed()
    for number, (source, target, attributes) in enumerate(graph.edges(data=True), 1):
        ends = cell_text(source), cell_text(target)
        edges.edge(*ends, attribute_pairs(attributes), number, undirected)
    nodes.flush()
    edges.flush()
    return Shard((load.build(),))


def from_tables(nodes: Any, edges: Any, options: ReadOptions = USUAL) -> Shard:
    """Two pandas DataFrames, either of which may be None. The index may hold the ids."""
    load = Load(options)
    for table, frame in (("nodes", nodes), ("edges", edges)):
        if frame is not None:
            _read_frame(frame, table, _intake(load, f"the table of {table}", "row"))
    return Shard((load.build(),))


def _intake(load: Load, name: str, unit: str) -> Intake:
    return Intake(load, Report.of(name, load.options, unit=unit))


def _read_frame(frame: Any, table: str, intake: Intake) -> None:
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise intake.report.error(f"expected a pandas DataFrame, not {type(frame).__name__}")
    names = list(map(str, frame.columns))
    header = read_header(names, table, intake.options)
    counts_rows = type(frame.index).__name__ == "RangeIndex" and frame.index.name is None
    if header is None and not counts_rows:
        frame = frame.rename_axis("id") if frame.index.names == [None] else frame
        frame = frame.reset_index(allow_duplicates=True)
        header = read_header(list(map(str, frame.columns)), table, intake.options)
    if header is not None:
        read_table(header, _blocks(frame), intake)
    elif len(frame):
        raise intake.report.error(missing_header(table, ",".join(names)))


def _blocks(frame: Any) -> Iterator[TableChunk]:
    for start in range(0, len(frame), BATCH_ROWS):
        part = frame.iloc[start : start + BATCH_ROWS]
        columns = [_cells(str(name), column) for name, column in part.items()]
        yield TableChunk(columns, range(start + 1, start + 1 + len(part)))


def _cells(name: str, column: Any) -> list[str]:
    # Through NumPy a 32-bit 0.1 stays 0.1.
    values = column.to_numpy() if column.dtype == "float32" else column.tolist()
    return [
        "" if missing else attribute_text(name, value)
        for value, missing in zip(values, column.isna().tolist(), strict=True)
    ]
