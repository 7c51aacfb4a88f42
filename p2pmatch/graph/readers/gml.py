"""GML: nested lists of keys and values."""

import html
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TextIO

from p2pmatch.graph.readers.document import Document
from p2pmatch.graph.readers.options import DEEPEST_NESTING, LONGEST_LINE
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.readers.values import Several, cell_text

_TOKEN = re.compile(r'#[^\r\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+|\r\n?|\n')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,32};")
_LIST_START = "_networkx_list_start"
_CHUNK = 1 << 18


class _Entry(NamedTuple):
    key: str
    value: "str | list[_Entry]"
    line: int


def read_gml(file: SourceFile) -> None:
    intake = file.intake
    with file.text() as text:
        entries = _parse(text, intake.report)
    graphs = [v for key, v, _ in entries if key.lower() == "graph" and isinstance(v, list)]
    if not graphs:
        raise intake.report.error("no `graph [ ... ]` in this GML file")
    for graph in graphs:
        document = Document(intake, intake, numbered=True)
        document.compares |= len(graphs) > 1
        _read_graph(graph, document)
        document.close()


def _read_graph(graph: list[_Entry], document: Document) -> None:
    settings = [(key, value) for key, value, _ in graph if isinstance(value, str)]
    directed = _take(settings, "directed").lower() in ("1", "true")
    for key, entries, line in graph:
        kind = key.lower()
        if kind not in ("node", "edge") or isinstance(entries, str):
            continue
        pairs = list(_flatten(entries, ""))
        if kind == "node":
            document.node(_take(pairs, "id"), pairs, line)
        else:
            source, target = _take(pairs, "source"), _take(pairs, "target")
            document.edge(source, target, _as_lists(pairs), line, not directed)


def _take(pairs: list[tuple[str, str]], key: str) -> str:
    """GML's own keys are in lower case, so beside `id`, `ID` is an attribute."""
    names = [name for name, _ in pairs]
    names = names if key in names else [name.lower() for name in names]
    return pairs.pop(names.index(key))[1] if key in names else ""


def _as_lists(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """A key that is repeated holds a list, such as the bends of a drawn edge: it is one edge."""
    if len(pairs) < 2 or len({name.lower() for name, _ in pairs}) == len(pairs):
        return pairs
    lists = defaultdict(list)
    for name, value in pairs:
        lists[name.lower()].append(value)
    joined = [("label", value) for value in lists.pop("label", [])]
    for name, values in lists.items():
        cell = Several.of(cell_text(values), values)
        joined.append((name, str(cell) if name.startswith("graphics_") else cell))
    return joined


def _flatten(entries: list[_Entry], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value, _ in entries:
        if not isinstance(value, str):
            yield from _flatten(value, f"{prefix}{key}_")
        elif value != _LIST_START:
            yield prefix + key, value


def _tokens(text: TextIO, report: Report) -> Iterator[tuple[str, int]]:
    line, rest, more = 1, "", " "
    while more:
        more = text.read(max(_CHUNK, len(rest)))
        chunk = rest + more
        tokens = _TOKEN.findall(chunk)
        # The last token may go on in the next chunk.
        rest = tokens.pop() if more and tokens and chunk.endswith(tokens[-1]) else ""
        for token in tokens:
            if token[0] in "\r\n":
                line += 1
            elif token[0] != "#":
                yield token, line
                line += token.count("\n")
        if len(rest) > LONGEST_LINE:
            reason = f"a value is longer than the limit of {LONGEST_LINE:,} characters"
            raise report.error(f"{reason}, or its quote is not closed", line)


def _parse(text: TextIO, report: Report) -> list[_Entry]:
    lists: list[list[_Entry]] = [[]]
    tokens = _tokens(text, report)
    for key, line in tokens:
        if key == "]" and len(lists) > 1:
            lists.pop()
            continue
        if not _KEY.fullmatch(key):
            raise report.error(f"expected a GML key, but found {quote(key)}", line)
        value = next(tokens, ("]", line))[0]
        if value == "]" or value.count('"') == 1:
            raise report.error(f"{quote(key)} has no value, or its quote is not closed", line)
        if value != "[":
            lists[-1].append(_Entry(key, _unescape(value.strip('"')), line))
            continue
        if len(lists) > DEEPEST_NESTING:
            raise report.error(f"lists are nested deeper than the limit of {DEEPEST_NESTING}", line)
        inner: list[_Entry] = []
        lists[-1].append(_Entry(key, inner, line))
        lists.append(inner)
    if len(lists) > 1:
        key, _, line = lists[-2][-1]
        raise report.error(f"the list {quote(key)} is never closed", line)
    return lists[0]


def _unescape(text: str) -> str:
    return _ENTITY.sub(lambda found: html.unescape(found[0]), text) if "&" in text else text
