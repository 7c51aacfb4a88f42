"""Whose data a proof covers, on simulated peers with real state folders."""

import asyncio
from contextlib import asynccontextmanager
from unittest.mock import Mock

import pytest

from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match import find
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.jobs.watch.originator import WatchOptions, watch_matches
from p2pmatch.network import wire
from p2pmatch.network.directory import Health, Record
from p2pmatch.network.holdings import Holdings, OwnHoldings
from p2pmatch.query.text import parse_text
from p2pmatch.scenario.script import Scenario
from p2pmatch.sim import ORIGINATOR, Conditions, Network
from tests.live.data import LINK, linking
from tests.match.cases import build
from tests.network.rigs import story
from tests.scenario.devices import devices_on

UNLAWFUL = "(p)-[:link!]->(r), NOT (p)-[:allowed]->(r)"
PAIRS = ["ab", "cd", "ef", "gh", "ij"]
ALLOWED = len(PAIRS)
SEGMENTS = [*map(linking, PAIRS), build([], [{"source": "a", "target": "b", "label": "allowed"}])]


@asynccontextmanager
async def fleet(**peers):
    """The first is the others' seed. They have state folders unless they say otherwise."""
    async with Network(0, Conditions(0.01)) as network:
        with devices_on(network, SEGMENTS) as devices:
            for name, traits in peers.items():
                devices.install(name, **{"stateful": True, "join": [*devices.all][:1], **traits})
            await network.settle()
            await asyncio.sleep(3)
            yield devices


async def ask(devices, entry="hub", text=LINK, **control):
    """The matches, and why each peer is missing."""
    node = await devices.network.originator([entry]) if isinstance(entry, str) else entry
    result = await find.find_matches(node, parse_text(text), MatchOptions(), Control(**control))
    reasons = {absence.name: absence.reason for absence in result.outcome.absences}
    assert result.status == ("peers-missing" if reasons else "proven")
    assert list(result.peers.missing) == list(reasons)
    return sorted("".join(match.nodes.values()) for match in result.matches), reasons


async def watch(devices, text, **options):
    node, printed, notices = await devices.network.originator(["hub"], "watcher"), [], []

    async def follow():
        watching = watch_matches(node, parse_text(text), WatchOptions(0, **options), notices.append)
        async for sighting in watching:
            printed.append("".join(sighting.match.nodes.values()))

    node.tasks.start(follow())
    await asyncio.sleep(10)
    return printed, notices


@pytest.mark.parametrize("delegated", [False, True])
@pytest.mark.parametrize("stateful", [False, True])
@story
async def test_a_peer_that_stops_is_missing_until_forgotten(stateful, delegated, monkeypatch):
    monkeypatch.setattr(find, "should_delegate", lambda *_: delegated)
    async with fleet(hub={"base": 0}, rules={"base": ALLOWED, "stateful": stateful}) as devices:
        assert await ask(devices, text=UNLAWFUL) == ([], {})
        await devices.stop("rules")
        assert await ask(devices, text=UNLAWFUL) == (["ab"], {"rules": "left"})
        await devices.forget("rules", "hub")
        assert await ask(devices, text=UNLAWFUL) == (["ab"], {})
        assert (await ask(devices, expect=("rules",)))[1] == {"rules": "unknown"}


@story
async def test_only_a_transient_peer_or_one_with_nothing_may_go_unmissed():
    peers = {"bare": {"stateful": False}, "blank": {}, "laptop": {"base": 1, "transient": True}}
    async with fleet(hub={"base": 0}, **peers) as devices:
        assert await ask(devices) == (["ab", "cd"], {})
        devices.kill("laptop")
        await devices.stop("bare")
        assert await ask(devices) == (["ab"], {})
        await asyncio.sleep(30)
        assert (await ask(devices, expect=("laptop", "hub")))[1] == {"laptop": "dead"}
        await devices.stop("blank")
        await asyncio.sleep(3)
        devices.start("hub")
        assert await ask(devices) == (["ab"], {"blank": "left"})


@story
async def test_a_peer_that_takes_batches_has_no_stand_in():
    async with fleet(hub={}, sensor={}) as devices:
        devices.network.cut("sensor")
        for table in range(3):
            devices.give("sensor", table)
        assert await ask(devices, patience=2) == ([], {"sensor": "silent"})
        await asyncio.sleep(60)
        assert await ask(devices) == ([], {"sensor": "dead"})
        devices.network.heal()
        await asyncio.sleep(20)
        assert await ask(devices) == (["ab", "cd", "ef"], {})


