"""Peers that can only dial out, cuts on slow links, and addresses that change, in virtual time."""

import asyncio

import pytest

from p2pmatch.scenario.script import Scenario
from p2pmatch.sim import Conditions, Network
from tests.network.rigs import echo, small_shard, story
from tests.network.test_directory import all_alive

HIDDEN = ("cam", "door")


async def behind_nat(network, hubs=1):
    network.hidden.update(HIDDEN)
    for number, name in enumerate([*(f"hub{n}" for n in range(hubs)), *HIDDEN]):
        network.add(name, small_shard(number)).node.serve("ask", echo)
    await network.settle()


@pytest.mark.parametrize("seed", range(8))
@story
async def test_devices_behind_nat_are_reached_after_their_hub_restarts(seed):
    async with Network(seed, Conditions(0.01)) as network:
        await behind_nat(network)
        await asyncio.sleep(10)
        await network.leave("hub0") if seed % 2 else network.crash("hub0", silently=seed % 4 == 0)
        await asyncio.sleep(seed)
        # The hub hears of one device from the other, and tries to reach it before it dials in.
        network.cut("door", "hub0")
        network.restart("hub0")
        await asyncio.sleep(5)
        network.heal()
        await asyncio.sleep(30)
        network.events.clear()
        origin = await network.originator(["hub0"])
        for name in HIDDEN:
            assert await origin.request(name, "ask", name, patience=5) == name
        await asyncio.sleep(60)
        assert all_alive(network)
        assert not network.events


@pytest.mark.parametrize("hubs", [3, 40])
@story
async def test_a_device_behind_nat_is_reached_through_any_peer(hubs):
    async with Network(0, Conditions(0.01)) as network:
        await behind_nat(network, hubs)
        await asyncio.sleep(20)
        for entry in list(network.peers)[:hubs:3]:
            origin = await network.originator([entry])
            assert await origin.request("cam", "ask", 1, patience=15) == 1
        assert not [event for event in network.events if event["event"] == "peer is dead"]


@pytest.mark.parametrize("profile", ["3g", "satellite"])
def test_a_cut_is_bridged_whichever_of_several_entry_addresses_answered(profile, monkeypatch):
    # A close race leaves the losers with sessions that the originator has abandoned.
    monkeypatch.setattr("p2pmatch.network.node._NEXT_SEED", 0)
    for seed in range(6):
        scenario = Scenario(
            "cut",
            fleet={"peers": ["base", "mast", "van"]},
            data={"nodes": 300, "pattern_size": 4},
            links={"profile": profile},
        )
        scenario.add_query(name="cut", expect={"recall": 1})
        scenario.add_event(during="cut", cut=["originator", "van"])
        assert scenario.run(seed=seed).queries[0].status == "proven", seed
