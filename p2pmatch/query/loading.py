"""Works out what a QUERY argument is: JSON or text, written out or in a file, or a graph."""

import json
import os
import re
import sys
from difflib import get_close_matches
from pathlib import Path
from typing import Any, BinaryIO

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions, read_graph
from p2pmatch.query.checks import QueryError
from p2pmatch.query.document import parse_query
from p2pmatch.query.excerpt import excerpts_to_query, take_excerpt
from p2pmatch.query.json_text import decode_json
from p2pmatch.query.limits import MAX_BYTES, MAX_NODES
from p2pmatch.query.model import Query
from p2pmatch.query.source import SourceText, check_size
from p2pmatch.query.text import parse_text

_COMMENTS = r"(?:\s|//[^\n]*|#[^\n]*|/\*.*?\*/)*+"
_JSON_START = re.compile(_COMMENTS + r"[\[{]", re.DOTALL)
_TEXT_START = re.compile(
    _COMMENTS + r"(?:(?:optional|match|not|required)\b\s*)*+\(", re.DOTALL | re.IGNORECASE
)
# Brackets suggest a pattern, unless a file's suffix follows, as in "ring (1).json".
_FILE_NAME = re.compile(r"[^\n(){}\[\]]*|[^\n{}]*\.(?:json|txt|cypher|cql|pattern)")
_LINK = re.compile(r"\)\s*<?-[-\[>]|[-\]]->?\s*\(")
# Any other file is known by its content.
_GRAPH_SUFFIXES = (
    *(".csv", ".tsv", ".graphml", ".gml", ".gexf", ".xml", ".nt", ".ttl"),
    *(".parquet", ".xlsx", ".xls", ".ods", ".gz", ".bz2", ".xz"),
)
_TEXT_SUFFIXES = (".cypher", ".cql", ".pattern")


def load_query(text_or_path: str, options: ReadOptions | None = None) -> Query:
    """A pattern in JSON or text, a file that holds one, "-" for standard input, or a graph.

    `options` say how to read a graph.
    """
    if not text_or_path.strip():
        raise InputError("the query is empty; give a file, or a pattern such as '(a)-->(b)'")
    if text_or_path == "-":
        return _parse(_read(sys.stdin.buffer, "standard input"))
    if os.path.exists(text_or_path):  # noqa: PTH110 - Path.exists raises on a long pattern
        return _load_path(Path(text_or_path), options or ReadOptions())
    if _FILE_NAME.fullmatch(text_or_path):
        raise _no_such_file(Path(text_or_path))
    return _parse(SourceText(text_or_path, "pattern"))


def _parse(source: SourceText) -> Query:
    if _JSON_START.match(source.text):
        return parse_query(decode_json(source))
    return parse_text(source.text, source.origin)


def _no_such_file(path: Path) -> InputError:
    try:
        beside = [entry.name for entry in path.parent.iterdir()]
    except (OSError, ValueError):
        beside = []
    close = get_close_matches(path.name[:255], beside, n=1, cutoff=0.75)
    advice = f"did you mean {path.parent / close[0]}?" if close else "a pattern is like (a)-->(b)"
    return InputError(f"{str(path)[:300]}: no such file; {advice}")


def _load_path(path: Path, options: ReadOptions) -> Query:
    if path.is_dir() or path.suffix.lower() in _GRAPH_SUFFIXES:
        return _load_graph(path, options)
    try:
        with path.open("rb") as file:
            source = _read(file, str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if _JSON_START.match(source.text) or path.suffix.lower() == ".json":
        document = decode_json(source)
        return _load_graph(path, options) if _is_graph(document) else _validate(document, path)
    is_text = _TEXT_START.match(source.text) or _LINK.search(source.text)
    if is_text or path.suffix.lower() in _TEXT_SUFFIXES:
        return parse_text(source.text, source.origin)
    return _load_graph(path, options)


def _read(file: BinaryIO, origin: str) -> SourceText:
    content = file.read(MAX_BYTES + 1)
    check_size(len(content), origin)
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        readable = SourceText(error.object[: error.start].decode(error.encoding), origin)
        raise readable.error(len(readable.text), "not UTF-8 or UTF-16; save it as UTF-8") from None
    if not text.strip():
        raise InputError(f"{origin}: there is no pattern in it")
    return SourceText(re.sub(r"\r\n?", "\n", text), origin)


def _is_graph(document: Any) -> bool:
    """Node-link JSON lists its nodes, where a query names them."""
    if not isinstance(document, dict) or not isinstance(nodes := document.get("nodes"), list):
        return False
    # A query with its nodes mistakenly in a list must not be read as a graph.
    links = document.get("links")
    soft = isinstance(links, list) and any(isinstance(x, dict) and "where" in x for x in links)
    asks = soft or "max_missing" in document
    return not asks and bool(nodes) and all(isinstance(n, dict) and "id" in n for n in nodes)


def _validate(document: Any, path: Path) -> Query:
    try:
        return parse_query(document)
    except QueryError as error:
        raise InputError(f"{path}: {error}") from None


def _load_graph(path: Path, options: ReadOptions) -> Query:
    origin = f"{path} (a graph, as the pattern)"
    files = [entry for entry in path.iterdir() if entry.is_file()] if path.is_dir() else [path]
    check_size(sum(file.stat().st_size for file in files), origin)
    graph = read_graph([path], options).merged
    if not 0 < graph.node_count <= MAX_NODES:
        raise InputError(f"{origin}: has {graph.node_count:,} nodes; the limit is 1 to {MAX_NODES}")
    ids = sorted(graph.ids.tolist())
    try:
        return excerpts_to_query(ids, [take_excerpt(graph, ids)])
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