@pytest.mark.parametrize("traits", [{"stateful": False}, {"read_only": True}])
@story
async def test_a_fixed_shard_has_one(traits):
    async with fleet(hub={"base": 0}, twin={"base": 0, **traits}) as devices:
        await devices.stop("twin")
        assert await ask(devices) == (["ab"], {})


@pytest.mark.parametrize("cure", ["accept", "restore"])
@pytest.mark.parametrize("hub_restarts", [False, True])
@pytest.mark.parametrize("folder", ["empty", "older", "none"])
@story
async def test_a_name_that_returns_without_its_data_is_missing(folder, hub_restarts, cure):
    async with fleet(hub={}, sensor={}) as devices:
        devices.give("sensor", 0)
        older = devices.copy("sensor")
        devices.give("sensor", 1)
        await asyncio.sleep(3)
        original = devices.copy("sensor")
        devices.swap("sensor", older if folder == "older" else None)
        devices["sensor"].stateful = folder != "none"
        if hub_restarts:
            devices.start("hub")
        devices.start("sensor")
        left = ["ab"] if folder == "older" else []
        for _ in range(2):
            await asyncio.sleep(10)
            for entry in ("hub", "sensor"):
                assert await ask(devices, entry) == (left, {"sensor": "lost-data"})
            devices.start("hub")
            devices.start("sensor")
        await asyncio.sleep(10)
        if cure == "accept":
            await devices.forget("sensor", "hub")
        else:
            devices.swap("sensor", original)
            devices["sensor"].stateful, left = True, ["ab", "cd"]
            devices.start("sensor")
        for _ in range(2):
            await asyncio.sleep(10)
            assert await ask(devices) == (left, {})
            devices.start("hub")
            devices.start("sensor")


@story
async def test_an_older_copy_cannot_hide_by_taking_more_batches_than_it_lost():
    async with fleet(hub={}, sensor={}) as devices:
        older = devices.copy("sensor")
        devices.give("sensor", 0)
        await asyncio.sleep(3)
        devices.swap("sensor", older)
        devices.network.cut("sensor", "hub")
        for _ in range(12):
            devices.start("sensor")
            devices.give("sensor", 1)
            devices.take_back("sensor", 1)
        # The hub still lists the earlier run as alive, and only the originator reaches both.
        assert await ask(devices) == ([], {"sensor": "lost-data"})
        devices.network.heal()
        await asyncio.sleep(30)
        assert await ask(devices) == ([], {"sensor": "lost-data"})


@story
async def test_a_peer_that_missed_many_runs_of_another_finds_no_loss():
    async with fleet(hub={}, sensor={}, sleeper={}) as devices:
        devices.kill("sleeper")
        for _ in range(12):
            devices.start("sensor")
            devices.give("sensor", 1)
            devices.take_back("sensor", 1)
            await asyncio.sleep(1)
        devices.start("sleeper")
        await devices.network.settle()
        assert await ask(devices, "sleeper") == ([], {})


@pytest.mark.parametrize("taken", [0, 1])
@story
async def test_a_clone_that_shuts_the_original_out_lacks_its_batches(taken):
    async with fleet(hub={}, sensor={}) as devices:
        clone = devices.copy("sensor")
        devices.network.cut("sensor")
        for table in range(taken):
            devices.give("sensor", table)
        original = devices.copy("sensor")
        devices.swap("sensor", clone)
        devices.network.heal()
        devices.start("sensor", address="clone:1")
        await asyncio.sleep(30)
        devices.install("card", stateful=True, join=["hub"], name="sensor", folder=original[0])
        assert "already called" in str(await devices.network.peers["card"].node.failure)
        await asyncio.sleep(5)
        assert await ask(devices) == ([], {"sensor": "lost-data"} if taken else {})


@story
async def test_a_namesake_that_was_started_by_mistake_is_no_loss():
    async with fleet(hub={}, sensor={"base": 0}) as devices:
        devices.install("card", stateful=True, join=["hub"], name="sensor")
        await devices.network.peers["card"].node.failure
        await asyncio.sleep(5)
        assert await ask(devices) == (["ab"], {})


@story
async def test_an_island_whose_seed_never_answered_gives_no_proof():
    async with fleet(hub={"base": 0}) as devices:
        devices.network.partition(["hub"], ["van", "trailer"])
        devices.install("van", 1, stateful=True, join=["hub", "van"])
        devices.install("trailer", 2, join=["van"])
        for _ in range(2):
            await asyncio.sleep(10)
            for entry in ("van", "trailer"):
                assert await ask(devices, entry) == (["cd", "ef"], {"hub:1": "unreached"})
            devices.start("van")
        devices.network.heal()
        await asyncio.sleep(70)
        assert await ask(devices, "trailer") == (["ab", "cd", "ef"], {})


