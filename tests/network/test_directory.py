"""The gossip directory, in virtual time."""

import asyncio
from random import Random

import pytest

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.host import summarise
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network import bodies, session
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.query.document import parse_query
from p2pmatch.sim import Conditions, Network, simulate
from tests.network.rigs import echoing_network, now, small_shard, states, until

EMPLOYED = {
    "nodes": {"a": {"label": "Person"}, "b": {"label": "Company"}},
    "links": [{"source": "a", "target": "b"}],
}


def all_see(network, expected):
    views = [states(network.peers[device].node) for device in network.running]
    return all(view.get(name) == state for view in views for name, state in expected.items())


def all_alive(network):
    return network.settled() and all_see(network, dict.fromkeys(network.running, "alive"))


def deaths(network):
    return [event for event in network.events if event["event"] == "peer is dead"]


async def idle_rate(network, seconds):
    network.bytes.clear()
    await asyncio.sleep(seconds)
    return sum(network.bytes.values()) / seconds / len(network.peers)


def test_two_hundred_peers_converge_stay_quiet_and_answer_a_query():
    async def main():
        async with Network(0, Conditions(0.05)) as network:
            await network.start([small_shard(number) for number in range(200)])
            assert now() < 30
            assert len(network.peers["p7"].node.members()) == 200
            assert all_alive(network)
            assert await idle_rate(network, 20) < 500
            origin, counting = await network.originator(), MatchOptions(count=True, max_cost=0)
            result = await find_matches(origin, parse_query(EMPLOYED), counting, Control())
            assert (result.outcome.status, result.count) == ("proven", 200)

    simulate(main())


def test_eight_peers_start_cheaply_and_idle_at_a_trickle():
    async def main():
        async with echoing_network(8) as network:
            await asyncio.sleep(5)
            assert sum(network.bytes.values()) < 80_000
            assert await idle_rate(network, 60) < 110
            network.add("late", join=["p5"])
            assert await until(lambda: all_alive(network)) < 0.5

    simulate(main())


def test_an_hour_at_ten_percent_loss_declares_nobody_dead():
    async def main():
        async with echoing_network(8, 0, Conditions(0.05, loss=0.1)) as network:
            assert await idle_rate(network, 3600) < 200
            assert not deaths(network)

    simulate(main())


@pytest.mark.parametrize("seed", range(4))
def test_peers_start_in_any_order(seed):
    async def main():
        async with Network(seed) as network:
            for number in Random(seed).sample(range(6), 6):
                network.add(f"p{number}", join=[f"p{number - 1}"] if number else [])
                await asyncio.sleep(20)
            assert all_alive(network)
            assert len(network.peers["p0"].node.members()) == 6

    simulate(main())


@pytest.mark.parametrize("fault", ["crash", "freeze", "cut"])
def test_a_death_is_noticed_and_a_return_too(fault):
    async def main():
        async with echoing_network(8) as network:
            getattr(network, fault)("p3")
            others = [peer.node for name, peer in network.peers.items() if name != "p3"]
            assert await until(lambda: {states(node)["p3"] for node in others} == {"suspect"}) < 8
            assert await until(lambda: {states(node)["p3"] for node in others} == {"dead"}) < 11
            await asyncio.sleep(60)
            network.heal()
            network.restart("p3") if fault == "crash" else network.thaw("p3")
            assert await until(lambda: all_alive(network)) < 8
            assert {event["peer"] for event in deaths(network) if event["device"] != "p3"} == {"p3"}

    simulate(main())


def test_a_last_survivor_notices_every_death():
    async def main():
        async with echoing_network(8) as network:
            dead = dict.fromkeys(list(network.peers)[1:], "dead")
            for name in dead:
                network.crash(name)
            assert await until(lambda: all_see(network, dead)) < 30
            assert await idle_rate(network, 60) < 10

    simulate(main())


