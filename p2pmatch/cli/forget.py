"""`p2pmatch forget`: stop reporting a peer that will not come back, or data that a peer lost."""

from typing import Annotated

import typer

from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.peers import Visit
from p2pmatch.errors import InputError
from p2pmatch.network.node import JOIN_PATIENCE, PassingNode
from p2pmatch.network.operations import FORGET


def forget(
    name: Annotated[str, typer.Argument(metavar="NAME", help="As `p2pmatch peers` shows it.")],
    visit: Visit,
    as_json: JsonFlag = False,
) -> None:

    async def ask(node: PassingNode) -> bool:
        if name not in (member.name for member in node.members()):
            raise InputError(f"the network has no peer called {name!r}; see `p2pmatch peers`")
        return await FORGET.send(node, node.entry, name, patience=JOIN_PATIENCE)

    still_running = visit.run(ask)
    if as_json:
        print_json({"forgotten": name} | ({"running": True} if still_running else {}))
    elif still_running:
        print(f"Forgot the former data of {printable(name)}. Proofs now cover what it holds.")
    else:
        print(f"Forgot {printable(name)}. It is listed again if it ever comes back.")
