import asyncio
import os
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

from p2pmatch.sim import Conditions, simulate
from p2pmatch.sim.links import Medium
from p2pmatch.sim.loop import DeadlockError
from tests.network.rigs import echoing_network, now


async def eventful_history(seed):
    conditions = Conditions(0.05, 0.02, 64e3, loss=0.1, duplicate=0.05, reorder=0.1)
    async with echoing_network(6, seed, conditions) as network:
        origin = await network.originator()
        network.cut("originator", "p2")
        network.crash("p4")
        await origin.request("p2", "ask", Random(0).randbytes(9000), patience=30)
        await asyncio.sleep(40)
        network.restart("p4")
        await network.leave("p1")
        await network.settle()
        return repr((now(), sorted(network.bytes.items()), network.events))


def test_a_seed_gives_the_same_history_in_any_process():
    program = f"from tests.network.test_simulator import *; print(simulate(eventful_history({5})))"
    elsewhere = subprocess.run(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "123"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert simulate(eventful_history(5)) == elsewhere.stdout.strip()
    assert simulate(eventful_history(6)) != elsewhere.stdout.strip()


def test_links_and_devices_limit_bandwidth_in_each_direction():
    async def main():
        medium = Medium(Random(0), Conditions(latency=0.5))
        medium.shape("a", "b", one_way=True, bandwidth=8000)
        assert medium.carry("a", "b", 1000) + medium.carry("a", "b", 1000) == [1.5, 2.5]
        assert medium.carry("b", "a", 1000) == [0.5]
        medium.limit_device("hub", 8000)
        assert medium.carry("x", "hub", 1000) + medium.carry("y", "hub", 1000) == [1.5, 2.5]
        assert medium.bytes["a", "b"] == 2000

    simulate(main())


def test_frames_are_lost_repeated_and_reordered_as_often_as_asked():
    async def main():
        medium = Medium(Random(0), Conditions(0.1, loss=0.2, duplicate=0.1, reorder=0.3))
        return [medium.carry("a", "b", 1) for _ in range(5000)]

    copies = simulate(main())
    assert sum(not arrivals for arrivals in copies) == pytest.approx(1000, rel=0.1)
    assert sum(len(arrivals) == 2 for arrivals in copies) == pytest.approx(400, rel=0.15)
    late = [arrivals for arrivals in copies if arrivals and arrivals[0] > 0.1001]
    assert len(late) == pytest.approx(1200, rel=0.1)


def test_a_hang_and_a_failed_callback_fail_the_run():
    async def hang():
        await asyncio.Event().wait()

    async def fail_later():
        asyncio.get_running_loop().call_later(1, lambda: 1 / 0)
        await asyncio.sleep(86400)

    with pytest.raises(DeadlockError):
        simulate(hang())
    with pytest.raises(ZeroDivisionError):
        simulate(fail_later())
