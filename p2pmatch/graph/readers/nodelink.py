"""A graph in JSON: lists of nodes and links, as networkx, D3, Cytoscape and others write them."""

from collections.abc import Iterator
from typing import Any

from p2pmatch.graph.readers.document import Document
from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.jsontext import JsonText
from p2pmatch.graph.readers.keys import choose_keys
from p2pmatch.graph.readers.records import (
    Entry,
    KeyFinder,
    end_of,
    merged,
    read_json_lines,
    read_records,
    unwrap,
)
from p2pmatch.graph.readers.report import quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.values import attribute_pairs, cell_text

_NODE_LISTS = ("nodes", "vertices")
_LINK_LISTS = ("links", "edges", "relationships", "rels", "arcs")
_LISTS = {*_NODE_LISTS, *_LINK_LISTS}
_HOLDERS = ("elements", "graph", "data")
Node = tuple[int, Entry, Entry]
"""Its place in the list, its own members, and those that were in a wrapper."""
Link = tuple[int, Any, Any, Entry, bool | None]
"""Its place, its ends, its attributes, and whether it says that it is undirected."""


def read_json(file: SourceFile) -> None:
    report = file.intake.report
    with file.text() as text:
        parser = JsonText(text, report)
        document = parser.value()
        graph = _graph_in(document)
        if (following := parser.peek()) and (following != "{" or graph is not None):
            raise parser.error("Extra data")
    records = document.get("elements") if isinstance(document, dict) else document
    if graph is not None:
        _read_graph(document, graph, file.intake)
    elif isinstance(records, list):
        intake = file.intake.part(report.name, "item")
        read_records(enumerate(records, 1), file.table, intake, file.partition)
    elif following or _is_record(document, file):
        read_json_lines(file)
    else:
        raise report.error('node-link JSON is an object with the lists "nodes" and "links"')


def _is_record(document: Any, file: SourceFile) -> bool:
    """Whether a lone object is one line of JSON Lines, rather than a tree or the like."""
    if not isinstance(document, dict):
        return False
    if document.get("type") in ("node", "relationship"):
        return True
    keys = choose_keys(list(document), file.table, file.intake.options)
    nested = any(isinstance(v, list) and v and isinstance(v[0], dict) for v in document.values())
    return keys is not None and not nested


def _graph_in(document: Any) -> Entry | None:
    if not isinstance(document, dict):
        return None
    for holder in (document.get("elements"), document, *map(document.get, _HOLDERS)):
        if isinstance(holder, dict) and any(type(holder.get(n)) in (list, dict) for n in _LISTS):
            return holder
    return None


def _read_graph(document: Entry, graph: Entry, intake: Intake) -> None:
    name = intake.report.name
    node_intake, link_intake = intake.part(name, "node"), intake.part(name, "link")
    if graph is document.get("graph") and isinstance(graph.get("nodes"), dict):
        # The JSON Graph Format keys its nodes by id.
        graph["nodes"] = [{"id": k, "data": v} for k, v in graph["nodes"].items()]
    entries = _entries(graph, _NODE_LISTS, node_intake)
    nodes = [(number, entry, unwrap(entry)) for number, entry in entries]
    links = list(_links(graph, link_intake))
    _warn_of_other_lists(graph, intake)
    key = _id_key(nodes, links, node_intake)
    ids = [""] * (nodes[-1][0] if nodes else 0)
    whole = Document(node_intake, link_intake, numbered=key is None)
    if key is not None and key == intake.options.id_column:
        whole.id_attribute = ""
        intake.load.used_options.add("id")
    # A name that serves as the id, for want of another, is an attribute all the same.
    take: Any = (
        dict.get if key in ("name", "label") and key != intake.options.id_column else dict.pop
    )
    for number, entry, inner in nodes:
        node = number - 1 if key is None else take(entry if key in entry else inner, key, None)
        ids[number - 1] = cell_text(node)
        whole.node(ids[number - 1], attribute_pairs(inner | entry), number)
    by_position = _are_positions(links, ids, key == "name", link_intake)
    settings = document.get("options")
    undirected = graph.get("directed", document.get("directed")) in (False, "false") or (
        isinstance(settings, dict) and settings.get("type") == "undirected"
    )
    for number, source, target, attributes, both_ways in links + _adjacent(graph, ids, intake):
        if by_position:
            source, target = _at(source, ids), _at(target, ids)
        ends = cell_text(source), cell_text(target)
        whole.edge(*ends, attribute_pairs(attributes), number, both_ways or undirected)
    whole.close()


def _entries(graph: Entry, names: tuple[str, ...], intake: Intake) -> Iterator[tuple[int, Entry]]:
    number = 0
    for name in names:
        entries = graph.get(name, [])
        if not isinstance(entries, list):
            raise intake.report.error(f'"{name}" must be a list in a graph; is this file a query?')
        for entry in entries:
            number += 1
            if isinstance(entry, dict):
                yield number, entry
            elif isinstance(entry, str | int) and names is _NODE_LISTS:
                yield number, {"id": entry}
            else:
                intake.report.bad_row("not a JSON object", number)


