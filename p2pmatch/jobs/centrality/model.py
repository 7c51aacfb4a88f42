"""What is asked of a centrality job, and what it answers."""

from dataclasses import asdict, dataclass
from typing import Any

from p2pmatch.errors import InputError
from p2pmatch.jobs.centrality.algorithm.sampling import CONFIDENCE
from p2pmatch.jobs.core.model import SEEDS, check_ranges
from p2pmatch.jobs.gathering.model import MiningResult


@dataclass(frozen=True)
class CentralityOptions:
    k: int | None = 10
    """How many nodes to list; None lists all."""
    undirected: bool = False
    """Every edge runs both ways, and a path counts once rather than once from each end."""
    sources: tuple[str, ...] | None = None
    """Count only the paths that start at these ids."""
    reverse: bool = False
    """Follow edges backwards, so that `sources` are where the paths end."""
    samples: int | None = None
    """Estimate from this many sources, drawn at random; None is exact."""
    seed: int = 0
    gather: bool = True
    """Whether one peer may gather what the job reads, where that sends less."""

    def __post_init__(self) -> None:
        check_ranges(self, dict.fromkeys(("k", "samples"), (1, 2**63 - 1)), optional=True)
        check_ranges(self, {"seed": SEEDS})
        if self.sources is not None:
            _check_sources(self.sources)


def _check_sources(sources: tuple[str, ...]) -> None:
    if isinstance(sources, str) or not all(isinstance(source, str) for source in sources):
        raise InputError("sources must be a list of ids, each of them text")
    if not sources:
        raise InputError("the list of sources is empty; leave it out to start from every node")
    try:
        "".join(sources).encode()
    except UnicodeEncodeError:
        raise InputError("the id of a source is not valid UTF-8") from None


@dataclass(frozen=True)
class Broker:
    id: str
    betweenness: float
    standard_error: float
    low: float
    high: float
    """`low` and `high` hold for all nodes at once, with the probability `CONFIDENCE`."""


@dataclass(frozen=True)
class CentralityProgress:
    sources_used: int
    sources_planned: int
    leaders: tuple[Broker, ...]
    """The first few nodes so far."""
    bytes: int
    exact_bytes: int
    """What an exact run sends in all, judged by the rounds so far; 0 once it has gathered."""


@dataclass(frozen=True)
class CentralityResult(MiningResult):
    """The nodes by betweenness, highest first, and how many sources that rests on."""

    nodes: tuple[Broker, ...]
    sources_used: int
    sources_total: int | None
    """The sources of an exact run: those with an edge to follow. None if it stopped too soon."""
    sources_unknown: tuple[str, ...]
    """Given sources that only a missing peer could know."""
    exact_bytes: int | None

    @property
    def exact(self) -> bool:
        return self.sources_used == self.sources_total

    def to_json(self) -> dict[str, Any]:
        return {
            **super().to_json(),
            "nodes": [asdict(broker) for broker in self.nodes],
            "exact": self.exact,
            "confidence": 1.0 if self.exact else CONFIDENCE,
            "sources": {
                "used": self.sources_used,
                "total": self.sources_total,
                "unknown": list(self.sources_unknown),
            },
            "exact_bytes": self.exact_bytes,
        }
