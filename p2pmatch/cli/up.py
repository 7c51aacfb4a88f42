"""`p2pmatch up`: run a fleet of peers on this machine."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from p2pmatch.cli.flags import argument
from p2pmatch.cli.output import JsonFlag, print_json, print_table, printable
from p2pmatch.cli.running import run_until_stopped, start_logging
from p2pmatch.device.fleet import local_address, read_fleet
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.supervisor import Supervisor


def up(
    file: Annotated[Path, argument("FLEET.toml", "The peers and their data.")],
    as_json: JsonFlag = False,
) -> None:
    fleet = read_fleet(file)
    supervisor = Supervisor(fleet, start_logging())
    announced = False

    async def run() -> None:
        nonlocal announced
        async with supervisor:
            _announce(fleet, supervisor, as_json)
            announced = True
            await supervisor.serve_forever()

    run_until_stopped(run)
    if as_json and not announced:
        print_json({"peers": []})


def _announce(fleet: Mapping[str, PeerSettings], supervisor: Supervisor, as_json: bool) -> None:
    columns = ("name", "address", "pid")
    rows = [
        (name, local_address(peer), supervisor.children[name].process.pid)
        for name, peer in fleet.items()
    ]
    if as_json:
        print_json({"peers": [dict(zip(columns, row, strict=True)) for row in rows]})
    else:
        print_table(columns, (list(map(str, row)) for row in rows))
        first = next(iter(fleet.values()))
        flags = ["--join", local_address(first), *(["--key", str(first.key)] if first.key else [])]
        print("\nThe fleet is up, until Ctrl-C. Ask it from another terminal:")
        print(f"  p2pmatch info {printable(shlex.join(flags))}")
    sys.stdout.flush()
