"""The XML formats, read as a stream of small elements. Entities and deep nesting are refused.

GraphML is read as Gephi, yEd, TinkerPop, Neo4j and networkx write it. GEXF is Gephi's own format;
its positions, colours and sizes are left out.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from p2pmatch.graph.readers.document import Document, with_own
from p2pmatch.graph.readers.header import colon_labels
from p2pmatch.graph.readers.options import DEEPEST_NESTING, LONGEST_CELL, LONGEST_LINE
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.values import Several, json_list

_GRAPHML_LABELS = ("labelv", "labele", "labels", "edge label")
_GEXF_DIRECTIONS = ("directed", "undirected", "mutual")
_GEXF_LISTS = ("liststring", "listinteger", "listlong", "listshort", "listboolean", "listchar")
_GEXF_ITEM = re.compile(r""""([^"]*)"|'([^']*)'|([^,\s](?:[^,]*[^,\s])?)""")
_VALUE_TAGS = ("data", "default")
_CHUNK = 1 << 18


def read_graphml(file: SourceFile) -> None:
    intake, keys = file.intake, _GraphmlKeys()
    document = Document(intake, intake)
    for found in _find_elements(file, "graphml", ("key", "node", "edge", "hyperedge")):
        element, get = found.element, found.element.get
        if element.tag == "key":
            keys.declare(element)
        elif element.tag == "node":
            document.node(get("id", ""), keys.attributes(element), found.line)
        elif element.tag == "edge":
            usual = "false" if found.graph.get("edgedefault") == "undirected" else "true"
            pairs = with_own("id", get("id", ""), keys.attributes(element))
            undirected = get("directed", usual).lower() in ("false", "0")
            document.edge(get("source", ""), get("target", ""), pairs, found.line, undirected)
        else:
            intake.report.bad_row("a hyperedge cannot be stored", found.line)
    document.close()


class _GraphmlKeys:
    def __init__(self) -> None:
        self._names: dict[tuple[str, str], str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._lists: set[str] = set()

    def declare(self, key: Element) -> None:
        if key.get("attr.list"):
            self._lists.add(key.get("id", ""))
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
            if name == "labels":
                value = colon_labels(value)
            elif key in self._lists:
                value = json_list(name, value)
            yield "label" if name.lower() in _GRAPHML_LABELS else name, value


def read_gexf(file: SourceFile) -> None:
    document = Document(file.intake, file.intake)
    declared: dict[str, dict[str, Element]] = {"node": {}, "edge": {}}
    for found in _find_elements(file, "gexf", ("attributes", "node", "edge")):
        element, get = found.element, found.element.get
        if element.tag == "attributes":
            columns = {column.get("id", ""): column for column in element.iterfind("attribute")}
            declared.setdefault(get("class", "node"), {}).update(columns)
            continue
        own = element.attrib
        pairs = list(_gexf_attributes(element, declared[element.tag]))
        if element.tag == "node":
            document.node(own.pop("id", ""), [*own.items(), *pairs], found.line)
            continue
        # networkx also writes an attribute called `type` here.
        is_direction = get("type", "").lower() in _GEXF_DIRECTIONS
        direction = own.pop("type") if is_direction else found.graph.get("defaultedgetype", "")
        ends = own.pop("source", ""), own.pop("target", "")
        given = {name.lower() for name, value in pairs if value} if pairs else ()
        if "weight" not in given:
            own.setdefault("weight", "1")
        for name, value in own.items():
            if name in given and name != "label":
                pairs = with_own(name, value, pairs)
            else:
                pairs.append((name, value))
        document.edge(*ends, pairs, found.line, direction.lower() != "directed")
    document.close()


def _gexf_attributes(element: Element, declared: dict[str, Element]) -> Iterator[tuple[str, str]]:
    unset = dict(declared)
    for value in element.iter("attvalue"):
        key = value.get("for") or value.get("id", "")
        unset.pop(key, None)
        yield _gexf_pair(key, declared.get(key), value.get("value", ""))
    for key, column in unset.items():
        yield _gexf_pair(key, column, column.findtext("default", ""))


def _gexf_pair(key: str, column: Element | None, text: str) -> tuple[str, str]:
    name = key if column is None else column.get("title", key)
    if column is None or column.get("type", "").lower() not in _GEXF_LISTS:
        return name, text
    # Version 1.3 writes `[a, b]`, and earlier ones `a|b`, `a,b` or `a;b`.
    if text.startswith("[") and text.endswith("]"):
        values = ["".join(groups) for groups in _GEXF_ITEM.findall(text[1:-1])]
    else:
        values = [value.strip() for value in re.split(r"\|" if "|" in text else "[,;]", text)]
    return name, "|".join(values) if name.lower() == "label" else Several.of(text, values)


@dataclass(slots=True)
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
    position = stalled = 0
    with file.text() as text:
        try:
            while chunk := text.read(_CHUNK):
                parser.expat.Parse(chunk)
                before, position = position, parser.expat.CurrentByteIndex
                stalled = stalled + len(chunk) if position == before else 0
                if stalled > LONGEST_LINE:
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
        self._inside = self._in_value = 0
        self._namespaces: dict[str, str] = {}
        self._own_prefix = ""
        self.expat = expat.ParserCreate()
        # Otherwise a newer expat puts off a long tag, and meanwhile does not say where it is.
        if hasattr(self.expat, "SetReparseDeferralEnabled"):
            self.expat.SetReparseDeferralEnabled(False)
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
        prefix, _, tag = name.rpartition(":")
        if not self._open:
            if tag != self._root:
                raise self.refusal(f"the document is {quote(tag)}, not {self._root}")
            self._own_prefix, self._namespaces = prefix, attributes
        elif (tag in self._wanted or tag == "graph") and self._is_foreign(prefix, attributes):
            tag = "foreign"
        self._in_value += tag in _VALUE_TAGS
        if len(self._open) >= DEEPEST_NESTING:
            raise self.refusal(f"elements are nested deeper than the limit of {DEEPEST_NESTING}")
        if self._inside and tag not in self._wanted:
            element = SubElement(self._open[-1].element, tag, attributes)
        else:
            element = Element(tag, attributes)
        self._inside += tag in self._wanted
        graph = attributes if tag == "graph" or not self._open else self._open[-1].graph
        self._open.append(Found(element, self.expat.CurrentLineNumber, graph))

    def _is_foreign(self, prefix: str, attributes: dict[str, str]) -> bool:
        """Whether an element is part of a value, or of another vocabulary with the same word."""
        if prefix == self._own_prefix and "xmlns" not in attributes:
            return self._in_value > 0
        own, its = (f"xmlns:{name}".rstrip(":") for name in (self._own_prefix, prefix))
        namespace = attributes.get(its, self._namespaces.get(its))
        return self._in_value > 0 or namespace not in (None, "", self._namespaces.get(own))

    def _end(self, _: str) -> None:
        found = self._open.pop()
        self._in_value -= found.element.tag in _VALUE_TAGS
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
