"""JSON objects that are each a node or an edge: JSON Lines, or one list of them.

Each object speaks for itself, so any run of a file's lines reads as it does within the whole.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.jsontext import TOO_DEEP
from p2pmatch.graph.readers.keys import EDGE_TABLE, Keys, choose_keys, period_doubt
from p2pmatch.graph.readers.lines import Lines
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.values import attribute_pairs, cell_text

Entry = dict[str, Any]
WRAPPERS = ("data", "attributes", "properties")
"""Where Cytoscape, Graphology and Neo4j keep attributes."""
_MOST_SHAPES = 10_000
_DEEPEST_NAME = 8


class KeyFinder:
    """Chooses an object's id or ends, once for each set of names."""

    def __init__(self, intake: Intake, table: str) -> None:
        self._intake, self._table, self._warned = intake, table, False
        self._chosen: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._ends: tuple[str, ...] = ()

    def find(self, entry: Entry, line: int) -> tuple[str, ...]:
        """The name of the id, or those of the source and the target, or none."""
        names = tuple(entry)
        if (chosen := self._chosen.get(names)) is None:
            if len(self._chosen) >= _MOST_SHAPES:
                self._chosen.clear()
            keys = choose_keys(names, self._table, self._intake.options)
            chosen = self._chosen[names] = self._note(keys, entry, line) if keys else ()
        return chosen

    def _note(self, keys: Keys, entry: Entry, line: int) -> tuple[str, ...]:
        names, doubt = tuple(entry), keys.doubt
        self._intake.load.used_options |= keys.named
        chosen = tuple(names[at] for at in keys.positions.values())
        if len(chosen) == 2:
            # An edge that happens to have a second pair is read like those before it.
            if self._ends and self._ends != chosen and {*self._ends} <= {*names}:
                return self._ends
            self._ends = chosen
            if not (keys.marked or keys.named or EDGE_TABLE.search(self._table)):
                ends = [cell_text(entry[name]) for name in chosen]
                doubt = doubt or period_doubt(chosen, [name.lower() for name in names], ends)
        if doubt and not self._warned:
            self._warned = True
            self._intake.report.warn(doubt, line)
        return chosen


def unwrap(entry: Entry) -> Entry:
    """Take the attributes out of their wrapper. They cannot displace what stays in the entry."""
    inner: Entry = {}
    for wrapper in WRAPPERS:
        if type(entry.get(wrapper)) is dict:
            inner |= entry.pop(wrapper)
    return inner


def end_of(value: Any) -> Any:
    """D3 and Neo4j may write the whole node in place of its id."""
    value = value.get("id") if type(value) is dict else value
    return int(value) if type(value) is float and cell_text(value).isdigit() else value


def read_json_lines(file: SourceFile) -> None:
    read_records(_parsed_lines(file), file.table, file.intake, file.partition)


def _parsed_lines(file: SourceFile) -> Iterator[tuple[int, Any]]:
    report = file.intake.report
    with file.text() as text:
        for number, line in enumerate(Lines(text, report), 1):
            try:
                if not line.isspace():
                    yield number, json.loads(line)
            except json.JSONDecodeError as error:
                report.bad_row(f"not valid JSON at column {error.colno}: {error.msg}", number)
            except (ValueError, RecursionError):
                report.bad_row(TOO_DEEP, number)


def read_records(
    records: Iterable[tuple[int, Any]], table: str, intake: Intake, constants: dict[str, str]
) -> None:
    finder = KeyFinder(intake, table)
    for line, record in records:
        if type(record) is not dict:
            intake.report.bad_row("not a JSON object", line)
        elif "type" not in record or not _read_exported(record, intake, line):
            _read_record(constants | record if constants else record, finder, intake, line)
    intake.flush()


def _read_exported(record: Entry, intake: Intake, line: int) -> bool:
    """Read a line of Neo4j's export, if it is one."""
    is_edge = record["type"] == "relationship" and "start" in record and "end" in record
    is_node = record["type"] == "node" and not record.keys().isdisjoint(("labels", "properties"))
    if not (is_edge or is_node):
        return False
    del record["type"]
    inner = unwrap(record)
    if is_node:
        node = cell_text(record.pop("id", None))
        intake.node(node, attribute_pairs(record) + attribute_pairs(inner), line)
    else:
        source, target = (cell_text(end_of(record.pop(end))) for end in ("start", "end"))
        intake.edge(source, target, attribute_pairs(merged(record, inner)), line, False)
    return True


def merged(outer: Entry, inner: Entry) -> Entry:
    """An edge's attributes. Where a name is in both, the wrapped one is the user's own."""
    for name in inner.keys() & outer.keys():
        if name == "label":
            inner[name] = [outer[name], inner[name]]
        elif outer[name] != inner[name]:
            inner[f"edge_{name}"] = outer[name]
    return outer | inner


def _read_record(record: Entry, finder: KeyFinder, intake: Intake, line: int) -> None:
    inner: Entry = {}
    if dict in map(type, record.values()):
        inner = dict(_flat(unwrap(record), "", 0))
        record = dict(_flat(record, "", 0))
    keys = finder.find(record, line)
    if not keys and inner:
        record, inner = record | inner, {}
        keys = finder.find(record, line)
    ends = [cell_text(record.pop(key)) for key in keys]
    if len(ends) == 2:
        if keys[0] == "id.orig_h":  # As in Zeek's other form of log.
            record |= {k: ",".join(map(cell_text, v)) for k, v in record.items() if type(v) is list}
        pairs = attribute_pairs(merged(record, inner) if inner else record)
        intake.edge(ends[0], ends[1], pairs, line, False)
    elif ends:
        intake.load.may_be_edges = True
        intake.node(ends[0], attribute_pairs(record) + attribute_pairs(inner), line)
    else:
        reason = "the object has neither an id nor a source and a target"
        flags = "--id-column, or --source-column and --target-column"
        intake.report.bad_row(f"{reason} (name them with {flags})", line)


def _flat(entry: Entry, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """`{"source": {"ip": 1}}` as `source.ip`."""
    for name, value in entry.items():
        if type(value) is dict and depth < _DEEPEST_NAME:
            yield from _flat(value, f"{prefix}{name}.", depth + 1)
        else:
            yield prefix + name, value
