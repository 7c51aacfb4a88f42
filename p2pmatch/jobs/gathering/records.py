"""A job's options, progress and result as message bodies.

They are dataclasses that may hold a `Query`, which travels as its JSON. A field that is marked
`LOCAL` does not travel, and arrives as its default.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import msgspec

from p2pmatch.network.messages import to_plain
from p2pmatch.query.document import parse_query, query_to_json
from p2pmatch.query.model import Query

LOCAL = {"travels": False}


def write_record(value: Any) -> Any:
    if isinstance(value, Query):
        return query_to_json(value)
    if is_dataclass(value):
        kind: type = type(value)
        return [write_record(getattr(value, name)) for name in _travelling(kind)]
    if isinstance(value, Mapping):
        return {name: write_record(each) for name, each in value.items()}
    return list(map(write_record, value)) if isinstance(value, tuple | list) else to_plain(value)


def read_record(kind: Any, plain: Any) -> Any:
    """Checks every part against its type."""
    arguments = get_args(kind)
    if kind is Query:
        return parse_query(plain)
    if isinstance(kind, type) and is_dataclass(kind):
        pairs = zip(_travelling(kind).items(), plain, strict=True)
        return kind(**{name: read_record(hint, each) for (name, hint), each in pairs})
    if get_origin(kind) is tuple and arguments[-1] is ...:
        return tuple(read_record(arguments[0], each) for each in msgspec.convert(plain, list))
    if get_origin(kind) is UnionType and arguments[1:] == (NoneType,):
        return None if plain is None else read_record(arguments[0], plain)
    read = msgspec.convert(plain, kind)
    # A whole number stays one where a float would do, so that it prints alike either way.
    return plain if isinstance(plain, int) else read


@cache
def _travelling(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {f.name: hints[f.name] for f in fields(kind) if f.metadata.get("travels", True)}
