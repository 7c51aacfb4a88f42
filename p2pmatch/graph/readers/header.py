"""Recognising a table's header: ours, Gephi's, a graph database's, or what the user names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.readers.keys import EDGE_TABLE, NODE_TABLE, PLAIN_TYPES, TYPED_NAME, choose_keys
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.readers.values import Several, json_list

HEADER_ROWS = 50
"""How far down a header may be, below a title and notes."""

_TYPES = re.compile(
    rf"{PLAIN_TYPES.pattern}|id|start_id|end_id|point|duration|(?:local)?(?:date|time|datetime)"
)
_LABELS = ("~label", ":label", ":type")
_APOC_LABELS = ("_labels", "_type")


@dataclass(frozen=True)
class Header:
    keys: dict[str, int]
    """The position of the id, or of the source and the target."""
    attributes: list[tuple[str, int]]
    names: list[str]
    """As they were written."""
    named: frozenset[str]
    """The keys that were found by the user's name for them."""
    is_sure: bool
    """Whether anything but a common name says that it is a table of nodes, or of edges."""
    is_marked: bool
    """Whether it is a graph database's."""
    doubt: str | None
    prefixes: dict[str, str] = field(default_factory=dict)
    """Of id spaces, within which alone an id is unique."""
    decoders: dict[int, Callable[[str], str]] = field(default_factory=dict)
    """For the columns that hold lists."""
    nodes: "Header | None" = None
    """For the rows without ends, in a table that holds both nodes and edges."""

    @property
    def width(self) -> int:
        return len(self.names)


def read_header(row: Sequence[str], table: str, options: ReadOptions) -> Header | None:
    """What the row means as a header of the file or sheet called `table`, if it can be one."""
    names = [attribute_name(cell) or f"column_{at}" for at, cell in enumerate(row, 1)]
    written = [cell.strip() or name for cell, name in zip(row, names, strict=True)]
    is_apoc = {"_id", "_labels"} <= {*names} or {"_start", "_end", "_type"} <= {*names}
    keys = choose_keys(written, "" if is_apoc else table, options)
    if keys is None:
        return None
    says_so = (NODE_TABLE if "id" in keys.positions else EDGE_TABLE).search(table)
    is_sure = keys.marked or bool(keys.named or says_so)
    header = Header(keys.positions, [], written, keys.named, is_sure, keys.marked, keys.doubt)
    if is_apoc and keys.marked:
        return _apoc_header(header, names)
    _add_attributes(header, names, keys.marked)
    return header


def _add_attributes(header: Header, names: list[str], marked: bool) -> None:
    for key, at in header.keys.items():
        if marked and (typed := TYPED_NAME.fullmatch(header.names[at])) and typed[4]:
            header.prefixes[key] = f"{typed[4]}:"
    stored_names = [_untyped(name, marked) for name in names]
    for at, (name, stored) in enumerate(zip(names, stored_names, strict=True)):
        if not marked and stored != "label" and stored_names.count(stored) > 1:
            stored = name
        is_key = at in header.keys.values()
        # Neo4j keeps `personId:ID` as a property too.
        if stored and (not is_key or (stored != name and stored not in header.keys)):
            header.attributes.append((stored, at))
        typed = TYPED_NAME.fullmatch(name) if stored not in (name, "label") else None
        if typed and (typed[3] or typed[5]) and typed[2] not in ("float", "double"):
            header.decoders[at] = _semicolon_list


def _untyped(name: str, marked: bool) -> str:
    if name in _LABELS:
        return "label"
    typed = TYPED_NAME.fullmatch(name)
    if typed is None:
        return name
    if marked and typed[2] in ("label", "type", "ignore"):
        return "" if typed[2] == "ignore" else "label"
    is_type = _TYPES.fullmatch(typed[2]) if marked else typed[1] and PLAIN_TYPES.fullmatch(typed[2])
    return typed[1].strip() if is_type else name


def _semicolon_list(cell: str) -> str:
    return Several.of(cell, (value.replace("\\;", ";") for value in re.split(r"(?<!\\);", cell)))


def _apoc_header(header: Header, names: list[str]) -> Header:
    """APOC writes the columns of nodes and then, from `_start` on, those of edges."""
    stored = ["label" if name in _APOC_LABELS else _untyped(name, True) for name in names]

    def with_columns(part: Header, own: range) -> Header:
        # Only a name that occurs twice needs its place to say whose it is.
        kept = [at for at, name in enumerate(names) if at in own or names.count(name) == 1]
        kept = [at for at in kept if at not in part.keys.values()]
        decoders: dict[int, Callable[[str], str]] = {
            at: colon_labels if names[at] == "_labels" else partial(json_list, stored[at])
            for at in kept
        }
        return replace(part, attributes=[(stored[at], at) for at in kept], decoders=decoders)

    if "id" in header.keys or not {"_id", "_labels", "_start"} <= {*names}:
        return with_columns(header, range(len(names)))
    border = names.index("_start")
    # Edges name their ends by `_id`, whichever other column is unique too.
    nodes = with_columns(replace(header, keys={"id": names.index("_id")}), range(border))
    return replace(with_columns(header, range(border, len(names))), nodes=nodes)


def colon_labels(cell: str) -> str:
    """Neo4j writes two labels as `:Person:Actor`."""
    return cell[1:].replace(":", "|") if cell.startswith(":") else cell


def find_header(
    rows: Sequence[Sequence[str]], table: str, options: ReadOptions
) -> tuple[int, Header] | None:
    """The first row that is a header and has nothing but a title or notes above it."""
    widest = 0
    for at, row in enumerate(rows):
        filled = sum(bool(cell.strip()) for cell in row)
        # A cell `ID` among the data must not make the rows above it a title.
        if filled > widest and (header := read_header(row, table, options)):
            return at, header
        if not filled:
            widest = 0
        elif not row[0].startswith("#"):
            widest = max(widest, filled)
    return None


def missing_header(table: str, first: str) -> str:
    """Why a table cannot be read, and what to do."""
    nodes = "an id column (name it with --id-column)"
    edges = "source and target columns (name them with --source-column and --target-column)"
    wanted = {"nodes": nodes, "edges": edges}.get(table, f"{nodes} or {edges}")
    return f"no header with {wanted}; the table starts with {quote(first)}"
