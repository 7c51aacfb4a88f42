"""Recognising a table's header: ours, Gephi's, Neo4j's, or the columns that the user names."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.readers.intake import EDGE_KEYS, NODE_KEYS
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.graph.readers.report import quote

HEADER_ROWS = 50
"""How far down a header may be, below a title and notes."""

# Without spaces, hyphens and underscores; the likeliest first.
_SPELLINGS = {
    "id": ("id", "~id", "nodeid", "node", "vertexid", "vertex"),
    "source": ("source", "sourceid", "sourcenode", "src", "from", "~from", "fromid", "fromnodeid"),
    "target": ("target", "targetid", "targetnode", "dst", "to", "~to", "toid", "tonodeid"),
}
_NEO4J = re.compile(r"(?i)(?=.{,200}$)(.*?):([a-z_]+)(?:\[\])?(?:\((.*)\))?(?:\{.*\})?")
_NEO4J_KEYS = {"id": "id", "source": "start_id", "target": "end_id"}
_NEO4J_TYPES = re.compile(
    "id|start_id|end_id|int|long|short|byte|float|double|boolean|char|string|point|duration"
    "|(?:local)?(?:date|time|datetime)"
)


@dataclass(frozen=True)
class Header:
    keys: dict[str, int]
    """The position of the id, or of the source and the target."""
    attributes: list[tuple[str, int]]
    width: int
    prefixes: dict[str, str]
    """Neo4j's id spaces, within which alone an id is unique."""
    named: frozenset[str]
    """The keys that were found by the user's name for them."""


def read_header(row: Sequence[str], table: str, options: ReadOptions) -> Header | None:
    """What the row means as a header of the file or sheet called `table`, if it can be one."""
    names = [attribute_name(cell) or f"column_{at}" for at, cell in enumerate(row, 1)]
    stated = {key: getattr(options, f"{key}_column") for key in _SPELLINGS}
    named = {
        key: names.index(attribute_name(name))
        for key, name in stated.items()
        if name is not None and attribute_name(name) in names
    }
    found = {key: at for key in _SPELLINGS if (at := _find(key, names)) is not None} | named
    for keys in _kinds(table, named):
        positions = {key: found[key] for key in keys if key in found}
        if len(set(positions.values())) == len(keys):
            return _header(row, names, positions, frozenset(named.keys() & keys))
    return None


def _kinds(table: str, named: Iterable[str]) -> list[tuple[str, ...]]:
    if table in ("nodes", "edges"):
        return [NODE_KEYS if table == "nodes" else EDGE_KEYS]
    nodes_first = "edge" not in table and ("node" in table or list(named) == ["id"])
    return [NODE_KEYS, EDGE_KEYS] if nodes_first else [EDGE_KEYS, NODE_KEYS]


def _find(key: str, names: list[str]) -> int | None:
    if key in names:
        return names.index(key)
    for at, name in enumerate(names):
        if (typed := _NEO4J.fullmatch(name)) and typed[2] == _NEO4J_KEYS[key]:
            return at
    bare = [re.sub(r"[\s_-]", "", name) for name in names]
    return next((bare.index(spelling) for spelling in _SPELLINGS[key] if spelling in bare), None)


def _header(
    row: Sequence[str], names: list[str], keys: dict[str, int], named: frozenset[str]
) -> Header:
    typed = {key: found for key, at in keys.items() if (found := _NEO4J.fullmatch(row[at].strip()))}
    prefixes = {key: f"{found[3]}:" for key, found in typed.items() if found[3]}
    attributes = []
    for at, name in enumerate(names):
        stored = _neo4j_attribute(name) if typed else "label" if name == "~label" else name
        # Neo4j keeps `personId:ID` as a property too.
        if stored and (at not in keys.values() or (stored != name and stored not in keys)):
            attributes.append((stored, at))
    return Header(keys, attributes, len(row), prefixes, named)


def _neo4j_attribute(name: str) -> str:
    typed = _NEO4J.fullmatch(name)
    if typed is None:
        return name
    if typed[2] in ("label", "type", "ignore"):
        return "" if typed[2] == "ignore" else "label"
    return typed[1].strip() if _NEO4J_TYPES.fullmatch(typed[2]) else name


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
