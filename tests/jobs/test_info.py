import pytest

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.splitting import split
from p2pmatch.graph.summary import Attribute, Span
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.info.algorithm.sizes import Sizes
from p2pmatch.jobs.info.originator import describe
from p2pmatch.sim.network import run_on


def ask(shards):
    return run_on(shards, lambda endpoint: describe(endpoint, Control()))


def overlapping(shards):
    return [
        Shard(a.segments + b.segments) for a, b in zip(shards, shards[1:] + shards[:1], strict=True)
    ]


def small(undirected):
    builder = SegmentBuilder()
    cells = {"label": ["A|B", "A", "A", ""], "v": ["-2", "9.5", "1 Jan 1970", "x"]}
    builder.add_rows(["a", "a", "b", "c"], cells)
    builder.add_edges([*"aabd"], [*"bbbc"], {"label": [*"pqpp"]}, undirected=undirected)
    return builder.build()


@pytest.mark.parametrize(("undirected", "sizes"), [(False, (4, 4, None)), (True, (4, 7, 4))])
def test_a_small_graph_is_counted_exactly_in_any_split(undirected, sizes):
    whole = small(undirected)
    pieces = split(whole, 3)
    for shards in [Shard((whole,))], pieces, overlapping(pieces), [*pieces, *pieces, Shard()]:
        found = ask(shards)
        assert (found.sizes, found.outcome.status) == (Sizes(*sizes), "complete")


def test_labels_and_ranges_add_up_over_shards():
    found = ask(split(small(False), 3))
    assert (found.nodes.labels, found.edges.labels) == ({"A": 2, "B": 1}, {"p": 3, "q": 1})
    assert found.nodes.attributes["v"] == Attribute(4, 2, Span(2, -2, 9.5), Span(1, 0, 0))


def test_a_large_network_is_estimated_from_a_small_sample():
    made = plant(PlantOptions(nodes=8000, shards=4))
    nodes, edges = made.whole.merged.node_count, made.whole.merged.edge_count
    assert ask(made.shards).sizes == Sizes(nodes, edges, None, exact=False)
    found = ask([made.whole, *made.shards[:2]])
    assert (found.sizes.nodes, found.sizes.edges) == pytest.approx((nodes, edges), rel=0.06)
    assert found.outcome.stats.bytes < 40_000
