"""GraphML, as Gephi, yEd, TinkerPop, Neo4j and networkx write it."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from p2pmatch.graph.readers.markup import find_elements
from p2pmatch.graph.readers.source import SourceFile

_LABEL_KEYS = ("labelv", "labele", "labels", "edge label")


def read_graphml(file: SourceFile) -> None:
    intake, keys = file.intake, _Keys()
    for found in find_elements(file, "graphml", ("key", "node", "edge", "hyperedge")):
        element, get = found.element, found.element.get
        if element.tag == "key":
            keys.declare(element)
        elif element.tag == "node":
            intake.node(get("id", ""), keys.attributes(element), found.line)
        elif element.tag == "edge":
            usual = "false" if found.graph.get("edgedefault") == "undirected" else "true"
            # Its id keeps an edge apart from a parallel one with the same attributes.
            pairs = [("id", get("id", "")), *keys.attributes(element)]
            undirected = get("directed", usual) in ("false", "0")
            intake.edge(get("source", ""), get("target", ""), pairs, found.line, undirected)
        else:
            intake.report.bad_row("a hyperedge cannot be stored", found.line)


class _Keys:
    def __init__(self) -> None:
        self._names: dict[tuple[str, str], str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}

    def declare(self, key: Element) -> None:
        for tag, defaults in self._defaults.items():
            if key.get("for", "all") in (tag, "all"):
                self._names[tag, key.get("id", "")] = key.get("attr.name") or key.get("id", "")
                if default := key.findtext("default"):
                    defaults[key.get("id", "")] = default

    def attributes(self, element: Element) -> Iterator[tuple[str, str]]:
        values = dict(self._defaults[element.tag])
        for data in element.iterfind("data"):
            values[data.get("key", "")] = "" if len(data) else data.text or ""
            # yEd keeps the label inside the drawing.
            for drawn in data.iter(f"{element.tag.title()}Label"):
                yield "label", (drawn.text or "").strip()
        for key, value in values.items():
            name = self._names.get((element.tag, key), key)
            if name == "labels" and value.startswith(":"):
                value = value[1:].replace(":", "|")
            yield "label" if name.lower() in _LABEL_KEYS else name, value
