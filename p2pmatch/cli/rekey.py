"""`p2pmatch rekey`: change a network's key while it runs."""

from functools import partial
from pathlib import Path
from typing import Annotated

from p2pmatch.cli.flags import argument, option
from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.peers import Visit
from p2pmatch.device.checks import keys_held
from p2pmatch.errors import NetworkError
from p2pmatch.network.gossip import SUSPECT_AFTER
from p2pmatch.network.zmq.keys import STEPS, read_key_file, step_key_file

_MEANINGS = (
    "The new key {1} is known, and the old key {0} is still in use.",
    "The new key {0} is in use, and the old key {1} is still known.",
    "Only the new key {0} is left.",
)


def rekey(
    file: Annotated[Path, argument("FILE", "The network's key file.")],
    join: list[str] | None = option("HOST:PORT", "First check that every peer has this file."),
    as_json: JsonFlag = False,
) -> None:
    if join:
        _check_all_hold(file, join)
    step, keys = step_key_file(file)
    fingerprints = [key.fingerprint for key in keys]
    if as_json:
        print_json({"file": str(file), "step": step, "steps": STEPS, "keys": fingerprints})
        return
    print(f"Step {step} of {STEPS}. {_MEANINGS[step - 1].format(*fingerprints)}")
    then = ", then run this again" if step < STEPS else ", and the change is done"
    print(f"Copy {printable(str(file))} to every peer and user{then}.")


def _check_all_hold(file: Path, join: list[str]) -> None:
    wanted = [key.fingerprint for key in read_key_file(file)]
    held = Visit(join, file).run(partial(keys_held, patience=SUSPECT_AFTER))
    behind = [
        f"{name} {'does not answer' if keys is None else 'has another version of it'}"
        for name, keys in held.items()
        if keys != wanted
    ]
    if behind:
        raise NetworkError(
            f"{file} is unchanged, since a further step could lock peers out: {'; '.join(behind)}. "
            "Copy it to them, or `p2pmatch forget` a peer that is gone for good"
        )
