"""A watch's options, and what it yields."""

from dataclasses import dataclass
from typing import Any, Literal

from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import Outcome
from p2pmatch.jobs.match.algorithm.results import Match
from p2pmatch.jobs.match.model import MatchOptions


@dataclass(frozen=True)
class WatchOptions:
    max_cost: float
    distinct: Literal["sets", "mappings"] = "sets"
    """Whether a match is new when its set of nodes is, or when its assignment is."""
    max_missing: int | None = None
    new_only: bool = False
    """Leave out the matches that the first search finds."""
    patience: float | None = None

    def __post_init__(self) -> None:
        if self.max_cost is None or self.distinct not in ("sets", "mappings"):
            raise InputError("a watch needs a max_cost, and distinct must be sets or mappings")
        self.for_search()

    def for_search(self) -> MatchOptions:
        return MatchOptions(None, self.distinct, self.max_cost, max_missing=self.max_missing)


@dataclass(frozen=True)
class Sighting:
    """A match that a watch had not seen before, and the outcome of the search that found it."""

    match: Match
    outcome: Outcome

    def to_json(self) -> dict[str, Any]:
        return self.match.to_json() | self.outcome.to_json()
