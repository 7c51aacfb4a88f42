"""What a job tells the gathering about itself, and what its result says about the gathering."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from p2pmatch.jobs.core.job import Control, JobResult
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.network.messages import Message


class Selection(Message, frozen=True):
    """The columns that a job reads."""

    nodes: tuple[str, ...] = ()
    edges: tuple[str, ...] = ()
    recurring: bool = False
    """Every column instead, but without words that merely name things."""
    parallel: bool = False
    """Edges that differ only in other columns must stay apart."""


@dataclass(frozen=True)
class Gathering:
    """What moved to the peer that ran a job for all."""

    peer: str
    bytes: int
    """Of data, sent by the other peers for this job."""
    nodes: int
    edges: int
    """In the gathered graph, without repeats."""
    node_columns: tuple[str, ...]
    edge_columns: tuple[str, ...]
    reused: bool
    """The peer still had some or all of it from an earlier job."""
    forecast: int = 0
    """The bytes that the distributed way was expected to send, at the least."""


@dataclass(frozen=True)
class MiningResult(JobResult):
    """What the results of `discover`, `learn`, `like` and `centrality` have in common."""

    gathered: Gathering | None = field(default=None, kw_only=True)
    too_large: bool = field(default=False, kw_only=True)
    """Gathering would have sent less, but no peer has the memory."""

    def to_json(self) -> dict[str, Any]:
        gathered = self.gathered and {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self.gathered).items()
        }
        return self.outcome.to_json() | {"gathered": gathered, "too_large": self.too_large}


@dataclass(frozen=True)
class Layout:
    """How a graph lies over its shards. Counts add up the shards', repeats and all."""

    shards: int
    mentions: int
    """Of nodes: one that three shards have counts three times."""
    edges: int
    repeated: float
    """The share of the mentions that repeat another shard's: near 0 for a split by region."""


class _MayGather(Protocol):
    @property
    def gather(self) -> bool: ...


Options = TypeVar("Options", bound=_MayGather)
Result = TypeVar("Result", bound=MiningResult)
Progress = TypeVar("Progress")


class Recipe(ABC, Generic[Options, Result, Progress]):
    """One kind of job. Its options, result and progress are dataclasses; progress has `bytes`."""

    types: ClassVar[tuple[type, type, type]]
    """Of its options, result and progress."""
    item_bytes: ClassVar[int]
    """The memory that it needs for each node or edge, with the gathered graph itself."""
    ids_field: ClassVar[str | None] = None
    """The option that lists ids."""

    @abstractmethod
    def originator(
        self,
        endpoint: Endpoint,
        options: Options,
        control: Control,
        on_progress: Callable[[Progress], None] | None,
    ) -> Originator[Any, Result]:
        """Of the distributed way."""

    @abstractmethod
    def selection(self, options: Options) -> Selection: ...

    @abstractmethod
    def forecast(self, options: Options, layout: Layout, openings: list[Any]) -> float:
        """About how many bytes the distributed way sends."""

    def check(self, options: Options, openings: list[Any]) -> None:
        """Refuse a request that the openings show to be wrong, before any data moves."""

    def for_collector(self, options: Options, openings: list[Any]) -> Options:
        """The options, with whatever the shards know and their extracts do not show."""
        return options
