"""`p2pmatch add`: give a running peer more rows and edges."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer
import uvloop

from p2pmatch.api.live import add_async, ways_to
from p2pmatch.cli.flags import KeyFlag, argument, option
from p2pmatch.cli.output import JsonFlag, format_bytes, print_json, printable
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.jobs.add.originator import Receipt
from p2pmatch.wording import counted


@dataclass
class Recipient:
    """The flags that name the peer whose batches are meant."""

    to: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", help="The peer that holds the data. With --join, its name."
        ),
    ]
    join: list[str] | None = option("HOST:PORT", "Any peer, through which to reach the one named.")
    key: KeyFlag = None
    timeout: float | None = option("SECONDS", "Give up after this much silence.")

    def __post_init__(self) -> None:
        ways_to(self.to, self.join or ())  # Refuses bad addresses before any file is read.


def add(
    paths: Annotated[list[Path], argument("PATH...", "Files or folders: one batch in all.")],
    peer: Recipient,
    reading: ReadFlags,
    name: str | None = option(None, "What `p2pmatch batches` calls it. Default: the file's name."),
    as_json: JsonFlag = False,
) -> None:
    shard = reading.read(paths, for_peer=True)
    name = ", ".join(path.resolve().name for path in paths) if name is None else name
    receipt = uvloop.run(
        add_async(
            shard, peer.to, key=peer.key, name=name, timeout=peer.timeout, join=peer.join or ()
        )
    )
    if as_json:
        print_json(receipt.to_json())
    else:
        print(printable(_describe(receipt)))


def _describe(receipt: Receipt) -> str:
    batch, (peer,), stats = receipt.batch, receipt.outcome.peers.answered, receipt.outcome.stats
    if batch is None:
        return f"There are no rows or edges to add, so {peer} is unchanged."
    content = f"{counted(batch.rows, 'row')} and {counted(batch.edges, 'edge')}"
    if not receipt.new:
        return f"{peer} already holds these {content}, as batch {batch.id}."
    cost = f"{format_bytes(stats.bytes)} in {stats.seconds:.2f} s"
    return f"{peer} has stored {content} as batch {batch.id} ({cost})."
