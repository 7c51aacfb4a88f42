"""The peers of one machine, as a fleet file describes them."""

import socket
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from p2pmatch.device.config import VERSION, Values, make_settings, read_table
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.toml_files import check_version, naming_file, read_toml
from p2pmatch.errors import InputError
from p2pmatch.network.directory import check_name
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.query.checks import QueryError, as_object, as_record, show

MOST_PEERS = 256
_SEEDS = 3
"""Each peer joins through this many of the first, so that no one of them is needed."""
_UNSHARED = ("listen", "advertise", "state", "metrics")


def read_fleet(path: Path) -> dict[str, PeerSettings]:
    document = read_toml(path)
    with naming_file(path):
        check_version(document.get("version", VERSION), VERSION)
        as_record(document, (), ("version", "defaults", "peers"))
        defaults = read_table(document.get("defaults", {}), ("defaults",), path.parent)
        tables = as_object(document.get("peers", {}), ("peers",), MOST_PEERS, "peers")
        if not tables:
            raise QueryError(("peers",), "there are none; add a table such as [peers.north]")
        return plan_fleet(
            {
                name: defaults | read_table(table, ("peers", name), path.parent)
                for name, table in tables.items()
            }
        )


def plan_fleet(peers: Mapping[str, Values]) -> dict[str, PeerSettings]:
    """Give each peer its name, a free loopback port unless it has one, and others to join."""
    fleet = {}
    with ExitStack() as reserved:
        for name, values in peers.items():
            if "name" in values:
                raise QueryError(("peers", name, "name"), "a peer is named by its table")
            try:
                listen = _with_port(values.get("listen", "127.0.0.1:0"), reserved)
                fleet[name] = make_settings(values | {"name": check_name(name), "listen": listen})
            except InputError as error:
                raise QueryError(("peers", name), str(error)) from error
    _check_unshared(fleet)
    seeds = {name: local_address(fleet[name]) for name in list(fleet)[:_SEEDS]}
    return {
        name: replace(peer, join=[*peer.join, *(seeds[other] for other in seeds if other != name)])
        for name, peer in fleet.items()
    }


def local_address(peer: PeerSettings) -> str:
    """Where this machine reaches one of its own peers."""
    return str(Address.parse(peer.listen).from_here)


def _with_port(text: str, reserved: ExitStack) -> str:
    """Picked here, not by the peer, so that all start at once and a restart keeps the address."""
    address = Address.parse(text, any_port=True)
    if address.port:
        return text
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        probe = reserved.enter_context(socket.socket(family))
        probe.bind(address)
    except OSError as error:
        raise InputError(f"cannot find a free port on {address.host}: {error.strerror}") from error
    return str(address._replace(port=probe.getsockname()[1]))


def _check_unshared(fleet: Mapping[str, PeerSettings]) -> None:
    for setting in _UNSHARED:
        owners: dict[object, str] = {}
        for name, peer in fleet.items():
            value = getattr(peer, setting)
            value = value.resolve() if isinstance(value, Path) else value
            if value and not str(value).endswith(":0") and owners.setdefault(value, name) != name:
                reason = f"{show(owners[value])} has the same; each peer needs its own"
                raise QueryError(("peers", name, setting), reason)