@pytest.mark.parametrize("one_way", [False, True])
def test_a_long_partition_heals_without_a_false_death(one_way, monkeypatch):
    monkeypatch.setattr(session, "_FORGET_IDLE", 100.0)

    async def main():
        async with echoing_network(4) as network:
            left, right = ["p0", "p1", "p2"], ["p3"]
            network.partition(left, right, one_way)
            await asyncio.sleep(60)
            assert states(network.peers["p1"].node)["p3"] == "dead"
            assert states(network.peers["p3"].node)["p1"] == "dead"
            # Without the seed, only trying the dead can heal it.
            await network.leave("p0")
            await asyncio.sleep(400)
            network.events.clear()
            network.heal()
            assert await until(lambda: all_alive(network)) < 15
            assert all_see(network, {"p0": "left"})
            assert not deaths(network)

    simulate(main())


@pytest.mark.parametrize("name", ["p0", "p2"])
@pytest.mark.parametrize("address", [None, "elsewhere:2"])
@pytest.mark.parametrize("absence", ["none", "crash", "leave"])
def test_a_restart_replaces_the_earlier_self(name, address, absence):
    async def main():
        async with echoing_network(4) as network:
            for number in range(5):
                network.peers[name].node.publish({"version": number})
            await network.settle()
            if absence != "none":
                await network.leave(name) if absence == "leave" else network.crash(name)
                await asyncio.sleep(100)
            fresh = network.restart(name, small_shard(99), address=address)
            assert await until(lambda: all_alive(network)) < 6
            (member,) = [m for m in network.peers["p1"].node.members() if m.name == name]
            assert member.address == fresh.node.address
            assert member.summary["digest"] == fresh.shard.digest

    simulate(main())


@pytest.mark.parametrize("through", ["p0", "p1", "partition"])
@pytest.mark.parametrize("seed", range(3))
def test_the_younger_of_two_namesakes_is_told_and_stops(through, seed):
    async def main():
        async with echoing_network(3, seed, Conditions(0.02)) as network:
            await asyncio.sleep(5)
            if through == "partition":
                network.partition(["twin", "friend"], ["p0", "p1", "p2"])
                network.add("friend", join=["twin", "p0"])
            twin = network.add("twin", name="p1", join=[] if through == "partition" else [through])
            await asyncio.sleep(30)
            network.heal()
            error = await asyncio.wait_for(twin.node.failure, 60)
            assert "a live peer at p1:1 is already called 'p1'" in str(error)
            await until(lambda: all_alive(network))
            assert network.peers["p0"].node.directory.address_of("p1") == "p1:1"
            assert "p1" in network.running

    simulate(main())


def test_a_forgotten_peer_stays_forgotten_until_it_returns():
    async def main():
        async with echoing_network(4) as network:
            origin = await network.originator()
            with pytest.raises(RefusedError, match="p3 is alive"):
                await origin.request("p0", "forget", "p3", patience=5)
            network.crash("p3")
            network.freeze("p2")
            await origin.request("p0", "forget", "p3", patience=5)
            await asyncio.sleep(60)
            network.thaw("p2")
            await asyncio.sleep(60)
            assert all_see(network, {"p3": None, "p2": "alive"})
            network.restart("p3")
            await until(lambda: all_alive(network))

    simulate(main())


def test_an_originator_refreshes_through_another_peer_when_its_own_is_gone():
    async def main():
        async with echoing_network(3) as network:
            origin = await network.originator(["p0"])
            await network.leave("p0")
            await origin.refresh()
            assert states(origin) == {"p0": "left", "p1": "alive", "p2": "alive"}

    simulate(main())


def test_a_summary_is_small_whatever_the_labels():
    builder = SegmentBuilder()
    labels = ["Person"] * 50 + ["x" * 500] * 40 + [f"kind {number}" for number in range(1000)]
    builder.add_rows([str(number) for number in range(len(labels))], {"label": labels})
    builder.add_edges(["0"], ["other"], {})
    summary = summarise(Shard((builder.build(),)))
    assert (summary["nodes"], summary["rows"], summary["edges"]) == (1091, 1090, 1)
    assert summary["labels"][0] == "Person"
    assert len(bodies.pack(summary)) < 120
