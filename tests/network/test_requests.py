"""Requests on bad links, in virtual time."""

import asyncio
from collections import Counter
from itertools import pairwise
from random import Random

import pytest

from p2pmatch.network import calls
from p2pmatch.network.endpoint import Meter, RefusedError, UnreachableError
from p2pmatch.sim import ORIGINATOR, PROFILES, Conditions, simulate
from tests.network.rigs import Waiter, echo, echoing_network, now, until

NASTY = Conditions(latency=0.05, jitter=0.05, loss=0.15, duplicate=0.1, reorder=0.2)


def sessions(node):
    return [contact.session for contact in node.sessions.contacts.values()]


@pytest.mark.parametrize("seed", range(8))
def test_each_request_runs_once_despite_loss_repeats_cuts_and_cancels(seed):
    random, runs = Random(seed), Counter()

    async def handler(body):
        runs[body[0]] += 1
        await asyncio.sleep(body[1])
        return body

    async def ask(caller, number):
        await asyncio.sleep(random.uniform(0, 30))
        data = random.randbytes(random.choice([0, 10, 3000, 50_000]))
        body = [number, random.choice([0, 0, 0.5, 20]), data]
        try:
            async with asyncio.timeout(random.choice([None, None, random.random()])):
                assert await caller.request(f"p{number % 3}", "work", body, patience=60) == body
        except TimeoutError:
            return
        assert runs[number] == 1

    async def main():
        async with echoing_network(3, seed, NASTY) as network:
            nodes = [peer.node for peer in network.peers.values()]
            for node in nodes:
                node.serve("work", handler)
            nodes.append(await network.originator())
            asking = asyncio.gather(*(ask(random.choice(nodes), number) for number in range(150)))
            for _ in range(5):
                network.cut(*random.sample([*network.peers, ORIGINATOR], 2), one_way=seed % 2)
                await asyncio.sleep(8)
                network.heal()
            await asking
            assert set(runs.values()) == {1}
            idle = lambda session: not (session.calls.waiting or session.calls.serving)  # noqa: E731
            await until(lambda: all(idle(s) for node in nodes for s in sessions(node)))

    simulate(main())


@pytest.mark.parametrize("profile", ["lan", "vhf"])
def test_a_long_poll_outlasts_patience_and_its_lost_reply_is_recovered(profile):
    async def main():
        async with echoing_network(1, 0, PROFILES[profile]) as network:
            network.peers["p0"].node.serve("wait", waiter := Waiter())
            origin, meter = await network.originator(), Meter()
            asking = asyncio.create_task(origin.request("p0", "wait", 1, patience=15, meter=meter))
            await asyncio.sleep(900)
            network.cut("p0", one_way=True)
            waiter.release.set()
            await asyncio.sleep(0.5)
            network.heal()
            assert await asking == 1
            assert waiter.started == 1
            assert meter.bytes < 900 * 35

    simulate(main())


def test_bulk_on_a_vhf_radio_gets_through_and_nobody_is_suspected():
    async def main():
        async with echoing_network(4, 0, PROFILES["vhf"]) as network:
            for device in [*network.peers, ORIGINATOR]:
                network.limit_device(device, 9600)
            origin, data, began = await network.originator(), Random(0).randbytes(40_000), now()
            asks = [origin.request(peer, "ask", data, patience=15) for peer in network.peers]
            assert await asyncio.gather(*asks) == [data] * 4
            assert now() - began < 2 * (2 * 4 * len(data) / 1200)
            assert {event["event"] for event in network.events} == {"peer is alive"}

    simulate(main())


@pytest.mark.parametrize("bandwidth", [64e3, 256e3, 10e6])
def test_bulk_fills_a_link_and_leaves_its_queue_short(bandwidth):
    async def main():
        async with echoing_network(1, 0, Conditions(0.1, bandwidth=bandwidth)) as network:
            origin, meter = await network.originator(), Meter()
            data, began, waits = Random(0).randbytes(int(bandwidth)), now(), []
            bulk = asyncio.create_task(origin.request("p0", "ask", data, patience=5, meter=meter))
            while not bulk.done():
                asked = now()
                await origin.request("p0", "ask", None, patience=5)
                waits.append(now() - asked)
            assert now() - began < 1.35 * 16
            assert max(waits) < 2.5
            assert meter.bytes < 1.1 * 2 * len(data)

    simulate(main())


def test_a_link_that_turns_slow_is_not_taken_for_a_death():
    async def main():
        async with echoing_network(3) as network:
            origin, data = await network.originator(), Random(0).randbytes(20_000)
            await origin.request("p1", "ask", data, patience=15)
            network.shape(latency=1.0, bandwidth=9600)
            assert await origin.request("p1", "ask", data, patience=15) == data
            await asyncio.sleep(300)
            assert not [event for event in network.events if event["event"] == "peer is dead"]

    simulate(main())


