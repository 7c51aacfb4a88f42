"""Gathering gives each job's own answer in fewer bytes, or yields, and peers may fail meanwhile."""

import asyncio
import lzma
from dataclasses import replace
from functools import cache

import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.graph.writer import write_folder
from p2pmatch.jobs.centrality.originator import CentralityRecipe
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.jobs.discover.originator import DiscoverRecipe, discover
from p2pmatch.jobs.gathering.originator import GatheringOriginator
from p2pmatch.sim import Conditions, Network, run_on, simulate
from tests.centrality import graphs
from tests.discover.graphs import KITE, copies, in_noise, is_pattern, over_peers, scattered
from tests.fleet import Fleet
from tests.learn.planting import LOOPS, UNAIDED, Garden, learn_on_peers
from tests.like.planting import Setting, plant, shard_of
from tests.like.running import like_here, like_on_peers

EDGES = graphs.random_edges(1, 400, 1600)
HANDS = graphs.deal(EDGES, 3)


@pytest.fixture
def bound(tmp_path):
    def of(shards):
        for number, shard in enumerate(shards):
            write_folder(shard.merged, tmp_path / str(number))
        files = tmp_path.glob("*/*.csv")
        return 1.5 * sum(len(lzma.compress(file.read_bytes())) for file in files) + 20_000

    return of


def ranked(shards, **options):
    return run_on(shards, lambda e: graphs.ranking(e, **{"gather": True} | options))


def on_network(shards, work, limits=(None,) * 9, conditions=None):
    async def main():
        async with Network(0, conditions) as network:
            for number, shard in enumerate(shards):
                network.add(f"p{number}", shard, limits=limits[number])
            await network.settle()
            return await work(network, await network.originator())

    return simulate(main())


def test_centrality_is_igraphs_within_the_bound_and_the_flag_forbids_gathering(bound):
    shards = [*graphs.shards_of(graphs.deal(EDGES, 3, copies=2)), graphs.shard_of([], ["alone"])]
    result, forbidden = ranked(shards), ranked(shards, gather=False)
    assert result.status == "proven"
    assert graphs.values_of(result) == graphs.by_igraph(EDGES, ["alone"])
    assert result.gathered.bytes < result.stats.bytes < bound(shards) < forbidden.stats.bytes
    assert (result.gathered.edges, result.gathered.edge_columns) == (len(set(EDGES)), ())
    assert forbidden.to_json()["gathered"] is None


@pytest.mark.parametrize("asked", [{"samples": 60, "seed": 5}, {"sources": ("n1", "n7") * 40}])
def test_samples_and_sources_are_those_of_one_process(asked):
    result = ranked(graphs.shards_of(HANDS), **asked)
    alone = graphs.rank_locally(graphs.shard_of(EDGES), **asked)
    assert result.gathered
    assert graphs.values_of(result) == pytest.approx(graphs.values_of(alone))


def test_an_error_names_the_users_id():
    with pytest.raises(InputError, match="no node has the id 'nobody';"):
        ranked(graphs.shards_of(HANDS), sources=("nobody", *(f"n{n}" for n in range(1, 40))))


def test_keys_that_are_too_short_merge_no_nodes(monkeypatch):
    monkeypatch.setattr(GatheringOriginator, "_bits", 11)
    assert graphs.values_of(ranked(graphs.shards_of(HANDS))) == graphs.by_igraph(EDGES)


def test_a_wrong_forecast_is_rescued(monkeypatch):
    monkeypatch.setattr(CentralityRecipe, "forecast", lambda *_: 0)
    result, whole = (ranked(graphs.shards_of(HANDS), gather=each) for each in (True, False))
    assert result.gathered.forecast > 0
    assert result.stats.bytes < whole.stats.bytes / 4
    assert graphs.values_of(result) == graphs.by_igraph(EDGES)


def test_the_peer_with_the_memory_gathers_and_without_one_the_job_is_distributed():
    def work(_, endpoint):
        return graphs.ranking(endpoint, gather=True, samples=40)

    small, shards = JobLimits(memory=500_000), graphs.shards_of(HANDS)
    one, none = (on_network(shards, work, [small, each, small]) for each in (None, small))
    assert (one.gathered.peer, one.too_large) == ("p1", False)
    assert (none.gathered, none.too_large) == (None, True)
    assert graphs.values_of(none) == pytest.approx(graphs.values_of(one))


@pytest.mark.parametrize("victim", range(3))
@pytest.mark.parametrize("moment", [0.5, 0.9, 1.1, 1.5])
@pytest.mark.parametrize("fate", ["crash", "restart"])
def test_a_peer_may_fail_at_any_step(victim, moment, fate):
    async def work(network, endpoint):
        asyncio.get_running_loop().call_later(moment, getattr(network, fate), f"p{victim}")
        return await graphs.ranking(endpoint, gather=True, k=5)

    result = on_network(graphs.shards_of(HANDS), work, conditions=Conditions(latency=0.1))
    assert result.peers.missing in ([(), (f"p{victim}",)] if fate == "crash" else [()])
    assert result.status == ("peers-missing" if result.peers.missing else "proven")
    assert graphs.values_of(result) == pytest.approx(leaders(result.peers.answered))


