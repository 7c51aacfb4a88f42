"""Published counts and known costs, in one process and over four real peer processes."""

import json

import pytest
import uvloop

from p2pmatch.graph.readers import ReadOptions, read_graph
from p2pmatch.graph.splitting import split
from p2pmatch.graph.writer import write_shards
from p2pmatch.jobs.core.job import Control
from p2pmatch.jobs.match.find import find_matches
from p2pmatch.jobs.match.model import MatchOptions
from p2pmatch.network.zmq.client import connect
from p2pmatch.query.document import parse_query
from p2pmatch.query.text import parse_text
from tests.fleet import Fleet
from tests.match import lubm
from tests.match.running import TOP_TEN, match_here, match_on_peers
from tests.shared import public_data
from tools.acceptance import planted, reference

COUNT = MatchOptions(count=True, distinct="mappings")


def match_on_processes(folders, queries, options, scratch):
    async def ask(fleet):
        async with connect([fleet.address], key_file=fleet.key) as endpoint:
            control = Control(patience=60)
            return [await find_matches(endpoint, query, options, control) for query in queries]

    with Fleet(scratch) as fleet:
        results = uvloop.run(ask(fleet.start(folders)))
    assert {(result.status, len(result.peers.answered)) for result in results} == {("proven", 4)}
    return results


def four_folders(graph, scratch):
    write_shards(split(graph.merged, 4), scratch)
    return sorted(scratch.glob("shard-*"))


def ranked(result):
    return [(match.cost, match.nodes) for match in result.matches]


def test_all_hprd_counts(tmp_path):
    folder = public_data("hprd")
    cases = list(map(json.loads, (folder / "queries.jsonl").read_text().splitlines()))
    queries = [parse_query(case["query"]) for case in cases]
    expected = [case["expected_mappings"] for case in cases]
    graph = read_graph([folder], ReadOptions(undirected=True))
    assert [match_here(graph, query, COUNT).count for query in queries] == expected
    results = match_on_processes(four_folders(graph, tmp_path), queries, COUNT, tmp_path)
    assert [result.count for result in results] == expected
    [symmetric] = [q for q, c in zip(queries, cases, strict=True) if c["name"].endswith("_16_11")]
    assert match_here(graph, symmetric, MatchOptions(count=True)).count == 72


@pytest.mark.parametrize("source", ["", "lubm1.nt.gz"], ids=["csv", "ntriples"])
def test_lubm_counts(source, tmp_path):
    graph = read_graph([public_data("lubm1") / source])
    expected, queries = zip(
        *((n, parse_text(text)) for n, text in lubm.QUERIES.values()), strict=True
    )
    assert tuple(match_here(graph, query, COUNT).count for query in queries) == expected
    results = match_on_processes(four_folders(graph, tmp_path), queries, COUNT, tmp_path)
    assert tuple(result.count for result in results) == expected


def test_lubm_with_soft_terms_ranks_the_exact_matches_first():
    graph = read_graph([public_data("lubm1")])
    for exact, text in (lubm.QUERIES[1], lubm.QUERIES[3]):
        result = match_on_peers(split(graph.merged, 4), parse_text(text.replace("!", "")))
        assert [match.cost for match in result.matches] == [0] * exact + [1] * (10 - exact)


def test_a_triangle_of_airports(tmp_path):
    folder = public_data("flights")
    document = {
        "nodes": {
            "a": {"country": "Peru", "altitude": {"near": 10000, "scale": 5000}},
            "b": {"country": "Bolivia", "altitude": {"near": 12000, "scale": 5000}},
            "c": {"country": "Chile", "altitude": {"near": 0, "scale": 3000}},
        },
        "links": [{"source": a, "target": b} for a, b in ("ab", "bc", "ca")],
    }
    graph, query = read_graph([folder]), parse_query(document)
    alone = match_here(graph, query)
    [spread] = match_on_processes(four_folders(graph, tmp_path), [query], TOP_TEN, tmp_path)
    assert ranked(spread) == ranked(alone)

    routes = reference.Graph(folder)
    priced = [
        (reference.cost(routes, document, match), match)
        for a, b in list(routes.edges)
        if any(routes.rows[node][0]["country"] in ("Peru", "Bolivia", "Chile") for node in (a, b))
        for c in routes.neighbours[a] & routes.neighbours[b]
        for match in [{"a": a, "b": b, "c": c}]
    ]
    # A triangle that is left out has the wrong country twice, so it costs at least 2.
    best = [cost for cost, _ in reference.distinct_sets([pair for pair in priced if pair[0] < 2])]
    assert len(best) == 2
    assert [m.cost for m in alone.matches if m.cost < 2] == pytest.approx(best[:10])


@pytest.mark.parametrize("layout", ["scattered", "overlapping", "by-sensor", "replicated"])
def test_planted_patterns_in_each_layout(layout, tmp_path):
    work = planted.generate(4000, 3.0, seed=2)
    planted.write(work, tmp_path, 4, layout, seed=2)
    queries, whole = list(map(parse_query, work.queries.values())), read_graph([tmp_path / "whole"])
    results = match_on_processes(sorted(tmp_path.glob("shard-*")), queries, TOP_TEN, tmp_path)
    for query, result, copies in zip(queries, results, work.truth.values(), strict=True):
        assert ranked(result) == ranked(match_here(whole, query))
        assert result.matches[0].nodes in copies


def test_the_tenth_costs_and_bytes_at_a_hundred_thousand_nodes(tmp_path):
    work = planted.generate(100_000, 3.0, seed=1)
    planted.write(work, tmp_path, 8, "scattered", seed=1)
    shards = [read_graph([folder]) for folder in tmp_path.glob("shard-*")]
    results = [match_on_peers(shards, parse_query(query)) for query in work.queries.values()]
    assert [round(result.matches[9].cost, 3) for result in results] == [1.045, 1.591, 1.759, 3.272]
    assert {result.status for result in results} == {"proven"}
    assert max(result.stats.bytes for result in results) < 450_000
