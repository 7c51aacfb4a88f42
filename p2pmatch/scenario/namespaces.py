"""Real peers, each in a network namespace, whose IP packets pass through a `Medium`. Needs root.

A namespace's only way out is a TUN device that this process reads, so the kernel's own TCP meets
the loss, delay and reordering, and no packet can reach the host's network. The namespaces have no
names: they last as long as a descriptor or a peer holds them, so nothing can be left behind.
"""

import asyncio
import ctypes
import fcntl
import os
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Network

from p2pmatch.errors import P2PMatchError
from p2pmatch.scenario.processes import ProcessTestbed
from p2pmatch.sim import ORIGINATOR

_SUBNET = IPv4Network("10.77.0.0/16")
_PORT = 7000
_INTERFACE = b"link0"
_LONGEST_PACKET = 2048
_OWN_NAMESPACE = "/proc/thread-self/ns/net"
_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _BARE_IP_TUNNEL = 0x400454CA, 0x1001
_SET_FLAGS, _SET_ADDRESS, _SET_NETMASK, _UP = 0x8914, 0x8916, 0x891C, 1
_LIBC = ctypes.CDLL(None, use_errno=True)


@dataclass(frozen=True)
class _Host:
    device: str
    address: str
    namespace: int
    tunnel: int


class NamespaceTestbed(ProcessTestbed):
    """While it is open, the event loop's thread is in the originator's namespace."""

    backend = "namespaces"

    async def _open_links(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._by_address: dict[bytes, _Host] = {}
        self._by_device: dict[str, _Host] = {}
        self._base = self._keep(_OWN_NAMESPACE)
        originator = self._new_host(ORIGINATOR)
        self._cleanup.callback(_move_to, self._base)
        self._base = originator.namespace
        _move_to(self._base)

    async def _place(self, name: str) -> tuple[str, str]:
        address = f"{self._new_host(name).address}:{_PORT}"
        return address, address

    def _enter(self, name: str) -> None:
        _move_to(self._by_device[name].namespace)

    def _keep(self, path: str, flags: int = os.O_RDONLY) -> int:
        descriptor = os.open(path, flags)
        self._cleanup.callback(os.close, descriptor)
        return descriptor

    def _new_host(self, device: str) -> _Host:
        address = _SUBNET[1 + len(self._by_address)]
        try:
            _check(_LIBC.unshare(_CLONE_NEWNET))
            try:
                tunnel = self._keep("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
                host = _Host(device, str(address), self._keep(_OWN_NAMESPACE), tunnel)
                _configure(tunnel, address.packed)
            finally:
                _move_to(self._base)
        except OSError as error:
            raise P2PMatchError(
                f"cannot make a network namespace ({error.strerror}): that needs root and "
                "/dev/net/tun; the backend `processes` needs neither"
            ) from error
        self._by_address[address.packed] = self._by_device[device] = host
        self._loop.add_reader(tunnel, self._route, host)
        self._cleanup.callback(self._unplug, host, address.packed)
        return host

    def _unplug(self, host: _Host, address: bytes) -> None:
        self._loop.remove_reader(host.tunnel)
        del self._by_address[address]

    def _route(self, source: _Host) -> None:
        packet = os.read(source.tunnel, _LONGEST_PACKET)
        is_ipv4, address = packet[0] >> 4 == 4, packet[16:20]
        if is_ipv4 and (target := self._by_address.get(address)):
            for arrival in self.medium.carry(source.device, target.device, len(packet)):
                self._loop.call_at(arrival, self._deliver, address, packet)

    def _deliver(self, address: bytes, packet: bytes) -> None:
        if target := self._by_address.get(address):
            with suppress(BlockingIOError):
                os.write(target.tunnel, packet)


def _configure(tunnel: int, address: bytes) -> None:
    """Give the current namespace its one interface."""
    fcntl.ioctl(tunnel, _TUNSETIFF, struct.pack("16sH22x", _INTERFACE, _BARE_IP_TUNNEL))
    with socket.socket(type=socket.SOCK_DGRAM) as control:
        for request, value in ((_SET_ADDRESS, address), (_SET_NETMASK, _SUBNET.netmask.packed)):
            setting = struct.pack("16sH2x4s16x", _INTERFACE, socket.AF_INET, value)
            fcntl.ioctl(control, request, setting)
        for interface in (b"lo", _INTERFACE):
            fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", interface, _UP))


def _move_to(namespace: int) -> None:
    _check(_LIBC.setns(namespace, _CLONE_NEWNET))


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
