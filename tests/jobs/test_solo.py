"""A search in one process shares its thread with whatever stops it."""

import asyncio
import time

import uvloop

from p2pmatch.network.endpoint import SoloEndpoint


def test_a_stop_that_takes_many_turns_waits_for_one_long_piece_only():
    pieces = []

    async def main():
        endpoint, begun = SoloEndpoint(), asyncio.Event()

        def piece():
            pieces.append(time.sleep(0.15))
            begun.set()

        async def work():
            while True:
                await endpoint.compute(piece)

        working = asyncio.create_task(work())
        await begun.wait()
        for _ in range(20):
            await asyncio.sleep(0)
        working.cancel()

    uvloop.run(main())
    assert len(pieces) == 1