@pytest.mark.parametrize("caller", [ORIGINATOR, "p2"])
@pytest.mark.parametrize("cut", ["both ways", "outward", "inward", "from the start"])
def test_a_third_peer_relays_well_within_patience(caller, cut):
    async def main():
        async with echoing_network(3, 0, Conditions(0.05)) as network:
            ends = ("p1", caller) if cut == "inward" else (caller, "p1")
            if cut == "from the start":
                network.cut(*ends)
            node = await network.originator() if caller == ORIGINATOR else network.peers["p2"].node
            await asyncio.sleep(3 * (cut != "from the start"))
            network.cut(*ends, one_way=cut.endswith("ward"))
            began, data, meter = now(), Random(0).randbytes(30_000), Meter()
            assert await node.request("p1", "ask", 1, patience=15) == 1
            assert now() - began < 5
            assert await node.request("p1", "ask", data, patience=15, meter=meter) == data
            assert meter.bytes > 4 * len(data)

            network.heal()
            for _ in range(40):
                await asyncio.sleep(1)
                await node.request("p1", "ask", None, patience=15)
            await node.request("p1", "ask", data, patience=15, meter=(meter := Meter()))
            assert meter.bytes < 2.2 * len(data)

    simulate(main())


def test_a_chain_is_crossed_by_several_relays():
    async def main():
        async with echoing_network(0, 0, Conditions(0.02, cut=True)) as network:
            names = [ORIGINATOR, "a", "b", "c", "d", "e"]
            for before, name in pairwise(names):
                network.heal(before, name)
                seeds = [] if before == ORIGINATOR else [before]
                network.add(name, join=seeds).node.serve("ask", echo)
            await network.settle(60)
            await asyncio.sleep(120)
            origin = await network.originator(["a"])
            assert await origin.request("e", "ask", "far", patience=15) == "far"
            assert not [event for event in network.events if event["event"] == "peer is dead"]

    simulate(main())


@pytest.mark.parametrize("fault", ["cut", "freeze", "restart", "power", "move"])
def test_a_short_outage_only_delays_a_request(fault):
    async def main():
        async with echoing_network(2, 0, Conditions(0.05)) as network:
            origin = await network.originator()
            await origin.request("p1", "ask", None, patience=15)
            if fault in ("cut", "freeze"):
                getattr(network, fault)("p1")
            else:
                network.crash("p1", silently=fault == "power")
            asking = asyncio.create_task(origin.request("p1", "ask", 1, patience=15))
            await asyncio.sleep(10)
            assert not asking.done()
            network.heal()
            network.thaw("p1")
            if fault not in ("cut", "freeze"):
                address = "elsewhere:2" if fault == "move" else None
                network.restart("p1", address=address).node.serve("ask", echo)
            assert await asking == 1

    simulate(main())


@pytest.mark.parametrize("fault", ["cut", "freeze", "crash"])
def test_a_caller_gives_up_when_its_patience_ends(fault):
    async def main():
        async with echoing_network(4, 0, Conditions(0.05)) as network:
            origin = await network.originator()
            await origin.request("p1", "ask", None, patience=15)
            getattr(network, fault)("p1")
            began = now()
            with pytest.raises(UnreachableError):
                await origin.request("p1", "ask", None, patience=6)
            assert now() - began == pytest.approx(6, abs=0.1)

    simulate(main())


def test_a_caller_that_was_itself_frozen_blames_nobody():
    async def main():
        async with echoing_network(2) as network:
            network.peers["p1"].node.serve("wait", waiter := Waiter())

            async def onward(_):
                return await network.peers["p0"].node.request("p1", "wait", 3, patience=5)

            network.peers["p0"].node.serve("onward", onward)
            origin = await network.originator()
            asking = asyncio.create_task(origin.request("p0", "onward", None, patience=200))
            await asyncio.sleep(2)
            network.freeze("p0")
            await asyncio.sleep(60)
            network.thaw("p0")
            await asyncio.sleep(10)
            waiter.release.set()
            assert await asking == 3

    simulate(main())


def test_a_vanished_originator_leaves_nothing_behind():
    async def main():
        async with echoing_network(1) as network:
            node = network.peers["p0"].node
            node.serve("wait", waiter := Waiter())
            origin = await network.originator()
            asking = asyncio.create_task(origin.request("p0", "wait", None, patience=5))
            await until(lambda: waiter.started)
            network.crash(ORIGINATOR, silently=True)
            await asyncio.gather(asking, asyncio.sleep(400), return_exceptions=True)
            assert waiter.cancelled == 1
            assert not (node.sessions.contacts or node.sessions.links or node.sessions.by_name)

    simulate(main())


def test_an_originator_that_idled_past_its_session_carries_on():
    async def main():
        async with echoing_network(1) as network:
            origin = await network.originator()
            for pause in (299, 340, 380, 5000):
                await asyncio.sleep(pause)
                assert await origin.request("p0", "ask", pause, patience=5) == pause

    simulate(main())


def test_too_many_open_requests_are_refused(monkeypatch):
    monkeypatch.setattr(calls, "MAX_CALLS", 5)

    async def main():
        async with echoing_network(1) as network:
            network.peers["p0"].node.serve("wait", waiter := Waiter())
            origin = await network.originator()
            asking = asyncio.gather(*(origin.request("p0", "wait", 0, patience=5) for _ in "12345"))
            await until(lambda: waiter.started == 5)
            with pytest.raises(RefusedError, match="too much queued"):
                await origin.request("p0", "ask", None, patience=5)
            waiter.release.set()
            assert await asking == [0] * 5

    simulate(main())
