"""The shaping proxy, between plain sockets. Load can only lengthen a delay, so none is capped."""

import asyncio
from contextlib import asynccontextmanager, suppress
from random import Random

from p2pmatch.scenario.proxy import LOOPBACK, Proxy
from p2pmatch.sim.links import Conditions, Medium

DATA = Random(0).randbytes(20_000)


@asynccontextmanager
async def connection(**conditions):
    """The medium, and the reader and writer at each end of a connection from a to b."""

    async def identify(*_):
        return "a"

    medium, accepted = Medium(Random(1), Conditions(**conditions)), asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), LOOPBACK, 0)
    proxy = Proxy(medium, identify)
    port = await proxy.forward("b", server.sockets[0].getsockname()[1])
    near, far = await asyncio.open_connection(LOOPBACK, port), await accepted.get()
    try:
        async with asyncio.timeout(60):
            yield medium, near, far
    finally:
        for _, writer in (near, far):
            writer.close()
        server.close()
        await proxy.close()


async def seconds_to_send(sender, receiver):
    clock = asyncio.get_running_loop().time
    began = clock()
    sender[1].write(DATA)
    assert await receiver[0].readexactly(len(DATA)) == DATA
    return clock() - began


def test_bytes_are_delayed_paced_and_counted_in_each_direction():
    async def main():
        async with connection(latency=0.1, jitter=0.02) as (medium, a, b):
            assert await seconds_to_send(a, b) >= 0.099
            medium.limit_device("b", 8 * len(DATA) / 0.3)
            assert await seconds_to_send(b, a) >= 0.399
            assert medium.bytes == {("a", "b"): len(DATA), ("b", "a"): len(DATA)}

    asyncio.run(main())


def test_loss_stalls_a_stream_and_total_loss_resets_it():
    async def main():
        async with connection(loss=0.15) as (medium, a, b):
            assert await seconds_to_send(a, b) >= 0.2
            assert medium.bytes["a", "b"] > len(DATA)
            medium.shape(loss=1)
            a[1].write(b"lost")
            assert [await end[0].read() for end in (a, b)] == [b"", b""]

    asyncio.run(main())


def test_a_one_way_cut_holds_one_direction_until_it_heals():
    async def main():
        async with connection() as (medium, a, b):
            medium.shape("a", "b", one_way=True, cut=True)
            a[1].write(b"held")
            await seconds_to_send(b, a)
            with suppress(TimeoutError):
                assert not await asyncio.wait_for(b[0].read(1), 0.2)
            medium.shape(cut=False)
            a[1].close()
            assert await b[0].read() == b"held"

    asyncio.run(main())
