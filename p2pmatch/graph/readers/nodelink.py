"""Node-link JSON, as networkx and D3 write it; also Cytoscape's and Graphology's variants."""

import json
from collections.abc import Iterator
from typing import Any

from p2pmatch.graph.readers.intake import Intake
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.values import attribute_pairs, cell_text

Entry = dict[Any, Any]


def read_node_link(file: SourceFile) -> None:
    document, name = _load(file), file.intake.report.name
    nodes, links = file.intake.part(name, "node"), file.intake.part(name, "link")
    graph = document.get("elements", document) if isinstance(document, dict) else None
    if not isinstance(graph, dict) or not graph.keys() & {"nodes", "links", "edges"}:
        raise nodes.report.error('node-link JSON is an object with the lists "nodes" and "links"')
    ids = _read_nodes(list(_entries(graph, "nodes", nodes)), nodes)
    settings = document.get("options")
    undirected = document.get("directed") in (False, "false") or (
        isinstance(settings, dict) and settings.get("type") == "undirected"
    )
    known = set(ids)
    for number, link in _entries(graph, "links" if "links" in graph else "edges", links):
        source = _end(_take(link, links, "source", "from"), ids, known)
        target = _end(_take(link, links, "target", "to"), ids, known)
        both_ways = undirected or link.get("undirected") is True
        links.edge(source, target, attribute_pairs(link), number, both_ways)
    links.flush()


def _load(file: SourceFile) -> Any:
    report = file.intake.report
    with file.text() as text:
        content = text.read()
    try:
        return json.loads(content)
    except json.JSONDecodeError as error:
        reason = f"not valid JSON at column {error.colno}: {error.msg}"
        raise report.error(reason, error.lineno) from None
    except (ValueError, RecursionError):
        raise report.error("the JSON is nested too deeply, or has a number too long") from None


def _entries(graph: Entry, name: str, intake: Intake) -> Iterator[tuple[int, Entry]]:
    entries = graph.get(name, [])
    if not isinstance(entries, list):
        raise intake.report.error(f'"{name}" must be a list in a graph; is this file a query?')
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, str | int) and name == "nodes":
            entry = {"id": entry}
        if not isinstance(entry, dict):
            intake.report.bad_row("not a JSON object", number)
            continue
        for wrapper in ("data", "attributes"):
            if isinstance(entry.get(wrapper), dict):
                entry = entry.pop(wrapper) | entry
        yield number, entry


def _read_nodes(entries: list[tuple[int, Entry]], intake: Intake) -> list[str]:
    """The ids by position. Where no node has an id, distinct names serve, or else positions."""
    keys = ["id", "key", intake.options.id_column]
    if not any(key in entry for _, entry in entries for key in keys):
        names = [cell_text(entry.get("name")) for _, entry in entries]
        distinct = all(names) and len(set(names)) == len(names)
        for (number, entry), name in zip(entries, names, strict=True):
            entry["id"] = name if distinct else number - 1
    ids = [""] * max((number for number, _ in entries), default=0)
    for number, entry in entries:
        ids[number - 1] = cell_text(_take(entry, intake, "id", "key"))
        intake.node(ids[number - 1], attribute_pairs(entry), number)
    intake.flush()
    return ids


def _take(entry: Entry, intake: Intake, role: str, synonym: str) -> Any:
    stated = getattr(intake.options, f"{role}_column")
    if stated in entry:
        intake.load.used_options.add(role)
    return next((entry.pop(key) for key in (stated, role, synonym) if key in entry), None)


def _end(value: Any, ids: list[str], known: set[str]) -> str:
    """D3 names an end by its id, its position among nodes with other ids, or the whole node."""
    text = cell_text(value.get("id") if isinstance(value, dict) else value)
    by_position = type(value) is int and text not in known and 0 <= value < len(ids)
    return ids[value] if by_position and not ids[value].isdigit() else text
