"""What `info` answers."""

from dataclasses import dataclass

from p2pmatch.graph.summary import TableSummary
from p2pmatch.jobs.core.job import Outcome
from p2pmatch.jobs.info.algorithm.sizes import Sizes


@dataclass(frozen=True)
class ShardSizes:
    peers: tuple[str, ...]
    nodes: int
    rows: int
    edges: int


@dataclass(frozen=True)
class Description:
    sizes: Sizes
    nodes: TableSummary
    edges: TableSummary
    shards: list[ShardSizes]
    outcome: Outcome
