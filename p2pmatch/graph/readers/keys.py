"""Choosing a node's id, or an edge's two ends, among the names in a header or a JSON object.

The user's word comes first. Then comes a format's own mark, such as `:START_ID` or `~from`, beside
which `source` and `id` are only attributes. Then come common names, and ends go in pairs, so that
`from,to,source` is read by `from` and `to`.
"""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass

from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.graph.readers.report import quote

NODE_KEYS, EDGE_KEYS = ("id",), ("source", "target")
TYPED_NAME = re.compile(r"(?i)(?=.{,200}$)(.*?):([a-z_]+)(\[\])?(?:\((.*)\))?(\[\])?(?:\{.*\})?")
"""Neo4j's and Gremlin's: a name, a type, `[]` for a list, and an id space or a cardinality."""
PLAIN_TYPES = re.compile("int|integer|long|short|byte|float|double|bool|boolean|char|string")
"""In a table of no graph database, `dc:date` is a name, but `age:int` can only be a type."""
NODE_TABLE = re.compile("node|vertex|vertices")
EDGE_TABLE = re.compile(r"edge|link|relation|(?<![a-z])rels?(?![a-z])")

_TYPE_SUFFIX = re.compile(rf":(?:{PLAIN_TYPES.pattern})$")
_MOMENT = re.compile(
    r"(?:1[89]|20)\d\d|\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}|\d\d?:\d\d(?::\d\d)?"
)

# Of Neo4j, Gremlin, APOC, ArangoDB, GraphSON and Zeek.
_MARKED_ENDS = (
    (":start_id", ":end_id"),
    ("~from", "~to"),
    ("_start", "_end"),
    ("_from", "_to"),
    ("_outv", "_inv"),
    ("id.orig_h", "id.resp_h"),
)
# Without spaces and punctuation; the likeliest first.
_IDS = ("id", "nodeid", "node", "vertexid", "vertex")
_INTERCHANGEABLE_ENDS = (
    ("source", "target"),
    ("sourceid", "targetid"),
    ("sourcenode", "targetnode"),
    ("src", "dst"),
    ("from", "to"),
    ("fromid", "toid"),
    ("fromnodeid", "tonodeid"),
)
_ENDS = (
    *_INTERCHANGEABLE_ENDS,
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dest"),
    ("sourceid", "destinationid"),
    ("srcid", "dstid"),
    ("fromnode", "tonode"),
    ("startid", "endid"),
    ("startnode", "endnode"),
    ("outv", "inv"),
)


@dataclass(frozen=True)
class Keys:
    positions: dict[str, int]
    """Of the id, or of the source and the target."""
    named: frozenset[str] = frozenset()
    """The keys that were found by the user's name for them."""
    marked: bool = False
    """Whether the names follow a graph database's convention."""
    doubt: str | None = None
    """What to say if another pair was plausible too."""


def bare(name: str) -> str:
    return re.sub(r"[\s_.-]", "", _TYPE_SUFFIX.sub("", name))


def period_doubt(keys: Sequence[str], others: Container[str], ends: Sequence[str]) -> str | None:
    """Beside an id, `from` and `to` may be the period of a node. `ends` are their first values."""
    if "id" not in others or bare(keys[0].lower()) != "from":
        return None
    if "name" not in others and not all(_MOMENT.fullmatch(end) for end in ends if end):
        return None
    source, target = map(quote, keys)
    return f"read as edges from {source} to {target}; if it holds nodes, pass --id-column id"


def choose_keys(row: Sequence[str], table: str, options: ReadOptions) -> Keys | None:
    """`table` is the name of the file, sheet or list, which may say what it holds."""
    names = list(map(attribute_name, row))
    stated = {key: getattr(options, f"{key}_column") for key in (*NODE_KEYS, *EDGE_KEYS)}
    named = {
        key: names.index(attribute_name(name))
        for key, name in stated.items()
        if name is not None and attribute_name(name) in names
    }
    marks = [_mark(name) for name in names]
    if table == "edges" and tuple(names[:2]) == EDGE_KEYS:
        # This is a folder's own form, in which `split` may have kept another tool's columns.
        marks = [mark if mark[:1] in ":~" else "" for mark in marks]
    node, edge = _node_keys(row, names, marks, named), _edge_keys(row, names, marks, named)
    if table in ("nodes", "edges") or not (node and edge):
        return node if table == "nodes" else edge if table == "edges" else node or edge
    if edge.named or edge.marked:
        is_node = "node" in table and "edge" not in table and not edge.marked
    else:
        is_node = "node" in table or bool(node.named) or node.marked
        is_node &= not EDGE_TABLE.search(table)
    return node if is_node else edge


def _mark(name: str) -> str:
    """`:id` for `person:id(space)`."""
    typed = TYPED_NAME.fullmatch(name) if ":" in name else None
    return f":{typed[2]}" if typed else name


def _node_keys(
    row: Sequence[str], names: list[str], marks: list[str], named: dict[str, int]
) -> Keys | None:
    # Beside a plain id, `dc:id` is an attribute; Neo4j's own mark is in capitals.
    own = [
        at
        for at, mark in enumerate(marks)
        if mark == "~id"
        or (mark == "_id" and "_labels" in names)
        or (mark == ":id" and (":ID" in row[at] or names[at][0] == ":" or "id" not in names))
    ]
    at = named.get("id", own[0] if own else _find(_IDS, names))
    return None if at is None else Keys({"id": at}, frozenset(named.keys() & {"id"}), bool(own))


def _edge_keys(
    row: Sequence[str], names: list[str], marks: list[str], named: dict[str, int]
) -> Keys | None:
    own = [(marks.index(a), marks.index(b)) for a, b in _MARKED_ENDS if a in marks and b in marks]
    spelled = list(map(bare, names))
    common = [(_find([a], names), _find([b], names)) for a, b in _ENDS if {a, b} <= {*spelled}]
    sources, targets = zip(*_INTERCHANGEABLE_ENDS, strict=True)
    pairs = [*own, *common, (_find(sources, names), _find(targets, names))]
    # The partner of an end that the user named comes from that end's own pair, if it has one.
    pairs.sort(key=lambda pair: pair[0] != named.get("source", -1))
    pairs.sort(key=lambda pair: pair[1] != named.get("target", -1))
    stated = frozenset(named.keys() & EDGE_KEYS)
    for pair in pairs:
        source, target = named.get("source", pair[0]), named.get("target", pair[1])
        if source is None or target is None or source == target:
            continue
        doubt = None
        for a, b in () if own or stated else common:
            if a is not None and b is not None and not doubt and not {a, b} & {source, target}:
                doubt = (
                    f"edges run from {quote(row[source])} to {quote(row[target])}; for the other "
                    f"pair, pass --source-column {quote(row[a])} --target-column {quote(row[b])}"
                )
        return Keys({"source": source, "target": target}, stated, bool(own), doubt)
    return None


def _find(spellings: Sequence[str], names: list[str]) -> int | None:
    spelled = list(map(bare, names))
    for spelling in spellings:
        if spelling in spelled:
            return names.index(spelling) if spelling in names else spelled.index(spelling)
    return None
