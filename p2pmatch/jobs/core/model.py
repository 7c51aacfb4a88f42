"""What the jobs' options and results share: checks on whole numbers, and a mined pattern."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Query
from p2pmatch.query.writing import query_to_text

SEEDS = 0, 2**64 - 1


def check_ranges(
    options: object, ranges: Mapping[str, tuple[int, int]], *, optional: bool = False
) -> None:
    """Each named field must lie in its range. If `optional`, it may be None."""
    for name, (least, most) in ranges.items():
        value = getattr(options, name)
        if optional and value is None:
            continue
        if not (isinstance(value, int) and least <= value <= most):
            flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} must be a whole number from {least} to {most:,}")


@dataclass(frozen=True)
class FoundPattern:
    query: Query
    instances: int
    value: float
    """Higher is better; each job says what it measures."""

    @property
    def text(self) -> str:
        """The query in the text syntax."""
        return query_to_text(self.query)

    def to_json(self) -> dict[str, Any]:
        return {
            "query": query_to_json(self.query),
            "text": self.text,
            "instances": self.instances,
            "value": self.value,
        }
