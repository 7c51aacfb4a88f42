"""The mining calls pass on every argument, check them, and work on a network."""

import asyncio
import dataclasses
import inspect
import json

import networkx as nx
import numpy as np
import pytest
from structlog.testing import capture_logs

import p2pmatch
from p2pmatch.api import mining

UNUSUAL = {
    "discover": {"k": 2, "measure": "bits", "beam": 3, "max_links": 4, "max_cost": 1, "rounds": 5}
    | {"partitions": 6, "direction": "keep", "node_attribute": "n", "edge_attribute": "e"}
    | {"fresh": True, "seed": 7},
    "learn": {"query": "(a)", "grow": True, "k": 2, "min_instances": 3, "max_nodes": 4}
    | {"anomalies": 5, "seed": 6},
    "like": {"start": 1, "until": 2, "where": ":x", "k": 3, "shortlist": 4, "time_column": "t"}
    | {"amount_column": "a"},
    "centrality": {"k": np.int64(2), "undirected": True, "starts": ("a",), "reverse": False}
    | {"samples": 3, "seed": 4},
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_each_argument_reaches_its_option_and_has_its_default(name, monkeypatch):
    async def options_of(_job, options, *_):
        return options

    monkeypatch.setattr(mining, "_run", options_of)
    call, given = getattr(p2pmatch, name), UNUSUAL[name] | {"gather": False}
    ids = [["a", "b"]] * (name == "like")
    assert given.keys() == inspect.signature(call).parameters.keys() - {"ids", "data", "reaching"}
    options, usual = call(*ids, **given), call(*ids)
    for argument in given.keys() - {"query"}:
        assert getattr(options, argument.replace("starts", "sources")) == given[argument]
    defaults = [f for f in dataclasses.fields(usual) if f.default is not dataclasses.MISSING]
    assert all(getattr(usual, each.name) == each.default for each in defaults)


def test_bad_arguments_are_named():
    graph = nx.path_graph(3)
    with pytest.raises(TypeError, match="'beams'"):
        p2pmatch.discover(graph, beams=3)
    with pytest.raises(p2pmatch.InputError, match="either data or join"):
        p2pmatch.info()
    with pytest.raises(p2pmatch.InputError, match="each of them text"):
        p2pmatch.like(7, graph)


def test_betweenness_over_peers_is_networkxs():
    graph = nx.gnm_random_graph(200, 700, seed=1, directed=True)
    halves = [nx.DiGraph(list(graph.edges)[start::2]) for start in (0, 1)]

    async def main():
        async with (
            p2pmatch.Peer(halves[0], "127.0.0.1:0", name="a") as first,
            p2pmatch.Peer(halves[1], "127.0.0.1:0", name="b", join=[first.address]),
        ):
            await first.wait_for_peers("b")
            join = [first.address]
            return await p2pmatch.centrality_async(join=join), await p2pmatch.info_async(join=join)

    with capture_logs():
        result, described = asyncio.run(main())
    expected = nx.betweenness_centrality(graph, normalized=False)
    assert (result.status, described.peers.answered) == ("proven", ("a", "b"))
    assert result.gathered.edges == described.sizes.edges == 700
    assert [n.betweenness for n in result.nodes] == pytest.approx(
        sorted(expected.values())[:-11:-1]
    )
    assert json.loads(json.dumps(result.to_json())) == result.to_json()
