"""The requests of a gathering. They are part of the job's own, so their codes lie above those."""

from typing import Any

from p2pmatch.jobs.core.messages import ReplicaSet
from p2pmatch.jobs.gathering.model import Gathering, Selection
from p2pmatch.network.messages import Message, Operation

SKETCH_SIZE, SKETCH_BITS = 64, 32
"""A shard reports the first bits of its lowest keys, which show how much the shards overlap."""
OVER_BUDGET = "over-budget"
"""The code of a refusal that means: this peer has sent all that `ALLOW` let it."""
PAGE_BYTES = 4 << 20


class ShardSurvey(Message, frozen=True):
    nodes: int
    edges: int
    sketch: bytes
    column_bytes: int
    """About what the selected columns and the edges take in an extract."""
    compressed_bytes: int
    """A low estimate of the whole shard, as compressed tables."""
    memory: int
    has_gathered: bool
    """The peer still holds a graph that it gathered with this selection."""


class Collect(Message, frozen=True):
    attempt: int
    shards: list[ReplicaSet]
    incomplete: bool
    """Peers are missing, and might hold an id that these shards lack."""
    bits: int
    """How much of each key to start with."""
    options: Any
    """Checked against the recipe's type, as are `Report.progress` and `Report.result`."""


class Poll(Message, frozen=True):
    attempt: int
    wait: float
    stop: bool


class Report(Message, frozen=True):
    """At most one of `progress`, `result`, `lost`, `error` and `refusal` is set."""

    bytes: int
    messages: int
    """All that the collector has sent to others in this attempt."""
    gathering: Gathering | None = None
    progress: Any = None
    result: Any = None
    lost: int | None = None
    """The shard that could not be reached."""
    error: str | None = None
    """What is wrong with the user's request."""
    refusal: str | None = None


class ExtractOf(Message, frozen=True):
    increments: list[str]
    selection: Selection
    bits: int
    offset: int


SURVEY = Operation[Selection, ShardSurvey]("sizes", 100)
ALLOW = Operation[float, None]("allow", 107)
"""So many bytes to and from other peers. Their traffic is reported too late to be stopped by."""
COLLECT = Operation[Collect, None]("collect", 101)
POLL = Operation[Poll, Report | None]("poll", 102)
"""The reply is None if the peer has restarted since that attempt began."""
# The collector asks the rest. A list of increments stands for the nodes of their union, in order.
INCREMENTS = Operation[None, list[str]]("increments", 103)
EXTRACT = Operation[ExtractOf, bytes]("extract", 104)
"""One page. The last is short."""
CHECKSUM = Operation[tuple[list[str], bytes], int]("checksum", 105)
"""The sum of the nodes' hashed keys, each times its weight."""
IDS = Operation[tuple[list[str], bytes], list[str]]("ids", 106)
"""Of the nodes at these positions."""
