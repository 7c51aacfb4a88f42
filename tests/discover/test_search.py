from random import Random

import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import read_graph
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.discover.model import DiscoveryOptions
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text
from tests.discover.graphs import (
    KITE,
    Data,
    alone,
    copies,
    in_noise,
    is_pattern,
    matched,
    over_peers,
    scattered,
    size_value,
)
from tests.shared import public_data

TRIANGLE = "(a:v1)-[:e12]->(b:v2)-[:e23]->(c:v3)<-[:e13]-(a)"
RING = "(a:C)" + "".join(f"-[:aromatic]-({name}:C)" for name in "bcdef") + "-[:aromatic]-(a)"
PUBLISHED = {
    "subdue/inputgraph": (TRIANGLE, 5, 0.8),
    "subdue/inputgraph2": (TRIANGLE, 520, 0.3645),
    "subdue/sample": (
        "(:triangle)<-[:shape]-(:object)-[:on]->(:object)-[:shape]->(:square)",
        4,
        0.4737,
    ),
    "subdue/overlap": ("(:a)-[:b]-(x:a)-[:b]-(:a)-[:b]-(:a)-[:b]-(:a)-[:b]-(x)", 2, 0.3846),
    "subdue/carbon": (
        "(a:carbon)-[:bond]->(:carbon)-[:bond]->(:carbon)-[:bond]->(z:carbon),"
        "(a)-[:bond]->(:carbon)-[:bond]->(:carbon)-[:bond]->(z)",
        12,
        0.7333,
    ),
    "subdue/groups": ("(:Communication)-[:CommType]->(:TwoWayCommunication)", 608, 0),
    # Subdue leaves this ring open, which compresses less by its own measure.
    "mutag": (RING + ", (a)-[:single]-(n:N)-[:single]-(:O), (n)-[:double]-(:O)", 201, 0.43),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_defaults_do_as_well_as_subdue(name):
    text, instances, subdue_value = PUBLISHED[name]
    shard = read_graph([public_data(name)])
    best = alone(shard).patterns[0]
    assert is_pattern(best, text)
    assert best.instances >= instances
    value = (best.instances - 1) * len(best.query.links) / shard.merged.edge_count
    assert value >= subdue_value - 1e-4
    # Where instances overlap, `match` takes them in any order, and so may fit a few less.
    assert 0.9 * best.instances - 1 <= matched(shard, best) <= best.instances


@pytest.mark.parametrize("measure", ["size", "bits"])
def test_a_planted_pattern_wins_and_match_agrees_on_every_pattern(measure):
    data = in_noise(copies(KITE, 20), seed=1)
    result = alone(data.shard(), measure=measure)
    assert result.outcome.status == "complete"
    assert is_pattern(result.patterns[0], KITE)
    values = [pattern.value for pattern in result.patterns]
    assert len(values) == 5
    assert values == sorted(values, reverse=True)
    assert (values[0] == pytest.approx(size_value(data.size, 10, 20))) == (measure == "size")
    for pattern in result.patterns:
        assert pattern.instances == matched(data.shard(), pattern) == 20
        assert parse_query(pattern.to_json()["query"]) == parse_text(pattern.text) == pattern.query


def test_edges_stored_both_ways_give_undirected_links_even_on_different_peers():
    data = in_noise(copies(KITE, 20), seed=2)
    for result in (
        alone(data.both_ways().shard()),
        alone(data.shard(), direction="ignore"),
        over_peers(scattered(data.both_ways(), 3, seed=2)),
    ):
        assert is_pattern(result.patterns[0], KITE.replace("->", "-"))
        assert (result.directed, result.length, result.patterns[0].instances) == (
            False,
            data.size,
            20,
        )


def test_a_logs_chains_are_not_merged_with_their_reverses():
    chain = "(a:browser)-[:starts]->(b:shell)-[:starts]->(c:python)"
    data = copies(chain, 9) + copies(
        "(c:browser)<-[:starts]-(b:shell)<-[:starts]-(a:python)", 8, "m"
    )
    result = alone(data.shard())
    assert (result.directed, result.patterns[0].instances) == (True, 9)
    assert is_pattern(result.patterns[0], chain)
    assert "--undirected" in result.notes[0]
    assert alone(data.shard(), direction="ignore").patterns[0].instances == 17


def test_rings_that_are_numbered_anyhow_and_listed_upwards_are_undirected():
    random, data = Random(1), Data()
    for ring in range(150):
        ids = [f"{ring:03}{each}" for each in random.sample("abcde", 5)]
        data.rows += zip(ids, "ABCDE", strict=True)
        data.edges += [(*sorted((ids[at - 1], ids[at])), "bond") for at in range(5)]
    for result in (alone(data.shard()), over_peers(scattered(data, 3, 1), gather=True)):
        assert (result.directed, result.patterns[0].instances) == (False, 150)
        assert "Direction was ignored" in result.notes[0]
    assert result.gathered


def test_labels_are_read_as_match_reads_them():
    data = copies("(a:Cat)-[:eats]->(b:Fish)", 12)
    spellings = ["Cat", " CAT ", "Pet|cat", "cat;Stray"]
    data.rows[::2] = [(name, spellings[i % 4]) for i, (name, _) in enumerate(data.rows[::2])]
    data.rows.append(("k0b", "Food"))
    (best,) = alone(data.shard(), k=1).patterns
    assert best.instances == matched(data.shard(), best) == 12


@pytest.mark.parametrize(
    "text",
    [
        "(a)-->(b)-->(c)-->(a), (c)-->(d)",
        "(a:A)-[:p]->(a)-[:p]->(b:B)-[:p]->(a)-[:q]->(b)",
        "(a:A)-[:p]->(a)-[:q]->(a)",
        "(hub:H)" + ", (hub)".join(f"-[:p]->(leaf{i}:L)" for i in range(12)),
    ],
)
def test_no_labels_loops_parallel_edges_and_stars(text):
    shard = copies(text, 7).shard()
    best = alone(shard, direction="keep").patterns[0]
    assert is_pattern(best, text)
    assert best.instances == 7


@pytest.mark.parametrize("data", [Data(), Data([("a", "A"), ("b", "A")]), copies(KITE, 1)])
def test_a_graph_in_which_nothing_repeats_has_no_pattern(data):
    for shard in (data.shard(), Shard()):
        for measure in ("size", "bits"):
            result = alone(shard, rounds=2, partitions=2, measure=measure)
            assert (result.outcome.status, result.patterns) == ("complete", ())


def test_inexact_instances_are_counted_and_pay_for_their_differences():
    data = copies(KITE, 30)
    for copy in range(10):
        data.rows[5 * copy + copy % 5] = (data.rows[5 * copy + copy % 5][0], f"odd{copy}")
    for copy in range(10, 15):
        data.edges[5 * copy + copy % 5] = (*data.edges[5 * copy + copy % 5][:2], f"odd{copy}")
    del data.edges[5 * 15], data.edges[5 * 16]
    data = in_noise(data, seed=3, edges=60)
    for max_cost, instances, differences in ((1, 28, 15), (2, 30, 19)):
        for result in (
            alone(data.shard(), max_cost=max_cost),
            alone(data.shard(), max_cost=max_cost, partitions=2),
        ):
            best = result.patterns[0]
            assert is_pattern(best, KITE)
            assert best.instances == matched(data.shard(), best) == instances
        left = 10 + data.size - 9 * instances + 2 * differences
        assert alone(data.shard(), max_cost=max_cost).patterns[0].value == data.size / left


def test_a_pattern_is_found_though_none_of_its_instances_is_exact():
    data = copies(KITE, 30)
    for copy in range(30):
        data.rows[5 * copy + copy % 5] = (data.rows[5 * copy + copy % 5][0], f"odd{copy}")
    best = alone(data.shard(), max_cost=1).patterns[0]
    assert is_pattern(best, KITE)
    assert best.instances == 30


def molecules():
    """Forty rings, of which sixteen are joined in pairs, at any of their nodes."""
    random, data = Random(4), copies("(a:C)-[:b]->(b:C)-[:b]->(c:C)-[:b]->(d:C)-[:b]->(a)", 40)
    for pair in range(8):
        ends = (f"k{2 * pair + side}{random.choice('abcd')}" for side in (0, 1))
        data.edges.append((*ends, "bridge"))
    return data


@pytest.mark.parametrize("peers", [1, 3])
def test_later_rounds_build_on_earlier_winners(peers):
    data = molecules()
    result = over_peers(scattered(data, peers, seed=4), rounds=3)
    ring, joined = result.patterns
    assert (ring.round, ring.parts, ring.instances, len(ring.query.links)) == (1, (), 40, 4)
    assert (joined.round, joined.parts, len(joined.query.links)) == (2, (1, 1), 9)
    assert joined.instances == matched(data.shard(), joined) == 8
    assert joined.value == pytest.approx(size_value(40 + 8, 3, 8))


def test_hubs_are_sampled_and_the_result_says_so():
    leaves = [(f"leaf{leaf}", f"hub{leaf % 3}", "") for leaf in range(6000)]
    result = alone(Data([], leaves).shard(), max_links=5, k=1, beam=1)
    assert (len(result.patterns[0].query.links), result.patterns[0].instances) == (5, 3)
    assert any("sample" in note for note in result.notes)


def test_the_seed_decides_the_result():
    random = Random(5)
    data = Data([], [(*map(str, random.sample(range(600), 2)), "") for _ in range(1200)])
    runs = [alone(data.shard(), seed=seed, max_links=4).patterns for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    "options",
    [{"k": 0}, {"beam": 10**6}, {"max_cost": 0.5}, {"measure": "mdl"}, {"node_attribute": " ID"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options)).replace("_", ".")):
        DiscoveryOptions(**options)
