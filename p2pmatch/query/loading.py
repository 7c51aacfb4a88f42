"""Works out what a QUERY argument is: JSON or text, written out or in a file, or a graph."""

import os
import re
import sys
from difflib import get_close_matches
from io import BytesIO
from pathlib import Path
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import read_graph, source_files
from p2pmatch.graph.readers.encoding import find_encoding
from p2pmatch.graph.readers.files import format_of
from p2pmatch.graph.readers.options import USUAL, ReadOptions
from p2pmatch.graph.readers.report import Report
from p2pmatch.query.checks import OnWarning, QueryError
from p2pmatch.query.document import parse_query
from p2pmatch.query.excerpt import excerpts_to_query, take_excerpt
from p2pmatch.query.limits import MAX_BYTES, MAX_NODES
from p2pmatch.query.model import Query
from p2pmatch.query.source import SourceText, check_size
from p2pmatch.query.text import decode_json, parse_text

_COMMENTS = r"(?:\s|//[^\n]*|#[^\n]*|/\*.*?\*/)*+"
_JSON_START = re.compile(_COMMENTS + r"[\[{]", re.DOTALL)
_TEXT_START = re.compile(
    _COMMENTS + r"(?:(?:optional|match|not|required)\b\s*)*+\(", re.DOTALL | re.IGNORECASE
)
# Brackets suggest a pattern, unless a file's suffix follows, as in "ring (1).json".
_FILE_NAME = re.compile(r"[^\n(){}\[\]]*|[^\n{}]*\.(?:json|txt|cypher|cql|pattern)")
_LINK = re.compile(r"\)\s*<?-[-\[>]|[-\]]->?\s*\(")
_TEXT_SUFFIXES = (".cypher", ".cql", ".pattern")
_SHARED_FORMATS = (None, "json", "jsonl", "edgelist")
_GZIP = b"\x1f\x8b"


def load_query(
    text_or_path: str, options: ReadOptions = USUAL, *, on_warning: OnWarning = None
) -> Query:
    """A pattern in JSON or text, a file that holds one, "-" for standard input, or a graph.

    `options` say how to read a graph, and `on_warning` is told whatever may have been misread.
    """
    if not text_or_path.strip():
        raise InputError("the query is empty; give a file, or a pattern such as '(a)-->(b)'")
    if text_or_path == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
        return _parse(_decode(content, "standard input", options, on_warning), on_warning)
    if os.path.exists(text_or_path):  # noqa: PTH110 - Path.exists raises on a long pattern
        return _load_path(Path(text_or_path), options, on_warning)
    if _FILE_NAME.fullmatch(text_or_path):
        raise _no_such_file(Path(text_or_path))
    return _parse(SourceText(text_or_path, "pattern"), on_warning)


def _parse(source: SourceText, on_warning: OnWarning) -> Query:
    if _JSON_START.match(source.text):
        return parse_query(decode_json(source), on_warning)
    return parse_text(source.text, source.origin, on_warning)


def _no_such_file(path: Path) -> InputError:
    try:
        beside = [entry.name for entry in path.parent.iterdir()]
    except (OSError, ValueError):
        beside = []
    close = get_close_matches(path.name[:255], beside, n=1, cutoff=0.75)
    advice = f"did you mean {path.parent / close[0]}?" if close else "a pattern is like (a)-->(b)"
    return InputError(f"{str(path)[:300]}: no such file; {advice}")


def _load_path(path: Path, options: ReadOptions, on_warning: OnWarning) -> Query:
    if path.is_dir():
        return _load_graph(path, options, on_warning)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    # Only a file named or shaped as JSON or plain text can be either a query or a graph.
    if content.startswith(_GZIP) or format_of(path, BytesIO(content)) not in _SHARED_FORMATS:
        return _load_graph(path, options, on_warning)
    source = _decode(content, str(path), options, on_warning)
    suffix = path.suffix.lower()
    if (suffix == ".json" and not _TEXT_START.match(source.text)) or _JSON_START.match(source.text):
        document = decode_json(source)
        if not _is_graph(document):
            return _validate(document, path, on_warning)
    elif suffix in _TEXT_SUFFIXES or _TEXT_START.match(source.text) or _LINK.search(source.text):
        return parse_text(source.text, source.origin, on_warning)
    return _load_graph(path, options, on_warning)


def _decode(content: bytes, origin: str, options: ReadOptions, on_warning: OnWarning) -> SourceText:
    check_size(len(content), origin)
    report = Report.of(origin, options, on_warning)
    text = content.decode(find_encoding(BytesIO(content), options.encoding, report))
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


def _validate(document: Any, path: Path, on_warning: OnWarning) -> Query:
    try:
        return parse_query(document, on_warning)
    except QueryError as error:
        raise InputError(f"{path}: {error}") from None


def _load_graph(path: Path, options: ReadOptions, on_warning: OnWarning) -> Query:
    origin = f"{path} (a graph, as the pattern)"
    check_size(sum(file.stat().st_size for file in source_files([path])), origin)
    graph = read_graph([path], options, on_warning=on_warning).merged
    if not 0 < graph.node_count <= MAX_NODES:
        raise InputError(f"{origin}: has {graph.node_count:,} nodes; the limit is 1 to {MAX_NODES}")
    ids = sorted(graph.ids.tolist())
    try:
        return excerpts_to_query(ids, [take_excerpt(graph, ids)])
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
