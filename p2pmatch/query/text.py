"""Reads a pattern that is written out, as text or as JSON.

Text is Cypher's patterns, with soft terms; the grammar is in `pattern.lark`. JSON is decoded more
strictly than by the standard library: no repeated keys, no deep nesting.
"""

import json
import re
from typing import Any

from p2pmatch.query.checks import OnWarning, QueryError, show
from p2pmatch.query.document import parse_query
from p2pmatch.query.limits import MAX_NESTING
from p2pmatch.query.model import Query
from p2pmatch.query.source import SourceText, read_numeral

_LANDMARK = re.compile(r'(?P<text>"(?:[^"\\]|\\.)*+"?)(?P<key>\s*+:)?|[\[\]{}]')
_ADVICE = {
    r"['“”\u2018’]": 'JSON needs plain double quotes (")',
    r",?\s*[\]}]": "check for a comma with nothing after it, or a bracket of the wrong kind",
    r"//|/\*|#": "JSON has no comments; a pattern in text may have them",
    r"True|False|None": "JSON spells these true, false and null",
    r"\s*\Z": "the text ends too early",
}


def parse_text(text: str, origin: str = "pattern", on_warning: OnWarning = None) -> Query:
    """Raises `InputError` with `origin`, line and column, and a caret under the fault."""
    # Peers and JSON queries never pay for loading Lark.
    from p2pmatch.query.syntax import Translation, parse_tree

    source = SourceText(text, origin)
    translation = Translation(source, parse_tree(source))
    try:
        return parse_query(translation.document, on_warning)
    except QueryError as error:
        raise translation.locate(error) from None


def decode_json(source: SourceText) -> Any:
    _check_nesting(source)
    try:
        document = json.loads(source.text, parse_int=read_numeral)
    except json.JSONDecodeError as error:
        found = (say for sign, say in _ADVICE.items() if re.match(sign, source.text[error.pos :]))
        fault = error.msg.removesuffix(" at").removesuffix(" starting")
        reason = f"not valid JSON: {fault[0].lower()}{fault[1:]}"
        raise source.error(error.pos, "; ".join([reason, *found])) from None
    _check_keys(source)
    return document


def _check_nesting(source: SourceText) -> None:
    depth = 0
    for mark in _LANDMARK.finditer(source.text):
        if not mark["text"]:
            depth += 1 if mark[0] in "[{" else -1
        if depth > MAX_NESTING:
            raise source.error(mark.start(), f"brackets nest past the limit of {MAX_NESTING}")


def _check_keys(source: SourceText) -> None:
    open_objects: list[set[str]] = []
    for mark in _LANDMARK.finditer(source.text):
        if mark[0] == "{":
            open_objects.append(set())
        elif mark[0] == "}":
            open_objects.pop()
        elif mark["key"]:
            key = json.loads(mark["text"])
            if key in open_objects[-1]:
                raise source.error(mark.start(), f"the key {show(key)} is given twice")
            open_objects[-1].add(key)
