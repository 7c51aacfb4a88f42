"""Graphs that a Python program already holds. Neither networkx nor pandas is imported."""

from collections.abc import Iterator
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.document import with_own
from p2pmatch.graph.readers.header import missing_header, read_header
from p2pmatch.graph.readers.intake import BATCH_ROWS, Intake, Load
from p2pmatch.graph.readers.options import USUAL, ReadOptions
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.signs import checked_shard
from p2pmatch.graph.readers.table import TableChunk, read_table
from p2pmatch.graph.readers.values import attribute_pairs, attribute_text, cell_text
from p2pmatch.graph.shard import Shard


def is_networkx(graph: Any) -> bool:
    return all(hasattr(graph, name) for name in ("is_directed", "is_multigraph", "nodes", "adj"))


def from_networkx(graph: Any, options: ReadOptions = USUAL) -> Shard:
    """Any of networkx's four graph classes. A node's id is its text."""
    if not is_networkx(graph):
        raise InputError(f"expected a networkx graph, not {type(graph).__name__}")
    load = Load(options, Report.of("the graph", options))
    nodes, edges = _intake(load, "the graph", "node"), _intake(load, "the graph", "edge")
    named: dict[str, object] = {}
    for number, (node, attributes) in enumerate(graph.nodes(data=True), 1):
        text = cell_text(node)
        if named.setdefault(text, node) is not node:
            reason = f"{named[text]!r} and {node!r} would both have the id {quote(text)}"
            raise nodes.report.error(f"{reason}; rename one")
        nodes.node(text, attribute_pairs(attributes), number)
    # An edge may spell its end otherwise, as `(0, 1.0)` for the node `(0, 1)`.
    ids, undirected = {node: text for text, node in named.items()}, not graph.is_directed()
    found = graph.edges(data=True, keys=True) if graph.is_multigraph() else graph.edges(data=True)
    for number, (source, target, *key, attributes) in enumerate(found, 1):
        pairs = attribute_pairs(attributes)
        pairs = with_own("key", cell_text(key[0]), pairs) if key else pairs
        edges.edge(ids[source], ids[target], pairs, number, undirected)
    nodes.flush()
    edges.flush()
    return checked_shard(load)


def from_tables(nodes: Any, edges: Any, options: ReadOptions = USUAL) -> Shard:
    """Two pandas DataFrames, either of which may be None. The index may hold the ids."""
    load = Load(options, Report.of("the tables", options))
    ends: list[Any] = []
    for table, frame in (("edges", edges), ("nodes", nodes)):
        if frame is not None:
            ends = _read_frame(frame, table, _intake(load, f"the table of {table}", "row"), ends)
    return checked_shard(load)


def _intake(load: Load, name: str, unit: str) -> Intake:
    return Intake(load, Report.of(name, load.options, unit=unit), name)


def _read_frame(frame: Any, table: str, intake: Intake, ends: list[Any]) -> list[Any]:
    """Read it, and return the columns of its keys."""
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise intake.report.error(f"expected a pandas DataFrame, not {type(frame).__name__}")
    names = list(map(str, frame.columns))
    header = read_header(names, table, intake.options)
    if header is None and not (table == "nodes" and _counts_rows(frame, ends, intake.report)):
        frame = frame.rename_axis("id") if frame.index.names == [None] else frame
        frame = frame.reset_index(allow_duplicates=True)
        header = read_header(list(map(str, frame.columns)), table, intake.options)
    if header is None:
        if len(frame):
            raise intake.report.error(missing_header(table, ",".join(names)))
        return []
    read_table(header, _blocks(frame), intake)
    return [frame.iloc[:, at] for at in header.keys.values()]


def _counts_rows(frame: Any, ends: list[Any], report: Report) -> bool:
    """Whether the index is the row numbers, which sorting and filtering leave in any order."""
    index = frame.index
    if index.names != [None] or getattr(index.dtype, "kind", "") not in ("i", "u"):
        return False
    if type(index).__name__ == "RangeIndex" or not index.is_unique:
        return True
    wanted = {cell for end in ends for cell in _cells("id", end.drop_duplicates())}
    if not wanted:
        if len(index) and index.max() >= len(index):
            report.warn("its index is taken for the ids; if it only numbers rows, pass id_column")
            return False
        return True
    met = len(wanted.intersection(map(str, index)))
    rival = max((len(wanted.intersection(_cells("id", c))) for _, c in frame.items()), default=0)
    if met and rival == met:
        report.warn("its index is taken for the ids, but a column fits as well; pass id_column")
    return not met or rival > met


def _blocks(frame: Any) -> Iterator[TableChunk]:
    for start in range(0, len(frame), BATCH_ROWS):
        part = frame.iloc[start : start + BATCH_ROWS]
        columns = [_cells(str(name), column) for name, column in part.items()]
        yield TableChunk(columns, range(start + 1, start + 1 + len(part)))


def _cells(name: str, column: Any) -> list[str]:
    # Through NumPy a 32-bit 0.1 stays 0.1.
    kind = getattr(column.dtype, "categories", column).dtype
    is_narrow = str(kind).lower() in ("float32", "float[pyarrow]", "sparse[float32, nan]")
    values = column.astype("float32").to_numpy() if is_narrow else column.tolist()
    return [
        "" if missing else attribute_text(name, value)
        for value, missing in zip(values, column.isna().tolist(), strict=True)
    ]
