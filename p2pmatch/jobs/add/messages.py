"""The requests that manage a peer's batches."""

from typing import Annotated, TypeAlias

from msgspec import Meta

from p2pmatch.network.messages import Message, Operation

BAD_INPUT = "bad-input"
"""The code of a refusal that is the asker's fault."""
LONGEST_NAME = 200

BatchFields: TypeAlias = tuple[str, int, str, float, int, int]
"""A `Batch`, without the bytes that its fields' names would take."""


class Addition(Message, frozen=True):
    name: Annotated[str, Meta(max_length=LONGEST_NAME)]
    packed: bytes
    replace: bool = False


OFFER = Operation[str, BatchFields | None]("offer batch")
"""A batch that is held starts a new age."""
ADD = Operation[Addition, tuple[BatchFields, bool]]("add batch")
"""The reply also says whether the batch is new."""
DELETE = Operation[bytes, tuple[int, int]]("delete")
"""A packed batch names what is to go. The reply counts the rows and edges that went."""
LIST = Operation[None, list[BatchFields]]("list batches")
REMOVE = Operation[list[str], list[BatchFields]]("remove batches")


def batch_name(text: str) -> str:
    """A file's name may be long, or in no encoding."""
    return text.encode(errors="replace").decode()[:LONGEST_NAME]
