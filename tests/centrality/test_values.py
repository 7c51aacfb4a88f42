"""In one process: the values are igraph's."""

import random

import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.centrality.algorithm import sweep
from p2pmatch.jobs.centrality.model import CentralityOptions
from p2pmatch.jobs.core.job import Control
from tests.centrality.graphs import (
    by_igraph,
    grid,
    layers,
    named,
    random_edges,
    rank_locally,
    shard_of,
    values_of,
)
from tests.shared import public_data


@pytest.mark.parametrize("cell_cost", [1, sweep._CELL_COST, 10**9], ids=["cells", "both", "whole"])
@pytest.mark.parametrize("undirected", [False, True])
def test_random_graphs_by_either_kind_of_product(monkeypatch, undirected, cell_cost):
    monkeypatch.setattr(sweep, "_CELL_COST", cell_cost)
    for seed in range(12):
        rng = random.Random(seed)
        nodes = rng.randrange(2, 150)
        edges, rows = random_edges(seed, nodes, rng.randrange(1, 4 * nodes)), ["alone", "n0"]
        result = rank_locally(shard_of(edges, rows), undirected=undirected)
        assert values_of(result) == by_igraph(edges, rows, undirected)
        assert result.outcome.status == "proven"
        assert all(node.low == node.betweenness == node.high for node in result.nodes)


@pytest.mark.parametrize(
    "edges",
    [named((i, i + 1) for i in range(400)), grid(26), layers(70, 3), named([(1, 1)])],
    ids=["path", "grid", "more paths than 2^64", "one loop"],
)
def test_awkward_shapes(edges):
    assert values_of(rank_locally(shard_of(edges))) == by_igraph(edges)


def test_an_edge_in_two_segments_counts_once():
    edges = random_edges(1, 30, 90)
    shard = Shard(shard_of(edges[:60]).segments + shard_of(edges[30:]).segments)
    assert values_of(rank_locally(shard)) == by_igraph(edges)


def test_an_empty_graph_has_an_empty_proven_ranking():
    result = rank_locally(Shard())
    assert (result.nodes, result.outcome.status) == ((), "proven")


@pytest.mark.parametrize("undirected", [False, True])
@pytest.mark.parametrize(("reverse", "role"), [(False, "sources"), (True, "targets")])
def test_paths_from_or_to_given_nodes(undirected, reverse, role):
    edges, given = random_edges(2, 60, 200), ["n3", "n17", "n40", "alone"]
    shard = shard_of(edges, ["alone"])
    result = rank_locally(shard, sources=(*given, "n3"), undirected=undirected, reverse=reverse)
    assert values_of(result) == by_igraph(edges, ["alone"], undirected, **{role: given})
    assert result.outcome.status == "proven"


def test_unknown_sources_are_named():
    with pytest.raises(InputError, match="no node has the id 'N1', '7'"):
        rank_locally(shard_of(named([(1, 2)])), sources=("n1", "N1", "7"))


def test_more_paths_than_a_float_holds_are_refused():
    with pytest.raises(InputError, match="too many to count"):
        rank_locally(shard_of(layers(520, 4)), sources=("n0",))


@pytest.mark.parametrize(
    "bad",
    [{"k": 0}, {"samples": -1}, {"samples": 1.5}, {"seed": -1}, {"sources": ()}, {"sources": "ab"}],
)
def test_bad_options_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        CentralityOptions(**bad)


def test_a_short_list_is_the_start_of_a_long_one():
    shard = shard_of(grid(6))
    assert rank_locally(shard, k=5).nodes == rank_locally(shard).nodes[:5]


def test_stopping_leaves_the_sample_taken_so_far(monkeypatch):
    monkeypatch.setattr("p2pmatch.jobs.centrality.worker.usable_cores", lambda: 2)
    shard, control, heard = shard_of(random_edges(3, 1500, 6000)), Control(), []

    def stop(progress):
        heard.append(progress)
        control.stop.set()

    result = rank_locally(shard, control, stop, k=10)
    assert result.outcome.status == "stopped"
    assert 0 < result.sources_used < result.sources_total == heard[0].sources_planned
    assert result.nodes == heard[-1].leaders
    assert result.nodes == rank_locally(shard, k=10, samples=result.sources_used).nodes


@pytest.mark.parametrize(
    ("path", "undirected", "published"),
    [
        ("flights", False, {"1382": 654230.33, "3484": 630259.68, "2188": 599730.91}),
        ("bitcoin-otc", False, {"35": 4912540.07, "2642": 2150220.11, "1810": 1712299.36}),
        ("formats/karate.gml", True, {"1": 231.07, "34": 160.55, "33": 76.69}),
    ],
)
def test_public_data(path, undirected, published):
    result = rank_locally(read_graph([public_data(path)]), k=3, undirected=undirected)
    assert values_of(result) == pytest.approx(published, abs=0.006)
