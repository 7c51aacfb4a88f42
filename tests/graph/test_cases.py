"""The files in `cases`, and some Python objects, were each once read as another graph."""

import subprocess
import sys
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from p2pmatch import Graph, find_matches
from p2pmatch.errors import InputError
from p2pmatch.graph.readers import from_networkx, from_tables
from tests.graph.content import edges, ids, links, read, rows

CASES = Path(__file__).parent / "cases"
ZEEK_AS_CSV = {"data_format": "csv", "source_column": "id.orig_h", "target_column": "id.resp_h"}


def paths(names):
    folder, *files = names.split()
    return [CASES / folder / name for name in files]


@pytest.mark.parametrize(
    ("names", "options", "nodes", "wanted"),
    [
        ("apoc-csv all.csv", {}, 2, "0>1"),
        ("edge-table-with-id links.csv", {}, 3, "a>b b>c"),
        ("edgelist-names-with-spaces g.edgelist", {}, 3, "(0, 0)>(0, 1) (0, 1)>(0, 2)"),
        ("edgelist-tab-spaces-later g.txt", {}, 4, "Boston>Austin Boston>San Jose New York>Boston"),
        ("from-to-with-source calls.csv", {}, 3, "ann>bob bob>cy"),
        ("from-to-with-source gremlin.csv", {}, 2, "v1>v2"),
        ("from-to-with-source ml.csv", {}, 3, "1>2 2>3"),
        ("from-to-with-source vis.json", {}, 2, "1>2"),
        ("gexf-type-attribute g.gexf", {}, 2, "a>b"),
        ("gml-ID-Source-attributes g.gml", {}, 2, "0>1"),
        (
            "gml-two-files one.gml two.gml",
            {"id_column": "label"},
            5,
            "alice>bob carol>dave dave>erin",
        ),
        ("graphml-foreign-element ns.graphml", {}, 1, ""),
        ("graphology-id-attribute g.json", {}, 2, "a>b"),
        ("headerless-bars g.psv", {"columns": "source,target,w"}, 3, "1>2 2>3"),
        ("json-capital-Id g.json", {}, 2, "a>b"),
        ("json-edges-under-other-key adjacency.json", {}, 2, "a>b"),
        ("json-edges-under-other-key relationships.json", {}, 2, "a>b"),
        ("json-lines e.jsonl", {}, 3, "a>b b>c"),
        ("json-positions-digit-names g.json", {}, 3, "2019>2020 2020>end"),
        ("json-positions-digit-names old-networkx.json", {}, 3, "10>20 20>30"),
        ("konect-bipartite g.edges", {}, 4, "left:1>right:1 left:1>right:2 left:2>right:1"),
        ("matrix-market g.mtx", {"data_format": "edgelist"}, 5, "1>2 1>3 2>1 2>3 3>1 3>2"),
        ("neo4j-id-property .", {}, 2, "10>11"),
        ("neo4j-source-property rels.csv", {}, 3, "1>2 2>3"),
        ("node-table-with-from-to staff.csv", {"id_column": "id"}, 2, ""),
        ("spark-parquet-folder g", {}, 2, "1>2"),
        ("turtle-relative-iris alice.ttl bob.ttl", {}, 2, ""),
        ("zeek-conn-log conn.log", {}, 2, "192.0.2.1>192.0.2.9"),
        ("zeek-conn-log conn.log", ZEEK_AS_CSV, 2, "192.0.2.1>192.0.2.9"),
    ],
)
def test_the_structure_is_right(names, options, nodes, wanted):
    shard = read(*paths(names), **options)
    assert (shard.merged.node_count, links(shard)) == (nodes, wanted)


@pytest.mark.parametrize(
    ("names", "pattern", "costs"),
    [
        ("apoc-csv all.csv", "(a:Person {name: 'Ann'})-[:KNOWS]->(b:Person)", [0]),
        ("edgelist-dict-with-comma g.edgelist", "(a)-[{weight: 2.5}]->(b)", [0]),
        ("edgelist-numpy-weights g.edgelist", "(a)-[{weight: 2.5}]->(b)", [0]),
        ("gexf-default-weight w.gexf", "(a {tags: 'red'})-[{weight: 1}]->(b)", [0, 2]),
        ("gexf-type-attribute g.gexf", "(a)-[{type: 'pays'}]->(b)", [0]),
        ("graphology-id-attribute g.json", "(a {age: 3!})-->(b)", [0]),
        ("json-capital-Id g.json", "(a {age: 3!})-->(b)", [0]),
        ("label-with-semicolon nodes.csv", "(a {label: 'Tea; a history'})", [0, 1]),
        ("list-values nodes.csv", "(a {tags: 'red'})", [0]),
        ("list-values g.json", "(a {tags: 'red'})", [0]),
        ("neo4j-id-property .", "(a:Person {name: 'Ann'!})-->(b:Person)", [0]),
        ("neo4j-source-property rels.csv", "(a)-[{original_source: 'survey'}]->(b)", [0, 1]),
        ("neptune-typed-headers v.csv", "(a {age: 29})", [0]),
        ("parquet-int96 int96.parquet", "(a {valid_to: ~9999-12-31})", [0, 1]),
        ("rdf-date-with-zone g.ttl", "(a {day: ~2020-01-02T00:00+02:00})", [0, 1 / 12]),
    ],
)
def test_the_values_are_right(names, pattern, costs):
    result = find_matches(pattern, read(*paths(names)))
    assert [match.cost for match in result.matches] == pytest.approx(costs)
    assert not result.warnings


