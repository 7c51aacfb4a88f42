"""Results as JSON."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any


class Document:
    """A dataclass whose JSON is its fields. JSON has no infinity, so that becomes null."""

    def to_json(self) -> dict[str, Any]:
        assert is_dataclass(self)
        return {graph.name: _plain(getattr(self, graph.name)) for graph in fields(self)}


def _plain(value: Any) -> Any:
    if hasattr(value, "to_json"):
        value = value.to_json()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
