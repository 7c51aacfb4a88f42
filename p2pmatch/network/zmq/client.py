"""Joining a network in passing, to ask it something."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from random import Random

from p2pmatch.errors import InputError
from p2pmatch.network.endpoint import UnreachableError
from p2pmatch.network.logs import EventLog
from p2pmatch.network.node import JOIN_PATIENCE, PassingNode
from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.keys import read_key_file
from p2pmatch.network.zmq.transport import ZmqTransport, follow_key_file

_LONGEST_JOIN = 60.0


@asynccontextmanager
async def connect(
    addresses: list[str],
    *,
    key_file: Path | None = None,
    timeout: float | None = None,
) -> AsyncIterator[PassingNode]:
    """An endpoint with the directory of whichever address answers first."""
    seeds = list(dict.fromkeys(str(Address.parse(address)) for address in addresses))
    if not seeds:
        raise InputError("give --join HOST:PORT, the address of any peer")
    transport = ZmqTransport(read_key_file(key_file))
    node = PassingNode(transport, Random(), EventLog())
    if key_file:
        node.tasks.start(follow_key_file(key_file, transport, EventLog()))
    try:
        try:
            async with asyncio.timeout(timeout):
                await node.join(seeds, min(timeout or JOIN_PATIENCE, _LONGEST_JOIN))
        except TimeoutError:
            raise UnreachableError(f"no answer from {', '.join(seeds)} in {timeout:g} s") from None
        yield node
    finally:
        node.close()
        await transport.close()