def test_a_displaced_attribute_is_suggested_by_its_new_name():
    result = find_matches("(a)-[{source: 'x'}]->(b)", paths("neo4j-source-property rels.csv"))
    assert "did you mean 'original_source'" in result.warnings[0]


@pytest.mark.parametrize(
    ("names", "options", "warning"),
    [
        ("columns-flag-keeps-header g.csv", {"columns": "source,target,amount"}, "like a header"),
        ("date-serial-no-warning nodes.csv", {}, "'joined' may be a spreadsheet's day number"),
        ("edgelist-hashtag-ids g.edgelist", {}, "line 2: '#tea #cake' is skipped as a comment"),
        ("edgelist-names-with-spaces cities.edgelist", {}, "the weight 'Boston'"),
        ("edgelist-names-with-spaces sif.txt", {}, "--columns source,label,target"),
        ("float-ids-csv edges.csv", {}, "without .0"),
        ("folder-relationships-csv g", {}, "left out relationships.csv"),
        ("gml-two-files one.gml two.gml", {}, "--id-column label"),
        ("node-table-with-from-to staff.csv", {}, "--id-column id"),
        ("space-before-ids edges.csv", {}, "' bob' and 'bob'"),
        ("space-before-ids trailing.csv", {}, "'bob ' and 'bob'"),
    ],
)
def test_a_doubt_draws_one_warning(names, options, warning):
    read(*paths(names), messages=(messages := []), **options)
    assert [warning in message for message in messages] == [True]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("adjacency-matrix-csv g.csv", "looks like a matrix"),
        ("edgelist-unknown-header g.txt", "line 1: no header with source and target"),
        ("xlsx-date-out-of-range date_neg.xlsx", "row 2: cell B2, which holds -1e.20"),
    ],
)
def test_what_cannot_be_read_is_refused(names, message):
    with pytest.raises(InputError, match=message):
        read(*paths(names))


def test_nanoseconds_need_no_pandas():
    program = (
        "import sys\n"
        "class NoPandas:\n"
        "    def find_spec(self, name, *_):\n"
        "        if name == 'pandas': raise ImportError(name)\n"
        "sys.meta_path.insert(0, NoPandas())\n"
        "from p2pmatch.graph.readers import read_graph\n"
        "for path in sys.argv[1:]: print(*read_graph([path]).merged.row(0).values())"
    )
    command = [
        sys.executable,
        "-c",
        program,
        *paths("parquet-nanoseconds dur.parquet time.parquet"),
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["0:00:01.234567", "00:00:01.234567"]


def test_another_librarys_graph_is_refused():
    with pytest.raises(InputError, match=r"a networkx graph or .* not igraph\.Graph"):
        Graph(igraph.Graph.Ring(3))


def test_float_ids_that_lost_digits_draw_a_warning():
    table = pd.DataFrame({"source": [5, 5], "target": [1234567890123456789, np.nan]}).dropna()
    with pytest.warns(UserWarning, match="has lost digits"):
        Graph((None, table))


def test_a_multigraph_keeps_its_keys():
    graph = nx.MultiDiGraph([(1, 2, "pays", {}), (1, 2, "lends", {"key": "own"})])
    found = [cells for *_, cells in edges(from_networkx(graph))]
    assert found == [{"edge_key": "lends", "key": "own"}, {"key": "pays"}]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_a_narrow_float_keeps_its_digits(dtype):
    table = pd.DataFrame({"id": [1, 2], "x": pd.array([0.1, None], dtype)})
    assert rows(from_tables(table, None)) == [("1", {"x": "0.1"}), ("2", {})]


def test_numpy_numbers_serve_as_arguments():
    query = {"nodes": {"a": {"x": {"near": np.float32(0.1), "weight": np.int64(2)}}}}
    graph = nx.path_graph(3)
    graph.nodes[1].update(x=np.float32(0.1), y=pd.NA)
    (match,) = find_matches(query, graph, k=np.int64(1), max_cost=np.float32(5)).matches
    assert (match.cost, match.nodes) == (0, {"a": "1"})


def test_a_node_has_one_id_however_its_edges_spell_it():
    graph = nx.DiGraph()
    graph.add_nodes_from([(0, 0), (0, np.int64(1))])
    graph.add_edge(tuple(np.array([0, 0])), (0, 1.0))
    assert ids(shard := from_networkx(graph)) == "(0, 0) (0, 1)"
    assert links(shard) == "(0, 0)>(0, 1)"


def test_row_numbers_are_not_ids():
    people = pd.DataFrame({"name": ["a", "b", "c"], "age": [4, 5, 3]})
    by_name = pd.DataFrame({"source": ["a"], "target": ["c"]})
    for table in people.sort_values("age"), people[people.age != 5], pd.concat([people, people]):
        with pytest.raises(InputError, match="no header with an id column"):
            from_tables(table, by_name)
    with pytest.raises(InputError, match="no header with an id column"):
        from_tables(people.sort_values("age"), None)
    by_number = pd.DataFrame({"source": [10], "target": [30]})
    assert ids(from_tables(people.set_axis([10, 30, 21]), by_number)) == "10 21 30"