@cache
def leaders(peers):
    edges = [edge for peer in peers for edge in HANDS[int(peer[1:])]]
    return dict(sorted(graphs.by_igraph(edges).expected.items(), key=lambda pair: -pair[1])[:5])


@pytest.mark.parametrize("timeout", [0.3, 0.5, 0.7, 1.0])
def test_a_timeout_ends_it_with_no_alias(timeout):
    def work(_, endpoint):
        return graphs.ranking(endpoint, Control(timeout, patience=5), gather=True)

    result = on_network(graphs.shards_of(HANDS), work, conditions=Conditions(latency=0.1))
    assert result.status == "stopped"
    assert all(node.id.startswith("n") for node in result.nodes)


def test_discover_finds_the_pattern_and_later_pulls_and_mines_only_a_new_batch(bound):
    shards = [part.shard() for part in scattered(in_noise(copies(KITE, 60), 1, 300, 900), 3, 1)]

    async def work(network, endpoint):
        results = [await discover(endpoint, DiscoveryOptions(), Control())]
        grown = Shard((*shards[1].segments, copies(KITE, 5, "new").segment()))
        for shard in (shards[1], grown, shards[1]):
            network.peers["p1"].shard = shard
            results.append(await discover(endpoint, DiscoveryOptions(), Control()))
        return results

    first, again, added, removed = results = on_network(shards, work)
    assert all(is_pattern(result.patterns[0], KITE) for result in results)
    assert [result.patterns[0].instances for result in results] == [60, 60, 65, 60]
    assert [(result.pieces_mined, result.pieces) for result in results[:3]] == [
        (1, 1),
        (0, 1),
        (1, 2),
    ]
    assert [result.gathered.reused for result in results] == [False, True, True, False]
    assert again.gathered.bytes == 0 <= added.gathered.bytes < first.gathered.bytes / 5
    assert max(first.stats.bytes, removed.stats.bytes) < bound(shards)


def test_a_split_by_region_is_not_gathered():
    sites = [in_noise(copies(KITE, 40, f"k{s}"), s, 900, 4000, f"n{s}.") for s in range(3)]
    result = over_peers(sites, gather=True)
    assert (result.gathered, result.too_large) == (None, False)
    assert result.patterns[0].instances == 120


def test_learn_recovers_a_pattern_and_names_its_anomalies(bound):
    garden = Garden(1200, 1, density=3)
    garden.plant(garden.design(LOOPS), 40)
    shards = garden.shards(3, "by-sensor")
    result = learn_on_peers(shards, replace(UNAIDED, gather=True))
    assert result.gathered
    assert result.stats.bytes < bound(shards)
    found = garden.planted[0].among(result.patterns)
    assert found.instances == 40
    assert set(found.anomalies[0].nodes.values()) <= set(garden.whole().merged.ids.tolist())


@pytest.mark.parametrize("ids", [1, 6])
def test_like_lists_what_one_process_does(ids, bound):
    planted = plant(Setting(accounts=500, background=2500, decoys=6), 1)
    # Payments that differ only in a column that `like` does not read are still two.
    rows = [(*row, "web") for row in planted.rows] + [(*row, "app") for row in planted.rows[:99]]
    whole = shard_of(rows, ("amount", "time", "channel"))
    shards = [*split(whole.merged, 3), shard_of(rows[:500], ("amount", "time", "channel"))]
    options = replace(planted.options, ids=planted.options.ids[:ids])
    result, alone = like_on_peers(shards, options, gather=True), like_here(whole, options)
    assert result.gathered.edge_columns == ("amount", "time")
    assert result.stats.bytes < bound(shards)
    assert len(result.matches) == 10
    assert result.to_json()["example"] == alone.to_json()["example"]
    assert [(m.nodes, m.cost, m.phases) for m in result.matches] == [
        (m.nodes, m.cost, m.phases) for m in alone.matches
    ]


def test_the_command_says_what_moved(tmp_path):
    parts = scattered(in_noise(copies(KITE, 60), 1, 300, 900), 2, 1)
    with Fleet(tmp_path) as fleet:
        fleet.start([part.write(tmp_path / str(n)) for n, part in enumerate(parts)])
        done = fleet.run("discover")
        assert done.returncode == 0, done.stderr
        assert "with hashed ids: 600 nodes (label) and 1,200 edges (label)." in done.stdout
        assert fleet.json("centrality", "--samples", 9, "--no-gather")["gathered"] is None


def test_an_id_that_only_a_missing_peer_could_know_is_no_error():
    async def work(network, endpoint):
        network.crash("p3")
        sources = ("far", *(f"n{n}" for n in range(1, 40)))
        return await graphs.ranking(endpoint, gather=True, sources=sources)

    result = on_network([*graphs.shards_of(HANDS), graphs.shard_of([("far", "away")])], work)
    assert result.gathered
    assert (result.status, result.sources_unknown) == ("peers-missing", ("far",))


def test_peers_stop_pulling_borders_once_their_share_of_the_budget_is_spent(monkeypatch):
    monkeypatch.setattr(DiscoverRecipe, "forecast", lambda *_: 0)
    parts = scattered(in_noise(copies(KITE, 200), 1, 1000, 3000), 3, 1)
    result = over_peers(parts, gather=True)
    assert result.patterns[0].instances == 200
    assert result.gathered.bytes < result.stats.bytes < 60_000  # It is 190 kB to the end.
