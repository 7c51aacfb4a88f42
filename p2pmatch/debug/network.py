"""The network as its peers see it."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from msgspec.structs import asdict

from p2pmatch.debug.messages import VITALS, Vitals, ask_each, present
from p2pmatch.debug.model import Disagreement, NetworkView, PeerView, Suspicion
from p2pmatch.errors import NetworkError
from p2pmatch.network.endpoint import Endpoint, Member
from p2pmatch.network.node import Node

PATIENCE = 2.0


async def view_network(endpoint: Endpoint, patience: float = PATIENCE) -> NetworkView:
    """Ask every peer. One that is silent for `patience` and a few round trips is shown as such."""
    with suppress(NetworkError, TimeoutError):
        async with asyncio.timeout(patience):
            await endpoint.refresh()
    members, living = endpoint.members(), present(endpoint)
    digest = endpoint.directory.digest if isinstance(endpoint, Node) else None
    # The dead may only be cut off from the others, so they are asked too, but not waited for.
    dead = [member.name for member in members if member.state == "dead"]
    late: dict[str, Vitals] = {}

    async def try_dead(peer: str) -> None:
        late.update((await ask_each(endpoint, [peer], VITALS, digest, patience))[0])

    tries = [asyncio.create_task(try_dead(peer)) for peer in dead]
    try:
        replies, problems = await ask_each(endpoint, living, VITALS, digest, patience)
        if tries:
            trip = max(map(endpoint.round_trip, replies), default=patience)
            await asyncio.wait(tries, timeout=min(0.1 + 6 * trip, patience))
    finally:
        for task in tries:
            task.cancel()
    replies |= late
    ours = {member.name: str(member.state) for member in members}
    findings = [Suspicion(by, *each) for by, told in replies.items() for each in told.findings]
    return NetworkView(
        tuple(_peer(endpoint, m, replies.get(m.name), problems.get(m.name)) for m in members),
        _disagreements({peer: told.states or ours for peer, told in replies.items()}),
        tuple(sorted(findings, key=lambda finding: finding.age)),
    )


def _peer(endpoint: Endpoint, member: Member, told: Vitals | None, problem: str | None) -> PeerView:
    nodes, edges = (member.summary.get(name) for name in ("nodes", "edges"))
    sizes = [count if type(count) is int else 0 for count in (nodes, edges)]
    listed = PeerView(member.name, member.address, member.state, sizes[0], sizes[1])
    if told is None:
        return replace(listed, problem=problem)
    own = {name: value for name, value in asdict(told).items() if name in vars(listed)}
    return replace(listed, answered=True, round_trip=endpoint.round_trip(member.name), **own)


def _disagreements(views: Mapping[str, Mapping[str, str]]) -> tuple[Disagreement, ...]:
    found = []
    for about in sorted({name for states in views.values() for name in states}):
        believers: defaultdict[str, list[str]] = defaultdict(list)
        for peer in sorted(views):
            believers[views[peer].get(about, "unknown")].append(peer)
        if len(believers) > 1:
            found.append(Disagreement(about, {k: tuple(v) for k, v in believers.items()}))
    return tuple(found)
