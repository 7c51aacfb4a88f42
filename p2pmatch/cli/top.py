"""`p2pmatch top`: the network as its peers see it."""

import asyncio
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from p2pmatch.cli import output
from p2pmatch.cli.flags import option, switch
from p2pmatch.cli.output import JsonFlag, format_bytes, format_seconds
from p2pmatch.cli.peers import Visit
from p2pmatch.debug.model import LinkView, NetworkView, PeerView
from p2pmatch.debug.network import PATIENCE, view_network
from p2pmatch.errors import InputError
from p2pmatch.network.endpoint import Endpoint

_LINKS_SHOWN = 12
_SUSPICIONS_SHOWN = 8
_Section = tuple[str, Sequence[str], list[list[str]]]


def top(
    visit: Visit,
    every: float = option("SECONDS", "On a terminal, ask again this often.", 2.0),
    patience: float = option("SECONDS", "How long to wait for a peer.", PATIENCE),
    once: bool = switch("Print once, as into a pipe."),
    as_json: JsonFlag = False,
) -> None:
    for flag, seconds in (("--every", every), ("--patience", patience)):
        if not 0.1 <= seconds <= 86_400:
            raise InputError(f"{flag} must be from 0.1 to 86400 seconds")
    if sys.stdout.isatty() and not (once or as_json):
        with suppress(KeyboardInterrupt):
            visit.run(lambda node: _follow(node, every, patience))
        return
    view = visit.run(lambda node: view_network(node, patience))
    if as_json:
        output.print_json(view.to_json())
        return
    print(_headline(view))
    for title, headers, rows in _sections(view, None, brief=False):
        print(f"\n{title}")
        output.print_table(headers, rows)


async def _follow(endpoint: Endpoint, every: float, patience: float) -> None:
    earlier = None
    with Live(Text("Asking the peers"), screen=True, auto_refresh=False) as screen:
        screen.refresh()
        while True:
            view = await view_network(endpoint, patience)
            parts: list[RenderableType] = [Text(f"{_headline(view)} Ctrl-C quits.")]
            for title, headers, rows in _sections(view, earlier, brief=True):
                parts += [Text(f"\n{title}", style="bold"), output.make_table(headers, rows)]
            screen.update(Group(*parts), refresh=True)
            earlier = view
            await asyncio.sleep(every)


def _headline(view: NetworkView) -> str:
    answered = sum(peer.answered for peer in view.peers)
    if not answered:
        return "No peer answers. Check that they run, or raise --patience."
    agreement = "their views differ" if view.disagreements else "their views agree"
    return f"{answered} of {len(view.peers)} peers answered, and {agreement}."


def _sections(view: NetworkView, earlier: NetworkView | None, *, brief: bool) -> Iterator[_Section]:
    """With an earlier view, traffic is a rate."""
    before = {peer.name: peer for peer in earlier.peers} if earlier else {}
    headers = ["peer", "state", "nodes", "edges", "round trip", "up", "sent", "received", "jobs"]
    yield "Peers", headers, [_peer_row(peer, before.get(peer.name)) for peer in view.peers]
    if view.disagreements:
        rows = [
            [each.about, state, ", ".join(peers)]
            for each in view.disagreements
            for state, peers in each.views.items()
        ]
        yield "Disagreements", ["peer", "is", "according to"], rows
    if view.suspicions:
        shown = view.suspicions[: _SUSPICIONS_SHOWN if brief else None]
        rows = [[f"{format_seconds(s.age)} ago", s.by, s.about, s.state] for s in shown]
        yield "Suspicions", ["when", "peer", "found", "to be"], rows
    links = [(peer, link) for peer in view.peers for link in peer.links]
    links.sort(key=lambda pair: (pair[1].connected, -(pair[1].round_trip or 0)))
    if links:
        shown_links = links[: _LINKS_SHOWN if brief else None]
        rows = [_link_row(peer, link, before.get(peer.name)) for peer, link in shown_links]
        title = (
            "Links" if len(rows) == len(links) else f"The worst {len(rows)} of {len(links)} links"
        )
        yield title, ["from", "to", "round trip", "sent", "received", "retries", "route"], rows


def _peer_row(peer: PeerView, before: PeerView | None) -> list[str]:
    listed = [peer.name, peer.state, f"{peer.nodes:,}", f"{peer.edges:,}"]
    if not peer.answered:
        return [*listed, "-", "-", "-", "-", peer.problem or ""]
    jobs = ", ".join(f"{job.kind} {job.id} ({format_seconds(job.age)})" for job in peer.jobs)
    times = map(format_seconds, (peer.round_trip, peer.uptime))
    return [*listed, *times, *_traffic(peer, before, _between(peer, before)), jobs or "none"]


def _link_row(peer: PeerView, link: LinkView, before: PeerView | None) -> list[str]:
    earlier = next((each for each in before.links if each.to == link.to), None) if before else None
    route = f"via {', '.join(link.via)}" if link.via else "direct" if link.connected else "down"
    traffic = _traffic(link, earlier, _between(peer, before))
    return [peer.name, link.to, format_seconds(link.round_trip), *traffic, f"{link.retries}", route]


def _between(peer: PeerView, before: PeerView | None) -> float:
    return peer.uptime - before.uptime if before and before.uptime and peer.uptime else 0.0


def _traffic(
    now: PeerView | LinkView, before: PeerView | LinkView | None, seconds: float
) -> list[str]:
    if before is None or seconds <= 0 or now.sent < before.sent or now.received < before.received:
        return [format_bytes(now.sent), format_bytes(now.received)]
    counts = now.sent - before.sent, now.received - before.received
    return [f"{format_bytes(count / seconds)}/s" for count in counts]
