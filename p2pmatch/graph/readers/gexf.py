"""GEXF, Gephi's own format. Positions, colours and sizes are left out."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from p2pmatch.graph.readers.markup import find_elements
from p2pmatch.graph.readers.source import SourceFile

_STRUCTURE = {"node": ("id",), "edge": ("source", "target", "type")}


def read_gexf(file: SourceFile) -> None:
    intake = file.intake
    declared: dict[str, dict[str, Element]] = {"node": {}, "edge": {}}
    for found in find_elements(file, "gexf", ("attributes", "node", "edge")):
        element, get = found.element, found.element.get
        if element.tag == "attributes":
            columns = {column.get("id", ""): column for column in element.iterfind("attribute")}
            declared.setdefault(get("class", "node"), {}).update(columns)
            continue
        pairs = _attributes(element, declared[element.tag])
        if element.tag == "node":
            intake.node(get("id", ""), pairs, found.line)
        else:
            undirected = get("type", found.graph.get("defaultedgetype")) != "directed"
            intake.edge(get("source", ""), get("target", ""), pairs, found.line, undirected)


def _attributes(element: Element, declared: dict[str, Element]) -> Iterator[tuple[str, str]]:
    yield from (pair for pair in element.items() if pair[0] not in _STRUCTURE[element.tag])
    unset = dict(declared)
    for value in element.iter("attvalue"):
        key = value.get("for") or value.get("id", "")
        unset.pop(key, None)
        yield declared[key].get("title", key) if key in declared else key, value.get("value", "")
    for key, column in unset.items():
        yield column.get("title", key), column.findtext("default", "")
