"""What a `match` is asked with, and what it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

from p2pmatch.arrays import Keys
from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.jobs.core.job import JobResult
from p2pmatch.jobs.core.model import SEEDS, check_ranges
from p2pmatch.jobs.match.algorithm.evidence import Evidence
from p2pmatch.jobs.match.algorithm.ranking import Distinct, Goal
from p2pmatch.jobs.match.algorithm.results import Match, matches_to_csv, rows_to_csv
from p2pmatch.query.limits import MAX_MISSING, MAX_TERMS
from p2pmatch.query.model import Query, make_exact

Decoder: TypeAlias = Literal["join", "murty", "marginal", "conditional", "reevaluation"]
MOST_LISTED = 100_000_000
MOST_UNPROVEN = 1000
"""A decoder works on a shortlist of ten candidates a match, for each query node."""
_RANGES = {"k": (1, MOST_LISTED), "max_missing": (0, MAX_MISSING), "searchers": (1, MOST_LISTED)}


@dataclass(frozen=True)
class MatchOptions:
    k: int | None = 10
    """None lists all."""
    distinct: Distinct = "sets"
    max_cost: float | None = None
    count: bool = False
    max_missing: int | None = None
    """Overrides the query's."""
    searchers: int | None = None
    """How many peers share the seeds, where the goal can be divided."""
    divide: bool = False
    """Replicas each answer for some of the query's nodes."""
    active: float | None = None
    """The share of data nodes that make messages. This, `push` or a `decoder` means no proof."""
    push: bool = False
    top_values: float | None = None
    """The share of a pushed message's values that is sent."""
    quantise: float | None = None
    """The nats of entropy that a pushed message may gain by sending one value for a cluster."""
    decoder: Decoder | None = None
    seed: int = 0
    """For the decoders that sample."""
    exact: bool = False
    """Every term and soft condition is required."""
    per: str | None = None
    """A query node: only the cheapest match for each data node in its place."""
    show: tuple[str, ...] = ()
    """Attributes that the matched nodes and edges come with, however long they are."""

    def __post_init__(self) -> None:
        if isinstance(self.k, int) and self.k > MOST_LISTED:
            # No list that long fits in memory, so it asks for all.
            object.__setattr__(self, "k", None)
        check_ranges(self, _RANGES, optional=True)
        check_ranges(self, {"seed": SEEDS})
        if self.distinct not in get_args(Distinct):
            raise InputError(f"distinct must be one of {', '.join(get_args(Distinct))}")
        if self.max_cost is not None and (math.isnan(self.max_cost) or self.max_cost < 0):
            raise InputError("max_cost must be a number, at least 0")
        if self.per is not None and self.distinct == "disjoint":
            raise InputError("--per and --distinct disjoint each choose among matches; give one")
        shown = (self.show,) if isinstance(self.show, str) else tuple(self.show)
        if len(shown) > MAX_TERMS or not all(isinstance(n, str) and n.strip() for n in shown):
            raise InputError(f"--show takes the names of up to {MAX_TERMS} attributes")
        object.__setattr__(self, "show", tuple(dict.fromkeys(map(attribute_name, shown))))
        self._check_methods()

    @property
    def proves(self) -> bool:
        return not self.push and self.active is None and self.decoder is None

    def _check_methods(self) -> None:
        for flag, share in (("--active", self.active), ("--top-values", self.top_values)):
            if share is not None and not 0 < share <= 1:
                raise InputError(f"{flag} needs a share above 0 and at most 1, such as 0.01")
        if self.quantise is not None and not 0 <= self.quantise < math.inf:
            raise InputError("--quantise needs a number of nats, at least 0, such as 0.1")
        if self.decoder not in (None, *get_args(Decoder)):
            raise InputError(f"--decoder must be one of {', '.join(get_args(Decoder))}")
        if not self.push and (self.top_values is not None or self.quantise is not None):
            raise InputError("--top-values and --quantise shorten pushed messages; add --push")
        needs_proof = {
            "--count": self.count,
            "--all": self.k is None,
            f"-k above {MOST_UNPROVEN}": (self.k or 0) > MOST_UNPROVEN,
            "--searchers": self.searchers,
            "--divide": self.divide,
            "--per": self.per is not None,
            "--distinct edges": self.distinct == "edges",
        }
        for flag, given in needs_proof.items():
            if given and not self.proves:
                raise InputError(
                    f"{flag} needs the proven search; leave out --push, --active and --decoder"
                )

    @property
    def goal(self) -> Goal:
        distinct = "mappings" if self.per is not None and self.distinct == "sets" else self.distinct
        return Goal(None if self.count else self.k, distinct, self.max_cost, self.count)

    def applied_to(self, query: Query) -> Query:
        """The query as these options change it."""
        if self.max_missing is not None:
            query = replace(query, max_missing=self.max_missing)
        return make_exact(query) if self.exact else query


@dataclass(frozen=True)
class Progress:
    seconds: float
    found: int
    best: float
    last: float
    """The costs of the first and last listed match; infinite before any."""
    floor: float
    bytes: int
    searchers: tuple[str, ...]


@dataclass(frozen=True)
class MatchResult(JobResult):
    """The answer to a query: its `matches`, cheapest first, or their `count` if that was asked.

    A Cypher query has `columns` and `rows` instead.
    """

    matches: tuple[Match, ...]
    count: int | None = None
    floor: float | None = None
    """When `stopped`: no match that was left unexplored costs less."""
    warnings: tuple[str, ...] = ()
    hint: str | None = None
    """When nothing matched: what emptied the list."""
    columns: tuple[str, ...] = ()
    rows: tuple[tuple[Any, ...], ...] | None = None
    """A count or a sum is a number, a property is its cell's text, and no value is None."""
    shown: tuple[str, ...] = ()
    """The attributes that `show` named."""

    def to_json(self) -> dict[str, Any]:
        """The document that `p2pmatch match --json` prints."""
        document: dict[str, Any] = {"status": self.status}
        if self.rows is not None:
            document |= {"columns": list(self.columns), "rows": [*map(list, self.rows)]}
        elif self.count is None:
            document["matches"] = [match.to_json() for match in self.matches]
        else:
            document["count"] = self.count
        warnings = [*self.warnings, *self.outcome.warnings]
        extras = {"floor": self.floor, "hint": self.hint, "warnings": warnings}
        return (
            document | self.outcome.to_json() | {k: v for k, v in extras.items() if v is not None}
        )

    def to_csv(self) -> str:
        """The table that `p2pmatch match --csv` prints. No cell can act as a formula."""
        if self.rows is not None:
            return rows_to_csv(self.columns, self.rows)
        if self.count is not None:
            return rows_to_csv(["count"], [[self.count]])
        return matches_to_csv(self.matches, self.shown)


@dataclass(frozen=True)
class Listeners:
    """Who hears of a match while it runs."""

    on_progress: Callable[[Progress], None] | None = None
    on_result: Callable[[MatchResult], None] | None = None
    """Gets each better list, as `stopped`."""
    on_evidence: (
        Callable[[list[Match], Keys, list[tuple[tuple[str, ...], Evidence]]], None] | None
    ) = None
    """Gets matches as they are priced, with their keys and what each shard said of them."""
    every_list: bool = True
    """If false, `on_result` gets only the answer over the quick peers, while others are awaited."""
