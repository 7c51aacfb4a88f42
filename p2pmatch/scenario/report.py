"""What happened in one run of a scenario."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from p2pmatch.jobs.match.model import MatchResult

REPORT_VERSION = 1


@dataclass(frozen=True)
class Check:
    name: str
    expected: Any
    got: Any
    passed: bool


@dataclass(frozen=True)
class QueryReport:
    name: str
    status: str
    """The result's; without one, `failed` with an `error`, or `hung`."""
    began: float
    first_seconds: float | None
    seconds: float | None
    """To the first listed match and to the verdict, from before the originator joined."""
    recall: float | None
    """The share of an undisturbed run's list that was found. Matches of equal cost count alike."""
    checks: tuple[Check, ...]
    result: MatchResult | None
    error: str | None

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def to_json(self) -> dict[str, Any]:
        checks, result = list(map(asdict, self.checks)), self.result and self.result.to_json()
        return {**vars(self), "passed": self.passed, "checks": checks, "result": result}


@dataclass(frozen=True)
class ScenarioReport:
    """Times are seconds since the fleet had formed, which took `forming_seconds`."""

    name: str
    backend: str
    seed: int
    forming_seconds: float
    seconds: float
    timeline: tuple[tuple[float, str], ...]
    queries: tuple[QueryReport, ...]
    links: Mapping[tuple[str, str], int]
    """Bytes from one device to another: the queries', and the network's own upkeep."""

    @property
    def passed(self) -> bool:
        return all(query.passed for query in self.queries)

    def to_json(self) -> dict[str, Any]:
        """The document that `p2pmatch scenario --json` prints."""
        return {
            "version": REPORT_VERSION,
            "passed": self.passed,
            **vars(self),
            "timeline": [{"time": time, "event": words} for time, words in self.timeline],
            "queries": [query.to_json() for query in self.queries],
            "links": [{"source": a, "target": b, "bytes": n} for (a, b), n in self.links.items()],
        }
