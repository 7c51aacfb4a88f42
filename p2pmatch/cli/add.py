"""`p2pmatch add`: give a running peer more rows and edges."""

import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer
import uvloop

from p2pmatch.api.live import add_async, ways_to
from p2pmatch.cli.flags import KeyFlag, argument, option, switch
from p2pmatch.cli.output import JsonFlag, format_bytes, print_json, printable
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.errors import InputError
from p2pmatch.graph.readers.files import format_of
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.add.originator import Receipt
from p2pmatch.wording import counted

_STANDARD_INPUT = Path("-")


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
    paths: Annotated[
        list[Path], argument("PATH...", "Files, folders or - for standard input: one batch.")
    ],
    peer: Recipient,
    reading: ReadFlags,
    name: str | None = option(None, "What `p2pmatch batches` calls it. Default: the file's name."),
    replacing: bool = switch(
        "Take the place of the peer's rows of these ids, and edges of these ends and labels.",
        names=["--replace"],
    ),
    as_json: JsonFlag = False,
) -> None:
    shard = read_input(paths, reading)
    name = ", ".join(path.resolve().name for path in paths) if name is None else name
    receipt = uvloop.run(
        add_async(
            shard,
            peer.to,
            key=peer.key,
            name=name,
            timeout=peer.timeout,
            join=peer.join or (),
            replace=replacing,
        )
    )
    if as_json:
        print_json(receipt.to_json())
    else:
        print(printable(_describe(receipt)))


def read_input(paths: list[Path], reading: ReadFlags) -> Shard:
    """`-` is standard input, which is CSV unless it shows or is said to be something else."""
    if _STANDARD_INPUT not in paths:
        return reading.read(paths, for_peer=True)
    if sys.stdin is None:
        raise InputError("- stands for standard input, which is closed")
    others = [path for path in paths if path != _STANDARD_INPUT]
    # Readers go over a file more than once, which a pipe does not allow.
    with TemporaryDirectory() as folder, (copy := Path(folder, "stdin")).open("w+b") as file:
        shutil.copyfileobj(sys.stdin.buffer, file)
        stated = reading.data_format or format_of(copy, file) or "csv"
        try:
            shard = replace(reading, data_format=stated).read([copy], for_peer=True)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), "standard input")) from None
    return Shard(shard.segments + (reading.read(others, for_peer=True).segments if others else ()))


def _describe(receipt: Receipt) -> str:
    batch, (peer,), stats = receipt.batch, receipt.outcome.peers.answered, receipt.outcome.stats
    if batch is None:
        return f"There are no rows or edges to add, so {peer} is unchanged."
    content = f"{counted(batch.rows, 'row')} and {counted(batch.edges, 'edge')}"
    if not receipt.new:
        return f"{peer} already holds these {content}, as batch {batch.id}."
    cost = f"{format_bytes(stats.bytes)} in {stats.seconds:.2f} s"
    return f"{peer} has stored {content} as batch {batch.id} ({cost})."
