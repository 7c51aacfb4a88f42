"""Reads what the page sent. Nothing here opens a file."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_type_hints

import msgspec

from p2pmatch.errors import InputError
from p2pmatch.query.checks import as_record, as_text, show
from p2pmatch.query.document import parse_query
from p2pmatch.query.json_text import decode_json
from p2pmatch.query.limits import MAX_BYTES
from p2pmatch.query.model import Query
from p2pmatch.query.source import SourceText
from p2pmatch.query.text import parse_text

Options = TypeVar("Options")


def read_pattern(text: Any) -> Query:
    if not as_text(text, ("pattern",), MAX_BYTES).strip():
        raise InputError("the pattern is empty; type one such as (a)-->(b)")
    if text.lstrip().startswith("{"):
        return parse_query(decode_json(SourceText(text, "pattern")))
    return parse_text(text)


def read_options(kind: type[Options], values: Mapping[str, Any], **ready: Any) -> Options:
    """Fill a dataclass from JSON values of the right types. It checks their ranges itself."""
    hints = get_type_hints(kind)
    for name, value in as_record(values, (), list(hints)).items():
        try:
            ready[name] = msgspec.convert(value, hints[name])
        except (msgspec.ValidationError, UnicodeError):
            whole = "; it takes a whole number" * isinstance(value, float)
            raise InputError(f"{name} cannot be {show(value)}{whole}") from None
    return kind(**ready)
