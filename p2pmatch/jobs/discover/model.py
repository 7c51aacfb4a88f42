"""What is asked of a discovery job, and what it answers."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

from p2pmatch.errors import InputError
from p2pmatch.graph.cells import attribute_name
from p2pmatch.jobs.core.model import SEEDS, FoundPattern, check_ranges
from p2pmatch.jobs.discover.algorithm.length import Measure
from p2pmatch.jobs.gathering.model import MiningResult
from p2pmatch.query.limits import MAX_NAME

Direction: TypeAlias = Literal["auto", "keep", "ignore"]
MOST_COUNTED = 60
"""Motifs that are counted for their value."""
_RANGES = {
    "k": (1, MOST_COUNTED),
    "beam": (1, 256),
    "max_links": (1, 64),
    "max_cost": (0, 3),
    "rounds": (1, 32),
    "partitions": (1, 256),
    "seed": SEEDS,
}


@dataclass(frozen=True)
class DiscoveryOptions:
    k: int = 5
    """How many patterns to list."""
    measure: Measure = "size"
    beam: int = 8
    """How many patterns of each size are extended."""
    max_links: int = 20
    max_cost: int = 0
    """What `match` may charge for an instance; 0 allows only exact ones."""
    rounds: int = 1
    """With more than one, each round compresses the graph by its best pattern, and lists that."""
    partitions: int = 1
    """Mine each shard in this many parts, one at a time."""
    direction: Direction = "auto"
    node_attribute: str = "label"
    edge_attribute: str = "label"
    fresh: bool = False
    """Mine everything again, whatever summaries are stored."""
    seed: int = 0
    # Stored summaries are found by the text of these options, which must not change.
    gather: bool = field(default=True, repr=False)
    """Whether one peer may gather what the job reads, where that sends less."""
    ordered_ids: bool = field(default=False, repr=False)
    """Set for a gathered graph, whose aliases do not show `direction.follows_ids`."""

    def __post_init__(self) -> None:
        check_ranges(self, _RANGES)
        for name in ("fresh", "gather"):
            object.__setattr__(self, name, bool(getattr(self, name)))
        for name, choices in (("measure", get_args(Measure)), ("direction", get_args(Direction))):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}")
        for name in ("node_attribute", "edge_attribute"):
            text = getattr(self, name)
            if not (isinstance(text, str) and text.strip() and text.isprintable()):
                raise InputError(f"{name} must be the name of an attribute, not {text!r}")
            if len(text) > MAX_NAME or attribute_name(text) == "id":
                raise InputError(f"{name} must name an attribute whose values repeat")
            object.__setattr__(self, name, attribute_name(text))

    @property
    def proposals(self) -> int:
        """How many motifs a partition proposes."""
        return min(max(self.k, self.beam), MOST_COUNTED)


@dataclass(frozen=True)
class Substructure(FoundPattern):
    """`value` is DL(G) / (DL(S) + DL(G|S)), in the graph as earlier rounds left it."""

    max_cost: int = 0
    """The most that one of the instances may cost."""
    round: int = 1
    parts: tuple[int, ...] = ()
    """For each earlier winner that it contains, the round."""
    expected: int | None = None
    """Its instances in the graph rewired at random. None if the job stopped before counting."""

    def to_json(self) -> dict[str, Any]:
        extras = {"max_cost": self.max_cost, "round": self.round, "parts": list(self.parts)}
        return super().to_json() | {"expected": self.expected} | extras


@dataclass(frozen=True)
class DiscoveryProgress:
    round: int
    stage: Literal["mining", "counting"]
    pieces_done: int
    pieces: int
    patterns: tuple[Substructure, ...]
    """The best so far."""
    bytes: int


@dataclass(frozen=True)
class DiscoveryResult(MiningResult):
    """The patterns, best first, and how the graph was read."""

    patterns: tuple[Substructure, ...]
    measure: Measure
    directed: bool | None
    """Whether the direction of edges was kept. None if the job stopped too soon."""
    length: float
    """DL(G)."""
    pieces: int
    pieces_mined: int
    """The others had a stored summary."""
    notes: tuple[str, ...]
    """What was assumed, and where work was cut short."""

    def to_json(self) -> dict[str, Any]:
        return {
            **super().to_json(),
            "patterns": [pattern.to_json() for pattern in self.patterns],
            "measure": self.measure,
            "directed": self.directed,
            "length": self.length,
            "pieces": {"total": self.pieces, "mined": self.pieces_mined},
            "notes": list(self.notes),
        }
