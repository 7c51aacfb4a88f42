"""GML: nested lists of keys and values."""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from p2pmatch.graph.readers.options import DEEPEST_NESTING
from p2pmatch.graph.readers.report import Report, quote
from p2pmatch.graph.readers.source import SourceFile

_TOKEN = re.compile(r'#[^\r\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+|\r\n?|\n')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,32};")


class _Entry(NamedTuple):
    key: str
    value: "str | list[_Entry]"
    line: int


def read_gml(file: SourceFile) -> None:
    intake = file.intake
    with file.text() as text:
        document = _parse(text.read(), intake.report)
    graphs = [value for key, value, _ in document if key == "graph" and isinstance(value, list)]
    if not graphs:
        raise intake.report.error("no `graph [ ... ]` in this GML file")
    for graph in graphs:
        directed = any(key == "directed" and value in ("1", "true") for key, value, _ in graph)
        for kind, entries, line in graph:
            if kind not in ("node", "edge") or isinstance(entries, str):
                continue
            keys = ("id",) if kind == "node" else ("source", "target")
            pairs = list(_flatten(entries, ""))
            ends = [dict(pairs).get(key, "") for key in keys]
            pairs = [pair for pair in pairs if pair[0] not in keys]
            if kind == "node":
                intake.node(ends[0], pairs, line)
            else:
                intake.edge(ends[0], ends[1], pairs, line, not directed)


def _flatten(entries: list[_Entry], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value, _ in entries:
        if isinstance(value, str):
            yield prefix + key, value
        else:
            yield from _flatten(value, f"{prefix}{key}_")


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for found in _TOKEN.finditer(text):
        token = found[0]
        if token[0] not in "#\r\n":
            yield token, line
        line += 1 if token == "\r" else token.count("\n")


def _parse(text: str, report: Report) -> list[_Entry]:
    lists: list[list[_Entry]] = [[]]
    tokens = _tokens(text)
    for key, line in tokens:
        if key == "]" and len(lists) > 1:
            lists.pop()
            continue
        if not _KEY.fullmatch(key):
            raise report.error(f"expected a GML key, but found {quote(key)}", line)
        value = next(tokens, ("]", line))[0]
        if value in ("]", '"'):
            raise report.error(f"{quote(key)} has no value, or its quote is not closed", line)
        if value != "[":
            lists[-1].append(_Entry(key.lower(), _unescape(value.strip('"')), line))
            continue
        if len(lists) > DEEPEST_NESTING:
            raise report.error(f"lists are nested deeper than the limit of {DEEPEST_NESTING}", line)
        inner: list[_Entry] = []
        lists[-1].append(_Entry(key.lower(), inner, line))
        lists.append(inner)
    if len(lists) > 1:
        key, _, line = lists[-2][-1]
        raise report.error(f"the list {quote(key)} is never closed", line)
    return lists[0]


def _unescape(text: str) -> str:
    return _ENTITY.sub(lambda found: html.unescape(found[0]), text)
