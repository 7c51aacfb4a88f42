"""What the originator and the peers say to each other in an `info` job."""

from p2pmatch.jobs.core.messages import JobKind
from p2pmatch.jobs.info.algorithm.sizes import ByKind
from p2pmatch.network.messages import Message, Operation

_Span = tuple[int, float, float] | None
_Table = tuple[dict[str, int], dict[str, tuple[int, int, _Span, _Span]]]
"""A `TableSummary`, as `dataclasses.astuple` gives it."""


class ShardContents(Message, frozen=True):
    counts: ByKind
    rows: int
    loops: int
    undirected: bool
    nodes: _Table
    edges: _Table


INFO = JobKind[None, ShardContents]("info")
SAMPLE = Operation[ByKind, list[bytes]]("sample", 0)
"""The hashes of each kind up to its threshold."""
