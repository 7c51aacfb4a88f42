"""XML as a stream of small elements. Entities and deep nesting are refused."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from p2pmatch.graph.readers.options import DEEPEST_NESTING, LONGEST_CELL, LONGEST_LINE
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile

_CHUNK = 1 << 18


@dataclass(frozen=True)
class Found:
    element: Element
    """Tags have no namespace prefix, and `text` is all the text directly inside."""
    line: int
    graph: Mapping[str, str]
    """The attributes of the nearest `<graph>` around it."""


def find_elements(file: SourceFile, root: str, wanted: Collection[str]) -> Iterator[Found]:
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
