"""What the originator and the peers say to each other in a `pattern` job."""

from typing import Annotated

from msgspec import Meta

from p2pmatch.jobs.core.messages import JobKind
from p2pmatch.network.messages import Operation
from p2pmatch.query.excerpt import Excerpt
from p2pmatch.query.limits import MAX_NAME, MAX_NODES, MAX_TERMS

_Name = Annotated[str, Meta(max_length=MAX_NAME)]
_Keys = Annotated[bytes, Meta(max_length=8 * MAX_NODES)]

PATTERN = JobKind[Annotated[list[_Name], Meta(max_length=MAX_TERMS)] | None, list[str]]("fragment")
"""Opens with the attributes wanted, or None for all. A shard names those that it has."""
NEIGHBOURS = Operation[_Keys, list[bytes | None]]("neighbours", 0)
"""For each key its neighbours' keys, or None if the shard never mentions it."""
IDS = Operation[_Keys, list[str]]("ids", 1)
EXCERPT = Operation[Annotated[list[_Name], Meta(max_length=MAX_NODES)], list[Excerpt]]("excerpt", 2)
