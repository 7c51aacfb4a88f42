"""A peer's Prometheus endpoint: the text format, over just enough HTTP for a scraper."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import get_args

from p2pmatch.debug.service import vitals
from p2pmatch.errors import NetworkError
from p2pmatch.jobs.core.host import JobHost
from p2pmatch.network.endpoint import State
from p2pmatch.network.zmq.addresses import Address

_LONGEST_REQUEST = 8192
_REQUEST_SECONDS = 10.0
_MOST_SCRAPERS = 16
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

_OF_PEER = {
    "uptime": ("uptime_seconds", "Since this peer started."),
    "nodes": ("shard_nodes", "Nodes that the shard mentions."),
    "rows": ("shard_rows", "Rows of node attributes in the shard."),
    "edges": ("shard_edges", "Edges in the shard."),
    "sent": ("sent_bytes_total", "Sent to peers and originators."),
    "received": ("received_bytes_total", "Received from peers and originators."),
}
_OF_LINK = {
    "round_trip": ("link_round_trip_seconds", "The smoothed round trip to a peer."),
    "sent": ("link_sent_bytes_total", "Sent to a peer."),
    "received": ("link_received_bytes_total", "Received from a peer."),
    "retries": ("link_retries_total", "Frames that were sent to a peer again."),
}


def render(host: JobHost) -> str:
    return "".join(f"{line}\n" for line in _lines(host))


def _lines(host: JobHost) -> Iterator[str]:
    told = vitals(host, None)
    for field, (name, meaning) in _OF_PEER.items():
        yield from _family(name, meaning, "", {"": getattr(told, field)})
    for field, (name, meaning) in _OF_LINK.items():
        values = {link.to: v for link in told.links if (v := getattr(link, field)) is not None}
        yield from _family(name, meaning, "peer", values)
    states = Counter(told.states.values())
    peers = {state: states[state] for state in get_args(State)}
    yield from _family("peers", "Peers in this one's directory.", "state", peers)
    yield from _family("jobs", "Jobs open now.", "", {"": len(told.jobs)})
    yield from _family("jobs_opened_total", "Jobs opened.", "kind", host.admitted)


def _family(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Iterable[str]:
    yield f"# HELP p2pmatch_{name} {meaning}"
    yield f"# TYPE p2pmatch_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for key, value in values.items():
        labels = f'{{{label}="{key.translate(_ESCAPES)}"}}' if label else ""
        yield f"p2pmatch_{name}{labels} {value}"


class MetricsServer:
    def __init__(self, host: Callable[[], JobHost]) -> None:
        self._host = host
        self._server: asyncio.Server | None = None
        self._scrapers: set[asyncio.StreamWriter] = set()

    async def listen(self, address: Address) -> Address:
        """Returns the address with the port that was picked, if it was 0."""
        try:
            self._server = await asyncio.start_server(
                self._serve, address.host, address.port, limit=_LONGEST_REQUEST
            )
        except OSError as error:
            raise NetworkError(f"--metrics cannot listen on {address}: {error.strerror}") from None
        return Address(address.host, self._server.sockets[0].getsockname()[1])

    def close(self) -> None:
        if self._server:
            self._server.close()
        for writer in self._scrapers:
            writer.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._scrapers.add(writer)
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError):
                if len(self._scrapers) <= _MOST_SCRAPERS:
                    async with asyncio.timeout(_REQUEST_SECONDS):
                        writer.write(self._response(await reader.readuntil(b"\r\n\r\n")))
                        await writer.drain()
        finally:
            self._scrapers.discard(writer)
            writer.close()

    def _response(self, request: bytes) -> bytes:
        method, _, rest = request.partition(b" ")
        status, text = "404 Not Found", "Try GET /metrics\n"
        if method in (b"GET", b"HEAD") and rest.startswith((b"/metrics ", b"/metrics?")):
            status, text = "200 OK", render(self._host())
        body = text.encode()
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == b"HEAD" else body)
