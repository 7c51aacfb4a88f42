"""Typed values, as JSON, spreadsheets and Python hold them, turned into cells."""

import json
import math
from collections.abc import Mapping
from datetime import date, time

import numpy as np

from p2pmatch.graph.cells import attribute_name

_EXACT_INTEGERS = 2**53


def cell_text(value: object) -> str:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return _float_text(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.ndarray):
        return cell_text(value.tolist())
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str, skipkeys=True)
    return "" if value is None else str(value)


def _float_text(value: "float | np.floating") -> str:
    if math.isnan(value):
        return ""
    # Spreadsheets and pandas hold the id 7 as 7.0.
    whole = float(value).is_integer() and abs(float(value)) <= _EXACT_INTEGERS
    return str(int(value)) if whole else str(value)


def attribute_text(name: str, value: object) -> str:
    """As `cell_text`, but a collection of labels is several kinds."""
    several = isinstance(value, list | tuple | set | frozenset | np.ndarray)
    if several and attribute_name(name) == "label":
        return "|".join(sorted(map(cell_text, value)))  # type: ignore[call-overload]
    return cell_text(value)


def attribute_pairs(attributes: Mapping[object, object]) -> list[tuple[str, str]]:
    """`labels`, as graph databases call them, are read as `label`."""
    names = ["label" if name == "labels" else str(name) for name in attributes]
    return [
        (name, attribute_text(name, value))
        for name, value in zip(names, attributes.values(), strict=True)
    ]
