import asyncio
import csv
import doctest
import io
from pathlib import Path

import networkx as nx
import pytest
from structlog.testing import capture_logs

import p2pmatch
from p2pmatch.api import matching, mining

MANUAL = Path(__file__).parents[2] / "docs" / "python.md"
TRIANGLE = "(a)--(b)--(c)--(a)"


def test_the_manuals_examples_run():
    with capture_logs():
        failed, tried = doctest.testfile(str(MANUAL), module_relative=False)
    assert tried > 10
    assert not failed


def test_the_docstrings_examples_run():
    assert doctest.testmod(matching) == (0, 3)
    assert doctest.testmod(mining) == (0, 20)  # Each plain call repeats its twin's.


def test_every_public_name_exists_and_is_documented():
    for name in p2pmatch.__all__:
        assert getattr(p2pmatch, name).__doc__
    with pytest.raises(AttributeError):
        p2pmatch.Shard  # noqa: B018


def test_triangles_of_a_networkx_graph():
    graph = nx.karate_club_graph()
    expected = sum(nx.triangles(graph).values()) // 3
    assert p2pmatch.find_matches(TRIANGLE, graph, count=True).count == expected


def test_a_plain_call_works_inside_a_running_loop(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\n007,7\n")

    async def notebook_cell():
        return p2pmatch.find_matches({"nodes": {"a": {"id": "007"}}}, tmp_path, k=1)

    assert asyncio.run(notebook_cell()).matches[0].nodes == {"a": "007"}


def test_a_stream_improves_and_ends_proven():
    graph = nx.gnm_random_graph(3000, 9000, seed=1)
    nx.set_node_attributes(graph, {node: node * 7919 % 1000 for node in graph}, "x")
    pattern = "(a {x: ~100 +- 300})--(b {x: ~500 +- 300})--(c {x: ~900 +- 300})"

    async def collect():
        return [result async for result in p2pmatch.stream_matches(pattern, graph)]

    *earlier, final = asyncio.run(collect())
    assert earlier
    assert {result.status for result in earlier} == {"stopped"}
    assert final.status == "proven"
    assert final.matches == p2pmatch.find_matches(pattern, graph).matches
    assert all(result.matches[0].cost >= final.matches[0].cost for result in earlier)


def test_csv_cells_cannot_run_as_formulas():
    graph = nx.DiGraph([("=1+1", "@SUM(A1)")])
    graph.nodes["=1+1"].update(note="+cmd|' /C calc'!A0", x=-3)
    result = p2pmatch.find_matches('(a {note: "x", x: ~1})-->(b)', graph)
    [row] = csv.DictReader(io.StringIO(result.to_csv()))
    assert (row["(a)"], row["(b)"], row["(a).x"]) == ("'=1+1", "'@SUM(A1)", "-3")
    assert row["(a).note"].startswith("'+")
    assert row["link 1 (a)-(b)"] == "'=1+1 -> @SUM(A1)"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either data or join"),
        ({"data": 7}, "data must be"),
        ({"data": "no-such-folder"}, "no-such-folder"),
        ({"data": nx.Graph(), "k": 0}, "k must be"),
        ({"data": nx.Graph(), "distinct": "all"}, "distinct must be"),
        ({"data": nx.Graph(), "max_cost": -1}, "max_cost must be"),
        ({"data": nx.Graph(), "timeout": 0}, "timeout must be"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(p2pmatch.InputError, match=cause):
        p2pmatch.find_matches("(a)", **arguments)


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="maxcost"):
        p2pmatch.find_matches("(a)", nx.Graph(), maxcost=1)
