"""Sites that are mostly apart, at a size where nothing has to be forced."""

import asyncio

import numpy as np
import pytest

from p2pmatch.debug.tracing import fetch_trace, recent_queries
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.borders.store import BorderStore, store_of
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match import mirroring
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.query.loading import load_query
from p2pmatch.query.text import parse_text
from p2pmatch.sim import Conditions, Network, simulate
from tests.match.cases import build
from tests.match.running import TOP_TEN, match_here
from tools.acceptance import regional

SITES, TRIP = 4, 0.04
CHAIN = parse_text("(a)-[:E0!]->(b)-[:E1!]->(c)")


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regional")
    regional.write(folder, 6000, SITES, 0.02, 5)
    shards = [read_graph([folder / f"shard-{n}"]) for n in range(SITES)]
    return shards, load_query(str(folder / "tree6.json"))


def whole(shards):
    return Shard(tuple(segment for shard in shards for segment in shard.segments))


def costs(result):
    return pytest.approx([match.cost for match in result.matches])


def indexes(network):
    return [store_of(peer.host).index for peer in network.peers.values()]


def play(shards, script):
    """Run a script once the peers have learned their borders unbidden."""

    async def main():
        async with Network(1, Conditions(latency=TRIP / 2)) as network:
            await network.start(shards)
            await asyncio.sleep(10)
            assert len({index.id for index in indexes(network)} - {0}) == 1
            return await script(network)

    return simulate(main())


async def ask(network, query, options=TOP_TEN, control=None, on_result=None):
    endpoint = await network.originator()
    return await find_matches(endpoint, query, options, control or Control(), None, on_result)


async def last_trace(network):
    endpoint = await network.originator()
    job = next(each.job for each in await recent_queries(endpoint) if each.kind == "match")
    return await fetch_trace(endpoint, job)


def test_the_index_has_every_shared_node_and_few_others(sites):
    async def script(network):
        return indexes(network)

    shards, _ = sites
    for number, index in enumerate(play(shards, script)):
        own = set(shards[number].merged.keys.tolist())
        truth = {
            (key, other)
            for other, shard in enumerate(shards)
            for key in own.intersection(shard.merged.keys.tolist())
            if other != number
        }
        listed = set(zip(index.sharers.keys.tolist(), index.sharers.shards.tolist(), strict=True))
        assert truth <= listed
        assert len(listed - truth) < len(own) / 100


def test_every_peer_searches_and_few_round_trips_prove_the_list(sites):
    async def script(network):
        return await ask(network, query), await last_trace(network)

    shards, query = sites
    result, trace = play(shards, script)
    assert result.status == "proven"
    assert [m.cost for m in result.matches] == costs(match_here(whole(shards), query))
    assert len({each.answerer for each in trace.exchanges if each.what == "start"}) == SITES
    assert all(lane.work > 0 for lane in trace.lanes)
    assert result.stats.seconds <= 12 * TRIP


def test_sites_that_share_nothing_ask_each_other_nothing():
    def site(name):
        edges = [{"source": f"{name}{n}", "target": f"{name}{n + 1}"} for n in range(400)]
        return Shard((build([], [e | {"label": f"E{n % 2}"} for n, e in enumerate(edges)]),))

    async def script(network):
        shared = sum(index.shared for index in indexes(network))
        result = await ask(network, CHAIN, MatchOptions(count=True))
        return shared, result, await last_trace(network)

    by_chance, result, trace = play([site(name) for name in "abc"], script)
    assert (result.status, result.count) == ("proven", 600)
    assert sum(each.what == "ask" for each in trace.exchanges) <= by_chance < 6


@pytest.mark.parametrize("distinct", ["sets", "mappings"])
def test_a_count(sites, distinct):
    options = MatchOptions(count=True, distinct=distinct)
    result = play(sites[0], lambda network: ask(network, CHAIN, options))
    assert result.count == match_here(whole(sites[0]), CHAIN, options).count > 5000


def test_a_batch_extends_the_index_for_far_less_than_making_it_took(sites):
    shards, _ = sites
    far = shards[2].merged.ids[0]
    batch = build([], [{"source": f"new{n}", "target": far, "label": "E0"} for n in range(80)])

    async def script(network):
        network.peers["p1"].shard = grown = Shard((*shards[1].segments, batch))
        await asyncio.sleep(30)
        assert not len(indexes(network)[1].uncovered(grown))
        assert 1 in indexes(network)[2].sharers.about(shards[2].merged.keys[:1]).shards
        return [
            event["bytes"] for event in network.events if event["event"] == "learned the borders"
        ]

    made, extended = play(shards, script)
    assert extended < made / 2


