"""Real peers on loopback, each advertised behind a shaping proxy. Needs no root.

All connections come from one address, so the dialler is found by who owns the socket. Any process
that is no peer counts as the originator, which lets commands be pointed at a running testbed.

The proxy makes each TCP connection behave as its link in a `Medium` says.
TCP hides loss, so a lost segment shows as a stall, and several in a row as a reset. A cut holds
the bytes of one direction until it heals. Duplication and reordering do not show at all.
"""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from p2pmatch.scenario.processes import ProcessTestbed
from p2pmatch.sim import ORIGINATOR
from p2pmatch.sim.links import Medium

LOOPBACK = "127.0.0.1"
_SEGMENT = 1400
_UNSHAPED_READ = 8 << 10
_SEGMENTS_IN_FLIGHT = 256
_SHORTEST_STALL = 0.2
"""Linux's least retransmission timeout."""
_MOST_TRIES = 5
_CUT_POLL = 0.05

Identify: TypeAlias = Callable[[int, int], Awaitable[str | None]]
"""From a connection's source and destination ports, the device that dialled; None refuses it."""
_Line: TypeAlias = asyncio.Queue[tuple[float, bytes]]


class ProxiedTestbed(ProcessTestbed):
    backend = "processes"

    async def _open_links(self) -> None:
        self._proxy = Proxy(self.medium, self._identify)
        self._cleanup.push_async_callback(self._proxy.close)

    async def _place(self, name: str) -> tuple[str, str]:
        # Bound but not listening, this keeps the port from everyone but the peer, across restarts.
        holder = self._cleanup.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        port = holder.getsockname()[1]
        return f"{LOOPBACK}:{port}", f"{LOOPBACK}:{await self._proxy.forward(name, port)}"

    async def _identify(self, source_port: int, target_port: int) -> str | None:
        pids = {name: self.peers[name].process.pid for name in self.running}
        return await asyncio.to_thread(_dialler, source_port, target_port, pids)


def _dialler(source_port: int, target_port: int, pids: Mapping[str, int]) -> str | None:
    """None if the socket is already closed."""
    inode = _inode(source_port, target_port)
    if not inode:
        return None
    wanted = Path(f"socket:[{inode}]")
    return next((name for name, pid in pids.items() if wanted in _open_files(pid)), ORIGINATOR)


def _inode(source_port: int, target_port: int) -> int:
    ports = f":{source_port:04X}", f":{target_port:04X}"
    # The table is no snapshot: a read can skip a row while others come and go.
    for _ in range(3):
        for row in Path("/proc/self/net/tcp").read_text().splitlines():
            if ports[0] in row:
                _, near, far, *rest = row.split()
                if (near[-5:], far[-5:]) == ports and int(rest[6]):
                    return int(rest[6])
    return 0


def _open_files(pid: int) -> list[Path]:
    files = []
    with suppress(OSError):
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                files.append(descriptor.readlink())
    return files


class Proxy:
    def __init__(self, medium: Medium, identify: Identify) -> None:
        self._medium, self._identify = medium, identify
        self._clock = asyncio.get_running_loop().time
        self._servers: list[asyncio.Server] = []
        self._connections: set[asyncio.Task[None]] = set()

    async def forward(self, device: str, port: int) -> int:
        """Returns a new port that leads to `port`, where `device` listens."""

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            task = asyncio.create_task(self._serve(device, port, reader, writer))
            self._connections.add(task)
            task.add_done_callback(self._connections.discard)
            task.add_done_callback(lambda _: writer.close())

        self._servers.append(await asyncio.start_server(accept, LOOPBACK, 0))
        return int(self._servers[-1].sockets[0].getsockname()[1])

    async def close(self) -> None:
        for server in self._servers:
            server.close()
        for task in self._connections:
            task.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    async def _serve(
        self, device: str, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        near, far = writer.get_extra_info("sockname"), writer.get_extra_info("peername")
        caller = far and await self._identify(far[1], near[1])
        if not caller:
            return
        # TCP's own handshake needs both directions, and takes a round trip.
        for ends in ((caller, device), (device, caller)):
            await self._while_cut(*ends)
            await asyncio.sleep(self._medium.conditions(*ends).latency)
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(LOOPBACK, port)
            flows = [
                asyncio.create_task(self._flow(caller, device, reader, far_writer)),
                asyncio.create_task(self._flow(device, caller, far_reader, writer)),
            ]
            try:
                await asyncio.wait(flows, return_when="FIRST_COMPLETED")
            finally:
                for flow in flows:
                    flow.cancel()
                far_writer.close()

    async def _flow(
        self, source: str, target: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        """Returns once the end of the stream has reached the target."""
        line: _Line = asyncio.Queue(_SEGMENTS_IN_FLIGHT)
        sending = asyncio.create_task(self._send(source, target, reader, line))
        try:
            while True:
                arrival, segment = await line.get()
                if arrival > self._clock():
                    await asyncio.sleep(arrival - self._clock())
                await self._while_cut(source, target)
                if not segment:
                    return
                # The other flow carries the news that the target has gone.
                with suppress(OSError):
                    if not writer.is_closing():
                        writer.write(segment)
                        await writer.drain()
        finally:
            sending.cancel()

    async def _send(
        self, source: str, target: str, reader: asyncio.StreamReader, line: _Line
    ) -> None:
        with suppress(OSError):
            while data := await reader.read(_UNSHAPED_READ):
                link = self._medium.conditions(source, target)
                size = _SEGMENT if link.loss or link.bandwidth else len(data)
                for start in range(0, len(data), size):
                    segment = data[start : start + size]
                    await self._while_cut(source, target)
                    await line.put((self._arrival(source, target, len(segment)), segment))
        await line.put((self._clock() + self._medium.conditions(source, target).latency, b""))

    def _arrival(self, source: str, target: str, size: int) -> float:
        trip = sum(
            self._medium.conditions(*e).latency for e in ((source, target), (target, source))
        )
        for tries in range(_MOST_TRIES):
            if arrivals := self._medium.carry(source, target, size):
                return arrivals[0] + (_SHORTEST_STALL + trip) * ((1 << tries) - 1)
        raise ConnectionResetError

    async def _while_cut(self, source: str, target: str) -> None:
        while self._medium.conditions(source, target).cut:
            await asyncio.sleep(_CUT_POLL)
