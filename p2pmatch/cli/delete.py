"""`p2pmatch delete`: take nodes and edges out of a running peer's data."""

from pathlib import Path
from typing import Annotated

import typer
import uvloop

from p2pmatch.api.live import delete_async
from p2pmatch.cli.add import Recipient, read_input
from p2pmatch.cli.flags import option
from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.reading import ReadFlags
from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.wording import counted

_PATHS = "Tables of the nodes and edges to delete, as for add."


def delete(
    peer: Recipient,
    reading: ReadFlags,
    paths: Annotated[list[Path] | None, typer.Argument(metavar="[PATH...]", help=_PATHS)] = None,
    node: list[str] | None = option("ID", "Delete this node's rows, and its edges."),
    as_json: JsonFlag = False,
) -> None:
    if not (paths or node) or "" in (node or ()):
        raise InputError("name what to delete: a table of nodes or edges, or --node ID")
    builder = SegmentBuilder()
    if node:
        builder.add_rows(node, {})
    named = Shard((builder.build(), *(read_input(paths, reading).segments if paths else ())))
    deletion = uvloop.run(
        delete_async(named, peer.to, key=peer.key, timeout=peer.timeout, join=peer.join or ())
    )
    if as_json:
        print_json(deletion.to_json())
    else:
        (name,) = deletion.outcome.peers.answered
        content = f"{counted(deletion.rows, 'row')} and {counted(deletion.edges, 'edge')}"
        print(f"{printable(name)} has deleted {content}.")
