"""The same small network on the simulator or on sockets, and handlers to serve on it."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager
from functools import wraps

from p2pmatch.device.peer import Peer
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.network.logs import EventLog
from p2pmatch.network.zmq.client import connect
from p2pmatch.sim import Network, simulate


def story(test):
    """Runs an async test on the simulator."""

    @wraps(test)
    def run(**arguments):
        simulate(test(**arguments))

    return run


async def echo(body):
    return body


def now():
    return asyncio.get_running_loop().time()


async def until(condition, seconds=60):
    """Returns how long it took."""
    began = now()
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.05)
    return now() - began


def states(node):
    return {member.name: member.state for member in node.members()}


def small_shard(number):
    builder = SegmentBuilder()
    ids = [f"n{number}-{place}" for place in range(3)]
    builder.add_rows(ids, {"label": ["Person", "Person", "Company"]})
    builder.add_edges(ids[:2], ids[1:], {})
    return Shard((builder.build(),))


def quiet_peer(listen="127.0.0.1:0", **options):
    return Peer(Shard(), listen, log=EventLog(), **options)


class Waiter:
    """A handler that waits until it is released or cancelled."""

    def __init__(self):
        self.started = self.cancelled = 0
        self.release = asyncio.Event()

    async def __call__(self, body):
        self.started += 1
        try:
            await self.release.wait()
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        return body


@asynccontextmanager
async def echoing_network(count, seed=0, conditions=None):
    async with Network(seed, conditions) as network:
        await network.start([small_shard(number) for number in range(count)])
        for peer in network.peers.values():
            peer.node.serve("ask", echo)
        yield network


@asynccontextmanager
async def simulated_rig(_key_file):
    async with Network() as network:
        await network.start([Shard(), Shard()])
        yield await network.originator(), network.peers["p0"].node, network.peers["p1"].node


@asynccontextmanager
async def socket_rig(key_file):
    async with AsyncExitStack() as stack:
        first = await stack.enter_async_context(quiet_peer(name="p0", key_file=key_file))
        second = await stack.enter_async_context(
            quiet_peer(name="p1", key_file=key_file, join=[first.address])
        )
        await until(lambda: len(first.endpoint.members()) == 2)
        origin = await stack.enter_async_context(connect([first.address], key_file=key_file))
        yield origin, first.endpoint, second.endpoint
