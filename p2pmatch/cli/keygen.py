"""`p2pmatch keygen`: make a network's key."""

from pathlib import Path
from typing import Annotated

from p2pmatch.cli.flags import argument
from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.network.zmq.keys import create_key_file


def keygen(
    file: Annotated[Path, argument("FILE", "It must not exist yet.")],
    as_json: JsonFlag = False,
) -> None:
    key = create_key_file(file)
    if as_json:
        print_json({"file": str(file), "fingerprint": key.fingerprint})
    else:
        print(f"Wrote key {key.fingerprint} to {printable(str(file))}.")
        print("Copy it privately to each peer and user, who give it as --key.")
