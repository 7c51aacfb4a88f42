"""Typed values, as JSON, spreadsheets and Python hold them, turned into cells."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, time
from typing import Any

import numpy as np

from p2pmatch.graph.cells import attribute_name

_EXACT_INTEGERS = 2**53
_COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)
_MISSING = ("NAType", "NaTType")


class Several(str):
    """A cell that holds a list. On a node each of its values can match; see `Intake`."""

    values: Sequence[str]

    @classmethod
    def of(cls, text: str, values: Iterable[str]) -> str:
        """A plain cell, unless there is more than one value."""
        distinct = [value for value in dict.fromkeys(values) if value]
        if len(distinct) < 2:
            return "".join(distinct)
        several = cls(text)
        several.values = distinct
        return several


def plain_value(value: Any) -> Any:
    """The same, with Python's numbers and text in place of NumPy's."""
    if isinstance(value, np.floating):
        return float(str(value))
    if isinstance(value, np.integer | np.bool_ | np.str_):
        return value.item()
    if isinstance(value, Mapping):
        return {plain_value(name): plain_value(item) for name, item in value.items()}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        return list(map(plain_value, value))
    return tuple(map(plain_value, value)) if type(value) is tuple else value


def cell_text(value: object) -> str:
    if isinstance(value, str) or type(value) is int:
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return _float_text(value)
    if value is None or type(value).__name__ in _MISSING:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.ndarray):
        return cell_text(value.tolist())
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_json_value, skipkeys=True)
    return str(plain_value(value))


def _json_value(value: object) -> object:
    return plain_value(value) if isinstance(value, np.number | np.bool_) else str(value)


def _float_text(value: "float | np.floating") -> str:
    if math.isnan(value):
        return ""
    # Spreadsheets and pandas hold the id 7 as 7.0.
    whole = float(value).is_integer() and abs(float(value)) <= _EXACT_INTEGERS
    return str(int(value)) if whole else str(value)


def attribute_text(name: str, value: Any) -> str:
    """As `cell_text`, but a collection is several values, or several kinds if it is the label.

    In a position or a vector the order matters, so fractions and nested lists stay one cell.
    """
    if type(value) is str:
        return value
    if not isinstance(value, _COLLECTIONS) or getattr(value, "ndim", 1) == 0:
        return cell_text(value)
    if attribute_name(name) == "label":
        return "|".join(sorted(set(map(cell_text, value))))
    is_pair = isinstance(value, tuple) and not all(isinstance(item, str) for item in value)
    if is_pair or any(
        isinstance(item, (float, np.floating, dict, *_COLLECTIONS)) for item in value
    ):
        return cell_text(value)
    if isinstance(value, set | frozenset):
        value = sorted(value, key=cell_text)
    return Several.of(cell_text(value), map(cell_text, value))


def json_list(name: str, cell: str) -> str:
    """A cell in which an exporter may have written a list as JSON."""
    try:
        return attribute_text(name, json.loads(cell)) if cell.startswith("[") else cell
    except (ValueError, RecursionError):
        return cell


def attribute_pairs(attributes: Mapping[Any, object]) -> list[tuple[str, str]]:
    """`labels`, as graph databases call them, are read as `label`."""
    return [
        (name := "label" if key == "labels" else str(key), attribute_text(name, value))
        for key, value in attributes.items()
    ]
