"""What is asked of a `learn` job, and what it answers."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias

from p2pmatch.errors import InputError
from p2pmatch.jobs.core.model import SEEDS, FoundPattern, check_ranges
from p2pmatch.jobs.gathering.model import MiningResult
from p2pmatch.query.model import Query

Stage: TypeAlias = Literal["summarising", "clustering", "learning", "measuring"]
MOST_NODES = 30
"""A pattern of this size stays within a query's limit on links, however dense it is."""
_RANGES = {
    "k": (1, 100),
    "min_instances": (3, 10**9),
    "max_nodes": (2, MOST_NODES),
    "anomalies": (0, 1000),
    "seed": SEEDS,
}


@dataclass(frozen=True)
class LearnOptions:
    k: int = 10
    """The most patterns to list."""
    query: Query | None = None
    """A rough query to refine; None learns unaided."""
    grow: bool = False
    """Let the rough query gain nodes and links."""
    min_instances: int = 5
    max_nodes: int = 16
    """No pattern is grown past this."""
    anomalies: int = 3
    """How many of each pattern's most deviant instances to list."""
    seed: int = 0
    gather: bool = True
    """Whether one peer may gather what the job reads, where that sends less."""

    def __post_init__(self) -> None:
        check_ranges(self, _RANGES)
        if self.query and self.query.has_conditions:
            raise InputError(
                "learning refines terms alone; leave out WHERE, RETURN and NOT (a)-->()"
            )
        if self.grow and self.query is None:
            raise InputError("--grow needs a rough query; without one, patterns always grow")


@dataclass(frozen=True)
class Difference:
    """One value of an anomaly that is not what the pattern expects."""

    where: str
    """A node's name, or a link as `source->target`."""
    attribute: str
    expected: str | float
    found: str | float | None
    """None for no value, or for a word too rare to have a code."""
    deviation: float


@dataclass(frozen=True)
class Anomaly:
    nodes: dict[str, str]
    deviation: float
    """In standard deviations."""
    differences: tuple[Difference, ...]


@dataclass(frozen=True)
class LearnedPattern(FoundPattern):
    """`value` is the bits that the pattern saves in describing its instances."""

    estimated: bool = False
    """`instances` and `value` are scaled up from a part of the graph."""
    anomalies: tuple[Anomaly, ...] = ()
    missing_share: float = 0.0
    """Of the links of its copies. `instances` counts only the copies that lack none."""

    def to_json(self) -> dict[str, Any]:
        anomalies = [
            asdict(each) | {"differences": [asdict(one) for one in each.differences]}
            for each in self.anomalies
        ]
        extras = {"estimated": self.estimated, "missing_share": self.missing_share}
        return super().to_json() | extras | {"anomalies": anomalies}


@dataclass(frozen=True)
class LearnProgress:
    stage: Stage
    patterns: tuple[LearnedPattern, ...]
    """The best so far, the one that is still growing among them, without anomalies."""
    bytes: int


@dataclass(frozen=True)
class LearnResult(MiningResult):
    """The patterns, best first, each with its most deviant instances."""

    patterns: tuple[LearnedPattern, ...]
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        patterns = [pattern.to_json() for pattern in self.patterns]
        return super().to_json() | {"patterns": patterns, "warnings": list(self.warnings)}