@pytest.mark.parametrize("reachable", [False, True])
@story
async def test_a_peer_that_wakes_does_not_trust_its_directory(reachable):
    twin = {"base": 0, "stateful": False}
    async with fleet(hub=twin, van=twin) as devices:
        network = devices.network
        network.freeze("van")
        network.partition(["van"], ["hub", "late"])
        devices.install("late", 1, join=["hub"])
        await asyncio.sleep(300)
        network.heal() if reachable else network.cut(ORIGINATOR, "hub")
        network.thaw("van")
        expected = (["ab", "cd"], {}) if reachable else (["ab"], {"hub": "unreached"})
        assert await ask(devices, "van", patience=2) == expected


@story
async def test_a_peer_that_originates_learns_from_those_it_asks():
    async with fleet(hub={"base": 0}, van={"base": 1}) as devices:
        devices.install("late", 2, join=["hub"])
        hub, van = (devices.network.peers[name].node for name in ("hub", "van"))
        while "late" not in hub.directory.records:
            await asyncio.sleep(0.001)
        assert "late" not in van.directory.records
        assert await ask(devices, van) == (["ab", "cd", "ef"], {})


@story
async def test_a_peer_of_another_version_is_named_though_it_could_never_join():
    async with fleet(hub={"base": 0}) as devices:
        hello = wire.encode(wire.Envelope(1, 7, 0, "old", "old:1", 5, "hub", b""))
        devices.network.peers["hub"].node.sessions.received(Mock(), hello)
        assert await ask(devices) == (["ab"], {"old": "version"})
        devices.install("old", 1, join=["hub"])
        await asyncio.sleep(5)
        assert await ask(devices) == (["ab", "cd"], {})


@pytest.mark.parametrize("ending", ["returns", "is forgotten"])
@story
async def test_a_watch_holds_back_what_a_missing_peer_could_rule_out(ending):
    async with fleet(hub={}, rules={"base": ALLOWED}) as devices:
        printed, notices = await watch(devices, UNLAWFUL)
        await devices.stop("rules")
        devices.give("hub", 0)
        devices.give("hub", 1)
        await asyncio.sleep(60)
        assert printed == []
        assert "without rules, and holding back 2 matches" in notices[-1]
        devices.start("rules") if ending == "returns" else await devices.forget("rules", "hub")
        await asyncio.sleep(10)
        assert sorted(printed) == (["cd"] if ending == "returns" else ["ab", "cd"])


@pytest.mark.parametrize("text", [LINK, UNLAWFUL])
@story
async def test_new_only_tells_a_returning_peers_old_matches_from_its_new_ones(text):
    async with fleet(hub={}, sensor={"base": 0}) as devices:
        devices.give("sensor", 1)
        devices.network.cut("sensor")
        await asyncio.sleep(30)
        printed, _ = await watch(devices, text, new_only=True)
        devices.give("sensor", 2)
        devices.give("hub", 3)
        devices.install("late", 4, join=["hub"])
        await asyncio.sleep(30)
        assert sorted(printed) == (["gh", "ij"] if text == LINK else [])
        devices.network.heal()
        await asyncio.sleep(60)
        assert sorted(printed) == ["ef", "gh", "ij"]


def test_a_scenarios_truth_check_catches_a_proof_without_a_peer_that_left(monkeypatch):
    monkeypatch.setattr(Record, "belongs", property(lambda record: record.health < Health.LEFT))
    scenario = Scenario("reboot", fleet={"peers": 3}, data={"nodes": 300, "pattern_size": 4})
    scenario.add_event(at=0, leave="p2")
    scenario.add_query(at=10)
    (query,) = scenario.run().queries
    assert (query.status, [c.name for c in query.checks if not c.passed]) == ("proven", ["truth"])


def test_an_old_record_that_outranks_a_new_folders_does_not_pass_for_the_later_one():
    old = Record("sensor", 5, Health.ALIVE, 1, "a:1", b"", holdings=Holdings((10, 0)))
    new = Record("sensor", 1, Health.ALIVE, 2, "a:1", b"", holdings=Holdings((20, 0)))
    own = OwnHoldings()
    own.follow({20: 0})
    own.consider(old.joined(new).holdings, now=99)
    assert own.current == Holdings((20, 0), lost=((10, 0),), since=99)
