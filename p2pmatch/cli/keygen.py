"""`p2pmatch keygen`: make a network's key."""

from pathlib import Path
from typing import Annotated

import typer

from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.network.zmq.keys import create_key_file


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="It must not exist yet.")],
    as_json: JsonFlag = False,
) -> None:
    """Make the key that encrypts a network and admits its peers and users."""
    key = create_key_file(file)
    if as_json:
        print_json({"file": str(file), "fingerprint": key.fingerprint})
    else:
        print(f"Wrote key {key.fingerprint} to {printable(str(file))}.")
        print("Copy it privately to each peer and user, who give it as --key.")
