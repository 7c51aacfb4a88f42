"""`p2pmatch peers`: who is in a network."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import uvloop

from p2pmatch.api.arguments import check_timeout
from p2pmatch.cli.coverage import describe_moment
from p2pmatch.cli.flags import JoinFlag, KeyFlag, option
from p2pmatch.cli.output import JsonFlag, print_json, print_table
from p2pmatch.network.endpoint import Member, T
from p2pmatch.network.node import PassingNode
from p2pmatch.network.zmq.client import connect

_COUNTS = ("nodes", "rows", "edges")


@dataclass
class Visit:
    """The flags of a command that talks to one peer of a network."""

    join: JoinFlag
    key: KeyFlag = None
    timeout: float | None = option("SECONDS", "How long to try to reach it.")

    def run(self, ask: Callable[[PassingNode], Awaitable[T]]) -> T:
        check_timeout(self.timeout)

        async def visit() -> T:
            opening = connect(self.join, key_file=self.key, timeout=self.timeout)
            async with opening as node:
                return await ask(node)

        return uvloop.run(visit())


def peers(visit: Visit, as_json: JsonFlag = False) -> None:
    listed = [_describe(member) for member in visit.run(_members)]
    if as_json:
        print_json(listed)
        return
    rows = (
        [
            *(entry[field] for field in ("name", "address", "state")),
            *(f"{entry[count]:,}" for count in _COUNTS),
            ", ".join(entry["labels"]),
            entry.get("note", ""),
        ]
        for entry in listed
    )
    print_table(["name", "address", "state", *_COUNTS, "labels", "note"], rows)


async def _members(node: PassingNode) -> list[Member]:
    return node.members()


def _describe(member: Member) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": member.name, "address": member.address, "state": member.state}
    for name in _COUNTS:
        count = member.summary.get(name)
        entry[name] = count if type(count) is int else 0
    labels = member.summary.get("labels")
    entry["labels"] = list(map(str, labels)) if isinstance(labels, list) else []
    note = _note(member)
    return entry | {"note": note} if note else entry


def _note(member: Member) -> str:
    if not member.belongs:
        return "no proof needs it"
    if member.speaks:
        return f"speaks version {member.speaks} of the protocol"
    if member.state == "alive":
        return "its former data is missing" if member.holdings.lost else ""
    return f"since {describe_moment(member.since)}" if member.since else ""
