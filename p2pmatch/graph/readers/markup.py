"""The XML formats, read as a stream of small elements. Entities and deep nesting are refused.

GraphML is read as Gephi, yEd, TinkerPop, Neo4j and networkx write it. GEXF is Gephi's own format;
its positions, colours and sizes are left out.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from p2pmatch.graph.readers.options import DEEPEST_NESTING, LONGEST_CELL, LONGEST_LINE
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile

_GRAPHML_LABELS = ("labelv", "labele", "labels", "edge label")
_GEXF_STRUCTURE = {"node": ("id",), "edge": ("source", "target", "type")}
_CHUNK = 1 << 18


def read_graphml(file: SourceFile) -> None:
    intake, keys = file.intake, _GraphmlKeys()
    for found in _find_elements(file, "graphml", ("key", "node", "edge", "hyperedge")):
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


class _GraphmlKeys:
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
            yield "label" if name.lower() in _GRAPHML_LABELS else name, value


def read_gexf(file: SourceFile) -> None:
    intake = file.intake
    declared: dict[str, dict[str, Element]] = {"node": {}, "edge": {}}
    for found in _find_elements(file, "gexf", ("attributes", "node", "edge")):
        element, get = found.element, found.element.get
        if element.tag == "attributes":
            columns = {column.get("id", ""): column for column in element.iterfind("attribute")}
            declared.setdefault(get("class", "node"), {}).update(columns)
            continue
        pairs = _gexf_attributes(element, declared[element.tag])
        if element.tag == "node":
            intake.node(get("id", ""), pairs, found.line)
        else:
            undirected = get("type", found.graph.get("defaultedgetype")) != "directed"
            intake.edge(get("source", ""), get("target", ""), pairs, found.line, undirected)


def _gexf_attributes(element: Element, declared: dict[str, Element]) -> Iterator[tuple[str, str]]:
    yield from (pair for pair in element.items() if pair[0] not in _GEXF_STRUCTURE[element.tag])
    unset = dict(declared)
    for value in element.iter("attvalue"):
        key = value.get("for") or value.get("id", "")
        unset.pop(key, None)
        yield declared[key].get("title", key) if key in declared else key, value.get("value", "")
    for key, column in unset.items():
        yield column.get("title", key), column.findtext("default", "")


@dataclass(frozen=True)
class Found:
    element: Element
    """Tags have no namespace prefix, and `text` is all the text directly inside."""
    line: int
    graph: Mapping[str, str]
    """The attributes of the nearest `<graph>` around it."""


def _find_elements(file: SourceFile, root: str, wanted: Collection[str]) -> Iterator[Found]:
    """Each wanted element once it is closed, without the wanted elements inside it."""
    report = file.intake.report
    parser = _Parser(root, wanted, report)
    fed = 0
    with file.text() as text:
        try:
            while chunk := text.read(_CHUNK):
                parser.expat.Parse(chunk)
                fed += len(chunk)
                if fed - parser.expat.CurrentByteIndex > LONGEST_LINE:
                    raise parser.refusal(f"a tag is over the limit of {LONGEST_LINE:,} characters")
                yield from parser.take()
            parser.expat.Parse("", True)
        except expat.ExpatError as error:
            reason = f"not well-formed XML at column {error.offset + 1}"
            raise report.error(f"{reason}: {expat.ErrorString(error.code)}", error.lineno) from None
    yield from parser.take()


class _Parser:
    def __init__(self, root: str, wanted: Collection[str], report: Report) -> None:
        self._root, self._wanted, self._report = root, wanted, report
        self._open: list[Found] = []
        self._closed: list[Found] = []
        self._inside = 0
        self.expat = expat.ParserCreate()
        self.expat.buffer_text = True
        self.expat.StartElementHandler = self._start
        self.expat.EndElementHandler = self._end
        self.expat.CharacterDataHandler = self._text
        self.expat.EntityDeclHandler = self.expat.SkippedEntityHandler = self._entity

    def take(self) -> list[Found]:
        closed, self._closed = self._closed, []
        return closed

    def refusal(self, reason: str) -> Exception:
        return self._report.error(reason, self.expat.CurrentLineNumber)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if not self._open and tag != self._root:
            raise self.refusal(f"the document is {quote(tag)}, not {self._root}")
        if len(self._open) >= DEEPEST_NESTING:
            raise self.refusal(f"elements are nested deeper than the limit of {DEEPEST_NESTING}")
        if self._inside and tag not in self._wanted:
            element = SubElement(self._open[-1].element, tag, attributes)
        else:
            element = Element(tag, attributes)
        self._inside += tag in self._wanted
        graph = attributes if tag == "graph" or not self._open else self._open[-1].graph
        self._open.append(Found(element, self.expat.CurrentLineNumber, graph))

    def _end(self, _: str) -> None:
        found = self._open.pop()
        if found.element.tag in self._wanted:
            self._inside -= 1
            self._closed.append(found)

    def _text(self, text: str) -> None:
        element = self._open[-1].element
        # Past the limit the cell is refused later, so the rest need not be kept.
        if self._inside and len(element.text or "") <= LONGEST_CELL:
            element.text = (element.text or "") + text

    def _entity(self, name: str, *_: object) -> None:
        raise self.refusal(
            f"the XML entity {quote(name)} is refused, as entities can expand without bound "
            "or name other files; write its text in place"
        )