def test_the_index_outlasts_a_restart_and_a_damaged_file_is_passed_over(sites, tmp_path):
    async def script(network):
        return indexes(network)[0]

    index, path = play(sites[0], script), tmp_path / "borders"
    first, second, third = BorderStore(), BorderStore(), BorderStore()
    first.keep_in(path)
    first.replace(index)
    second.keep_in(path)
    assert (second.index.id, second.index.shards) == (index.id, index.shards)
    assert np.array_equal(second.index.sharers.shards, index.sharers.shards)
    assert not len(second.index.uncovered(sites[0][0]))
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    third.keep_in(path)
    assert third.index.id == 0


def test_after_a_random_split_no_index_is_made(sites):
    segment = whole(sites[0]).merged
    edges = [
        {"source": segment.ids[a], "target": segment.ids[b]}
        for a, b in zip(segment.source.tolist(), segment.target.tolist(), strict=True)
    ]

    async def main():
        async with Network(1) as network:
            await network.start([Shard((build([], edges[n::3]),)) for n in range(3)])
            await asyncio.sleep(60)
            return indexes(network), network.peers["p0"].host.admitted["borders"]

    made, tries = simulate(main())
    assert not any(index.id for index in made)
    assert tries <= 2


@pytest.mark.parametrize("victim", ["p0", "p2"])
@pytest.mark.parametrize("trips", [0.7, 2.2, 3.7])
def test_a_peer_dies_meanwhile_even_the_one_that_originates(sites, victim, trips):
    async def script(network):
        endpoint = await network.originator(["p0"])
        asking = asyncio.create_task(find_matches(endpoint, query, TOP_TEN, Control(patience=3)))
        await asyncio.sleep(trips * TRIP)
        network.crash(victim)
        return await asking

    shards, query = sites
    result = play(shards, script)
    assert (result.status, result.peers.missing) == ("peers-missing", (victim,))
    rest = whole(shard for n, shard in enumerate(shards) if f"p{n}" != victim)
    assert [m.cost for m in result.matches] == costs(match_here(rest, query))


@pytest.mark.parametrize("trips", range(3, 24, 3))
def test_mirrors_that_rest_on_a_lost_peers_matches_are_given_up(sites, trips, monkeypatch):
    monkeypatch.setattr(mirroring, "_PATIENT_SHARE", 0.01)
    monkeypatch.setattr(mirroring, "_NEVER_UNDER", 300)

    async def script(network):
        asking = asyncio.create_task(ask(network, query, control=Control(patience=3)))
        await asyncio.sleep((5 + trips) * TRIP)
        network.crash("p3")
        return await asking

    shards, query = sites
    result = play(shards, script)
    covered = whole(shard for n, shard in enumerate(shards) if f"p{n}" in result.peers.answered)
    assert result.status != "stopped"
    assert [m.cost for m in result.matches] == costs(match_here(covered, query))


def test_a_stop_reaches_the_peer_that_originates(sites):
    async def script(network):
        result = await ask(
            network, query, MatchOptions(k=1000), Control(timeout=3.2 * TRIP, patience=5)
        )
        await asyncio.sleep(5)
        return result, [len(peer.host.workers) for peer in network.peers.values()]

    shards, query = sites
    result, open_jobs = play(shards, script)
    assert (result.status, open_jobs) == ("stopped", [0] * SITES)


def test_a_slow_peer_does_not_hold_up_the_matches_that_do_not_need_it(sites):
    def first_full_list(shards, slow):
        async def script(network):
            if slow:
                network.shape(slow, latency=20 * TRIP / 2)
            clock, shown = asyncio.get_running_loop().time, []
            endpoint = await network.originator(["p0"])
            began = clock()
            note = lambda result: shown.append((clock() - began, result))  # noqa: E731
            note(await find_matches(endpoint, query, MatchOptions(k=3), Control(), None, note))
            good = (
                time
                for time, result in shown
                if len(result.matches) == 3 and result.matches[-1].cost <= wanted
            )
            return next(good)

        return play(shards, script)

    shards, query = sites
    wanted = match_here(whole(shards[:3]), query, MatchOptions(k=3)).matches[-1].cost + 1e-9
    assert first_full_list(shards, "p3") <= first_full_list(shards[:3], None) + 5 * TRIP
