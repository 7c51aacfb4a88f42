"""What is asked of `like`, and what it answers."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, TypeAlias

from p2pmatch.errors import InputError
from p2pmatch.jobs.core.model import check_ranges
from p2pmatch.jobs.gathering.model import MiningResult
from p2pmatch.jobs.gathering.records import LOCAL

MOST_IDS = 50
MOST_LISTED = 10_000
Time: TypeAlias = str | float
"""ISO text where the data has dates, and otherwise the data's own numbers."""


@dataclass(frozen=True)
class LikeOptions:
    ids: tuple[str, ...]
    start: Time | None = None
    until: Time | None = None
    """The example's period, both ends included. A date without a time means that whole day."""
    k: int = 10
    shortlist: int = 1000
    """The most groups that one search of the matcher may put forward."""
    time_column: str = "time"
    amount_column: str | None = None
    """None is `amount`, or no amounts where the edges have no such column."""
    where: str | None = None
    """Which transactions among the ids make the example; None is all."""
    gather: bool = True
    """Whether one peer may gather what the job reads, where that sends less."""

    def __post_init__(self) -> None:
        if isinstance(self.ids, str) or not all(isinstance(each, str) for each in self.ids):
            raise InputError("the example must be a list of ids, each of them text")
        if not 1 <= len(set(self.ids)) <= MOST_IDS:
            raise InputError(f"an example has 1 to {MOST_IDS} ids, not {len(set(self.ids))}")
        if self.where is not None and len(set(self.ids)) == 1:
            raise InputError(
                "--where chooses among a group's transactions, so it needs several ids"
            )
        try:
            "".join(
                [*self.ids, self.where or "", self.time_column, self.amount_column or ""]
            ).encode()
        except UnicodeEncodeError:
            raise InputError("an id, a column name or --where is not valid UTF-8") from None
        check_ranges(self, dict.fromkeys(("k", "shortlist"), (1, MOST_LISTED)))


@dataclass(frozen=True)
class Transaction:
    source: str
    target: str
    time: Time
    amount: float | None


@dataclass(frozen=True)
class Phase:
    """A run of transactions in one state of the model."""

    number: int
    """Which of the example's phases this is, from 1. A group may skip some."""
    start: Time
    until: Time
    kind: str
    """`fan-out`, `fan-in`, `transfer` (one pair) or `mixed`."""
    transactions: tuple[Transaction, ...]

    def to_json(self) -> dict[str, Any]:
        return {
            "phase": self.number,
            "from": self.start,
            "until": self.until,
            "kind": self.kind,
            "transactions": [asdict(each) for each in self.transactions],
        }


@dataclass(frozen=True)
class Likeness:
    """A group and its best period, or a single account and its features."""

    cost: float
    nodes: Mapping[str, str | None]
    """For each id of the example, the id in its place; None where the group is smaller."""
    phases: tuple[Phase, ...] = ()
    shortlist_rank: int | None = None
    features: Mapping[str, float | None] | None = None

    @property
    def score(self) -> float:
        return math.exp(-self.cost)

    def to_json(self) -> dict[str, Any]:
        document: dict[str, Any] = {"cost": self.cost, "score": self.score}
        document["nodes"] = dict(self.nodes)
        if self.features is not None:
            return document | {"features": dict(self.features)}
        document["period"] = {"from": self.phases[0].start, "until": self.phases[-1].until}
        document["phases"] = [phase.to_json() for phase in self.phases]
        return document | {"shortlist_rank": self.shortlist_rank}


@dataclass(frozen=True)
class LikeProgress:
    stage: Literal["features", "shortlist", "ranking"]
    shortlisted: int
    matches: tuple[Likeness, ...]
    """The best so far."""
    bytes: int


@dataclass(frozen=True)
class LikeResult(MiningResult):
    """The example as it was understood, and what is most like it, best first."""

    example: Likeness | None
    """None if the job stopped first, or the example is on missing peers."""
    matches: tuple[Likeness, ...]
    shortlisted: int
    warnings: tuple[str, ...]
    shortlist: tuple[frozenset[str], ...] = field(default=(), metadata=LOCAL)
    """The groups that were ranked, in the matcher's order. They stay on a peer that gathered."""

    def to_json(self) -> dict[str, Any]:
        return {
            **super().to_json(),
            "example": self.example.to_json() if self.example else None,
            "matches": [match.to_json() for match in self.matches],
            "shortlisted": self.shortlisted,
            "warnings": list(self.warnings),
        }
