"""Real peers on loopback, each advertised behind a shaping proxy. Needs no root.

All connections come from one address, so the dialler is found by who owns the socket. Any process
that is no peer counts as the originator, which lets commands be pointed at a running testbed.
"""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from p2pmatch.scenario.processes import ProcessTestbed
from p2pmatch.scenario.proxy import LOOPBACK, Proxy
from p2pmatch.sim import ORIGINATOR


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
