"""Over simulated peers: the split changes nothing, and the traffic is as foretold."""

import random
import tracemalloc

import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.centrality import exchange
from p2pmatch.jobs.core.worker import JobLimits
from p2pmatch.network.endpoint import RefusedError
from p2pmatch.sim import ORIGINATOR, Conditions, Network, run_on, simulate
from tests.centrality.graphs import (
    by_igraph,
    deal,
    grid,
    layers,
    named,
    random_edges,
    rank_locally,
    ranking,
    shard_of,
    shards_of,
    values_of,
)

ROWS = ["alone", "n1"]
SPLITS = {
    "disjoint": lambda edges, seed: shards_of(deal(edges, 2 + seed, seed)),
    "overlapping": lambda edges, seed: shards_of(deal(edges, 4, seed, copies=2)),
    "replicas": lambda edges, seed: 2 * shards_of(deal(edges, 2, seed)),
    "empty shards": lambda edges, seed: [Shard(), *shards_of(deal(edges, 2, seed)), Shard()],
    "one holds all": lambda edges, _: shards_of([edges[::2], edges, edges[::3]]),
}


def rank_over(shards, conditions=None, **options):
    return run_on(shards, lambda endpoint: ranking(endpoint, **options), conditions=conditions)


@pytest.mark.parametrize("undirected", [False, True])
@pytest.mark.parametrize("split", SPLITS)
def test_any_split_gives_igraphs_values(split, undirected):
    for seed in range(3):
        nodes = random.Random(seed).randrange(5, 90)
        edges = random_edges(seed, nodes, (1 + seed) * nodes)
        shards = [*SPLITS[split](edges, seed), shard_of([], ROWS)]
        result = rank_over(shards, undirected=undirected)
        assert values_of(result) == by_igraph(edges, ROWS, undirected)
        assert result.outcome.status == "proven"
        assert len(result.outcome.peers.answered) == len(shards)


def test_an_edge_held_one_way_here_and_the_other_way_there_is_one_undirected_edge():
    edges = grid(5)
    shards = shards_of([edges[:30], [(target, source) for source, target in edges[10:]]])
    assert values_of(rank_over(shards, undirected=True)) == by_igraph(edges, undirected=True)


def test_counts_too_large_for_whole_numbers_cross_borders():
    edges = layers(45, 3)
    result = rank_over(shards_of(deal(edges, 2)), sources=("n0", "n4"))
    assert values_of(result) == by_igraph(edges, sources=["n0", "n4"])


def test_peers_that_share_no_node_and_peers_with_no_edges():
    edges = named([(1, 2), (2, 3), (7, 8), (8, 9), (9, 10)])
    assert values_of(rank_over(shards_of([edges[:2], edges[2:]]))) == by_igraph(edges)
    assert values_of(rank_over([shard_of([], ROWS), Shard()])) == {"alone": 0, "n1": 0}


def test_payloads_of_many_pages_on_a_bad_link(monkeypatch):
    monkeypatch.setattr(exchange, "_PAGE", 64)
    edges = random_edges(4, 40, 120)
    bad = Conditions(latency=0.1, jitter=0.1, loss=0.05, duplicate=0.1, reorder=0.2)
    assert values_of(rank_over(shards_of(deal(edges, 3)), bad)) == by_igraph(edges)


@pytest.mark.parametrize(
    "options", [{"samples": 20, "seed": 5}, {"sources": ("n1", "n2", "n9"), "reverse": True}]
)
def test_the_same_sources_are_used_in_any_split(options):
    edges = random_edges(5, 70, 250)
    alone = values_of(rank_locally(shard_of(edges), **options))
    assert values_of(rank_over(shards_of(deal(edges, 3)), **options)) == pytest.approx(alone)


def test_a_source_that_no_peer_has_is_an_error():
    with pytest.raises(InputError, match="'nobody'"):
        rank_over(shards_of(deal(grid(3), 2)), sources=("n0", "nobody"))


def watch(shards, limits=None, **options):
    """The result, the reports of progress, and the bytes that crossed each link meanwhile."""

    async def main():
        async with Network() as network:
            for number, shard in enumerate(shards):
                network.add(f"p{number}", shard, limits=limits)
            await network.settle()
            endpoint, heard = await network.originator(), []
            before = network.bytes.copy()
            result = await ranking(endpoint, on_progress=heard.append, k=10, **options)
            return result, heard, network.bytes - before

    return simulate(main())


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        (random_edges(6, 600, 3000), {}),
        (random_edges(7, 500, 750), {}),
        (grid(14), {"undirected": True}),
    ],
    ids=["well connected", "partly connected", "deep"],
)
def test_the_forecast_comes_first_and_agrees_with_the_links(edges, options):
    result, heard, links = watch(shards_of(deal(edges, 3)), **options)
    sent = result.outcome.stats.bytes
    assert sent == pytest.approx(links.total(), rel=0.03)
    assert heard[0].sources_used <= 32 and heard[0].bytes < sent / 2
    assert heard[0].exact_bytes == pytest.approx(sent, rel=0.25)
    assert sum(count for ends, count in links.items() if ORIGINATOR in ends) < sent / 20


def test_a_split_along_communities_sends_a_fraction():
    left = random_edges(8, 200, 900)
    right = [(f"r{source}", f"r{target}") for source, target in left]
    hands = [[*left, ("n1", "rn2")], [*right, ("rn5", "n7")]]
    tidy, scattered = (watch(shards_of(h))[0] for h in (hands, deal(hands[0] + hands[1], 2)))
    assert values_of(tidy) == pytest.approx(values_of(scattered))
    assert tidy.outcome.stats.bytes < scattered.outcome.stats.bytes / 5


@pytest.mark.parametrize("peers", [1, 2])
def test_memory_stays_within_the_limit(peers):
    shards, limit = shards_of(deal(random_edges(9, 3000, 15000), peers)), 3_000_000

    def peak(memory):
        tracemalloc.start()
        try:
            result = watch(shards, JobLimits(memory=memory), samples=100)[0]
            return tracemalloc.get_traced_memory()[1] / peers, values_of(result)
        finally:
            tracemalloc.stop()

    (free, expected), (limited, found) = peak(1 << 30), peak(limit)
    assert limited < limit < free
    assert found == pytest.approx(expected)


def test_a_graph_too_large_for_a_peer_is_refused():
    with pytest.raises(RefusedError, match=r"p\d needs .* MB .* --max-query-memory"):
        watch(shards_of(deal(random_edges(9, 3000, 15000), 2)), JobLimits(memory=200_000))


def test_a_graph_too_deep_for_a_peer_is_refused():
    chain, limits = [shard_of(named((i, i + 1) for i in range(1500)))], JobLimits(memory=600_000)
    assert watch(chain, limits, sources=("n1400",))[0].outcome.status == "proven"
    with pytest.raises(RefusedError, match="--max-query-memory"):
        watch(chain, limits, sources=("n0",))