def _links(graph: Entry, intake: Intake) -> Iterator[Link]:
    finder = KeyFinder(intake, "edges")
    is_networkx = "multigraph" in graph  # Its links have no direction of their own.
    for number, entry in _entries(graph, _LINK_LISTS, intake):
        inner = unwrap(entry)
        both_ways = entry.get("undirected") is True or entry.get("directed") is False
        both_ways &= not is_networkx
        stated = intake.options.source_column in inner or intake.options.target_column in inner
        keys = () if stated else finder.find(entry, number)
        if not keys:
            entry, inner = inner | entry, {}
            keys = finder.find(entry, number)
        if not keys and "start" in entry and "end" in entry:
            keys = "start", "end"
        if not keys:
            flags = "--source-column and --target-column"
            intake.report.bad_row(f"no source and target (name them with {flags})", number)
            continue
        source, target = end_of(entry.pop(keys[0])), end_of(entry.pop(keys[1]))
        yield number, source, target, merged(entry, inner) if inner else entry, both_ways


def _adjacent(graph: Entry, ids: list[str], intake: Intake) -> list[Link]:
    """networkx's other form: for each node in turn, a list of its neighbours."""
    lists = graph.get("adjacency", [])
    sound = isinstance(lists, list) and all(
        isinstance(near, list) and all(isinstance(far, dict) for far in near) for near in lists
    )
    if not sound or len(lists) not in (0, len(ids)):
        raise intake.report.error('"adjacency" must hold a list of objects for each node')
    return [
        (at + 1, ids[at], cell_text(far.pop("id", None)), far, None)
        for at, near in enumerate(lists)
        for far in near
    ]


def _warn_of_other_lists(graph: Entry, intake: Intake) -> None:
    for name, value in graph.items():
        if name in _LISTS or name in ("adjacency", "graph") or not isinstance(value, list):
            continue
        left_out = f'{quote(name)} is left out; if it holds edges, call it "edges"'
        first = value[0] if value else None
        if isinstance(first, dict) and choose_keys(list(first), "edges", intake.options):
            intake.report.warn(left_out)
        elif value:
            intake.load.if_no_edges.append(f"{intake.report.name}: {left_out}")


def _id_key(nodes: list[Node], links: list[Link], intake: Intake) -> str | None:
    """The member by which the links name nodes; None if there is only their position."""
    outer = list(dict.fromkeys(name for _, entry, _ in nodes for name in entry))
    wrapped = list(dict.fromkeys(name for _, _, inner in nodes for name in inner))
    stated = intake.options.id_column
    likely: list[str] = []
    for names in (outer, wrapped):
        likely += [name for name in ("id", "key") if name in names]
    is_plain = bool(likely)
    likely = [stated, *likely] if stated and stated in outer + wrapped else likely
    for names in (outer, wrapped):
        if keys := choose_keys(names, "nodes", intake.options):
            likely.append(names[keys.positions["id"]])
    for name in ("name", "label"):
        texts = _values(nodes, name) if name in outer + wrapped else []
        if texts and all(texts) and len(set(texts)) == len(texts):
            likely.append(name)
    likely = list(dict.fromkeys(likely))
    usual = next((name for name in likely if name != "label"), None)
    if likely == [usual] or not likely:
        return usual
    # Without ids, a whole number is a position, even if some name is spelled the same.
    ends = {
        cell_text(end)
        for link in links
        for end in link[1:3]
        if is_plain or type(end) is not int or usual not in (None, "name")
    }
    met = {name: len(ends.intersection(_values(nodes, name))) for name in likely}
    best = max(likely, key=met.__getitem__)
    if met[best] <= 2 * met.get(usual or "", 0):
        return usual
    if usual not in (None, stated):
        intake.report.warn(f"links name nodes by {quote(best)}, so that is the id, not {usual!r}")
    return best


def _values(nodes: list[Node], name: str) -> list[str]:
    return [cell_text(entry.get(name, inner.get(name))) for _, entry, inner in nodes]


def _are_positions(links: list[Link], ids: list[str], unnumbered: bool, intake: Intake) -> bool:
    """D3 and early networkx give a node's place in the list. One rule holds for all the links."""
    numbers = {end for link in links for end in link[1:3] if type(end) is int}
    if not numbers or min(numbers) < 0 or max(numbers) >= len(ids):
        return False
    known = len(set(map(str, numbers)).intersection(ids))
    if 0 < known < len(numbers) and not unnumbered:
        intake.report.warn(
            "the links' ends are read as positions in the list of nodes, as some are no node's "
            "id; if they are ids, list every node"
        )
    return unnumbered or known < len(numbers)


def _at(end: Any, ids: list[str]) -> Any:
    return ids[end] if type(end) is int else end
