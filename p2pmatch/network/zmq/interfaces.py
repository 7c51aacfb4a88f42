"""This device's own addresses, and a guess at the one where others can reach it."""

import asyncio
import fcntl
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv6Address, ip_address
from pathlib import Path

from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.zmq.addresses import Address

_GET_FLAGS, _GET_ADDRESS, _RUNNING = 0x8913, 0x8915, 0x40
_IPV6_ADDRESSES = Path("/proc/net/if_inet6")
_GLOBAL, _TEMPORARY, _UNUSABLE = 0, 0x01, 0x08 | 0x20 | 0x40
"""A scope, and the flags of an address that is duplicate, deprecated or still being tested."""
_LOOKUP_SECONDS = 2.0


def own_hosts(*, ipv6: bool) -> list[str]:
    """Those of the interfaces that are connected, IPv4 first and without loopback. Needs Linux."""
    hosts, running = [], set()
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        for _, name in socket.if_nameindex():
            request = name.encode().ljust(256, b"\0")
            with suppress(OSError):
                flags = fcntl.ioctl(probe, _GET_FLAGS, request)[16:18]
                if int.from_bytes(flags, sys.byteorder) & _RUNNING:
                    running.add(name)
                    hosts.append(ip_address(fcntl.ioctl(probe, _GET_ADDRESS, request)[20:24]))
    with suppress(OSError):
        rows = [line.split() for line in _IPV6_ADDRESSES.read_text().splitlines() if ipv6]
        rows.sort(key=lambda row: int(row[4], 16) & _TEMPORARY)
        for digits, _, _, scope, state, name in rows:
            if name in running and int(scope, 16) == _GLOBAL and not int(state, 16) & _UNUSABLE:
                hosts.append(IPv6Address(int(digits, 16)))
    return [str(host) for host in hosts if not host.is_loopback]


async def host_seen_by(seeds: Sequence[Address], *, ipv6: bool) -> str | None:
    """This device's address on the route to the first seed that has one."""
    lookups = [asyncio.create_task(_route_to(seed, ipv6)) for seed in seeds]
    try:
        for lookup in lookups:
            if host := await lookup:
                return host
    finally:
        for lookup in lookups:
            lookup.cancel()
    return None


async def _route_to(seed: Address, ipv6: bool) -> str | None:
    places = []
    with suppress(UnreachableError, TimeoutError):
        async with asyncio.timeout(_LOOKUP_SECONDS):
            places = await seed.resolve()
    for far in places:
        family = socket.AF_INET6 if ":" in far.host else socket.AF_INET
        if not far.is_loopback and (ipv6 or family == socket.AF_INET):
            with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(far)  # Only picks a route; nothing is sent.
                return str(probe.getsockname()[0])
    return None
