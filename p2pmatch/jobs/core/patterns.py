"""A pattern that a mining job found."""

from dataclasses import dataclass
from typing import Any

from p2pmatch.query.document import query_to_json
from p2pmatch.query.model import Query
from p2pmatch.query.writing import query_to_text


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
