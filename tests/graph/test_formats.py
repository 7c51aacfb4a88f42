"""Graph files, typed tables and graphs in memory."""

import datetime
import gzip
import json
import sys
from random import Random

import networkx as nx
import openpyxl
import pandas as pd
import pytest

from p2pmatch.errors import InputError, P2PMatchError
from p2pmatch.graph.readers import from_networkx, from_tables
from tests.graph.content import edges, read, rows, save
from tests.shared import public_data

PUBLISHED = {
    "quakers-network.graphml": (96, 2 * 162),
    "quaker-nodes.csv quaker-edges.csv": (96, 162),
    "NotesList.graphml": (4, 7),
    "epl-2013-2014.graphml": (33, 423),
    "karate.gml": (34, 2 * 78),
    "lesmis.gml": (77, 2 * 254),
    "les_miserables.gexf": (77, 254),
    "neo4j-actors.csv neo4j-movies.csv neo4j-roles.csv": (6, 9),
    "C-elegans-frontal.txt": (131, 764),
    "philosophers-node-link.json": (21, 2 * 27),
    "beatles.ttl": (9, 10),
}


@pytest.mark.parametrize("names", PUBLISHED)
def test_published_files_have_their_counts_also_gzipped_and_unnamed(tmp_path, names):
    paths = [public_data("formats", name) for name in names.split()]
    segment = read(*paths).merged
    assert (segment.node_count, segment.edge_count) == PUBLISHED[names]
    packed = [
        save(
            tmp_path,
            f"{path.name}.gz" if path.suffix in (".csv", ".txt") else "data",
            gzip.compress(path.read_bytes()),
        )
        for path in paths
    ]
    assert read(*packed).merged.digest == segment.digest


def test_lubm_from_triples_is_lubm_from_csv():
    folder = public_data("lubm1")
    assert read(folder / "lubm1.nt.gz").digest == read(folder).digest


WRITERS = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "json": lambda g, path: path.write_text(json.dumps(nx.node_link_data(g, edges="links"))),
}


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("suffix", WRITERS)
def test_what_networkx_writes_is_read(tmp_path, suffix, directed):
    graph = nx.gnm_random_graph(12, 25, seed=3, directed=directed)
    for node in graph:
        graph.nodes[node].update(name=f'é<&"{node}', size=node + 0.5)
    for a, b in graph.edges:
        graph.edges[a, b]["cost"] = a * b
    WRITERS[suffix](graph, path := tmp_path / f"g.{suffix}")
    for shard in read(path), from_networkx(graph):
        assert {n: (c["name"], float(c["size"])) for n, c in rows(shard)} == {
            str(n): (c["name"], c["size"]) for n, c in graph.nodes(data=True)
        }
        found = sorted((int(a), int(b), int(c["cost"])) for a, b, c in edges(shard))
        assert found == sorted(graph.to_directed().edges(data="cost"))


def test_graphml_defaults_labels_and_mixed_directions(tmp_path):
    text = """<?xml version="1.0" encoding="ISO-8859-2"?><graphml xmlns:y="y">
      <key id="c" for="node" attr.name="Colour"><default>żółty</default></key>
      <graph edgedefault="undirected">
      <node id="a"><data key="d"><y:Shape><y:NodeLabel>Start</y:NodeLabel></y:Shape></data>
        <graph><node id="b"><data key="c">red</data><data key="labels">:X:Y</data></node></graph>
      </node>
      <edge source="a" target="b" directed="true"/><edge source="b" target="c"/>
      </graph></graphml>"""
    shard = read(save(tmp_path, "g.graphml", text.encode("iso-8859-2")))
    assert rows(shard) == [
        ("a", {"colour": "żółty", "label": "Start"}),
        ("b", {"colour": "red", "label": "X|Y"}),
    ]
    assert edges(shard) == [("a", "b", {}), ("b", "c", {}), ("c", "b", {})]


@pytest.mark.parametrize(
    "document",
    [
        {"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 0, "target": 1}]},
        {"nodes": [{"key": "a", "attributes": {}}], "edges": [{"from": "a", "to": "b"}]},
        {"elements": {"edges": [{"data": {"source": "a", "target": "b"}}]}},
    ],
)
def test_other_json_dialects(tmp_path, document):
    assert edges(read(save(tmp_path, "g.json", json.dumps(document)))) == [("a", "b", {})]


def test_each_value_of_a_predicate_has_a_row_of_its_own(tmp_path):
    text = """@prefix : <http://x/#> . @prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
      :a a :B, :A ; :age 4 ; rdfs:label "Al" ; :tag "p", "q"@en ; :knows <b> ."""
    shard = read(save(tmp_path, "g.ttl", text.encode("utf-16")))
    single = {"age": "4", "label": "A|B", "rdfs_label": "Al"}
    assert rows(shard) == [("http://x/#a", cells) for cells in (single, {"tag": "p"}, {"tag": "q"})]
    assert edges(shard) == [("http://x/#a", "b", {"label": "knows"})]


def test_blank_nodes_belong_to_their_file(tmp_path):
    one, two, copy = (
        save(tmp_path, f"{name}.ttl", f"_:x <http://p> [ <http://q> {value} ] .")
        for name, value in (("one", 1), ("two", 2), ("copy", 1))
    )
    assert read(one, two).merged.node_count == 4
    assert read(one).digest == read(copy).digest


def test_a_bad_triple_can_be_skipped(tmp_path):
    text = "<a:a> <a:p> <a:b> .\n<a:a> oops <a:c> .\n<a:a> <a:p> <a:d> .\n"
    shard = read(save(tmp_path, "g.nt", text), skip_bad_rows=True, messages=(messages := []))
    assert [target for _, target, _ in edges(shard)] == ["a:b", "a:d"]
    assert len(messages) == 1
    assert "line 2" in messages[0]


NODES = pd.DataFrame(
    {
        "ID": ["007", "NA"],
        "age": [40.0, None],
        "share": pd.Series([0.1, 1.234], dtype="float32"),
        "seen": pd.to_datetime(["2024-02-01 10:30", None]),
        "label": [["A", "B"], ["C"]],
    }
)
EDGES = pd.DataFrame({"source": ["007"], "target": [5], "ok": [True]})
TYPED = (
    [
        ("007", {"age": "40", "label": "A|B", "seen": "2024-02-01T10:30:00", "share": "0.1"}),
        ("NA", {"label": "C", "share": "1.234"}),
    ],
    [("007", "5", {"ok": "true"})],
)


def test_pandas_and_parquet(tmp_path):
    NODES.to_parquet(tmp_path / "nodes.parquet")
    EDGES.to_parquet(tmp_path / "edges.parquet")
    indexed = NODES.set_index("ID").rename_axis(None)
    for shard in from_tables(NODES, EDGES), from_tables(indexed, EDGES), read(tmp_path):
        assert (rows(shard), edges(shard)) == TYPED
    assert rows(read(tmp_path, decimal="comma")) == TYPED[0]
    with pytest.raises(InputError, match="row 1: the target is empty"):
        from_tables(None, EDGES.assign(target=None))
    with pytest.raises(InputError, match="would both have the id '1'"):
        from_networkx(nx.Graph([(1, "1")]))


def test_a_workbook_has_a_table_on_each_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    people, links = book.create_sheet("People"), book.create_sheet("Links")
    for row in (
        [],
        [None, "Staff"],
        [None, "Id", "born", "size"],
        [None, 7, datetime.date(2024, 2, 1), 1.234],
        [None, "007", "15/03/2024", "2,5"],
        [None, 8, None, "12.000"],
    ):
        people.append(row)
    for row in (["Source", "Target"], [7, "007"], [], [7, None]):
        links.append(row)
    book.save(path := tmp_path / "g.xlsx")
    shard = read(path, skip_bad_rows=True, messages=(messages := []))
    assert rows(shard) == [
        ("007", {"born": "2024-03-15", "size": "2.5"}),
        ("7", {"born": "2024-02-01", "size": "1.234"}),
        ("8", {"size": "12000"}),
    ]
    assert edges(shard) == [("7", "007", {})]
    assert "sheet 'Links', row 4: the target is empty" in messages[0]
    assert "sheet 'Sheet': left out" in messages[1]
    links["XFD1000000"] = "stray"
    book.save(path)
    with pytest.raises(InputError, match="over the limit"):
        read(path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.graphml", '<!DOCTYPE g [<!ENTITY a "b"><!ENTITY c "&a;&a;">]><graphml/>', "entity 'a'"),
        ("g.gexf", '<!DOCTYPE g [<!ENTITY a SYSTEM "other.txt">]><gexf>&a;</gexf>', "entity 'a'"),
        ("g.graphml", "<graphml>" + "<a>" * 200, "nested deeper"),
        ("g.graphml", "<graphml>\n<graph>\n</graphml>", "line 3: not well-formed"),
        ("g.graphml", "<graphml>\n<edge source='a'/></graphml>", "line 2: the target is empty"),
        ("g.gexf", "<html/>", "not gexf"),
        ("g.gml", "graph [\n node [ id 1\n", "line 2: the list 'node' is never closed"),
        ("g.gml", "a [ " * 200, "nested deeper"),
        ("g.json", '{"nodes":\n[}', "line 2: not valid JSON"),
        ("g.json", "[" * 20_000, "nested too deeply"),
        ("g.json", '{"nodes": {"a": {}}}', "is this file a query"),
        ("g.json", '{"nodes": [{"id": "\\ud800"}]}', "node 1: .*surrogate"),
        ("g.ttl", "<a:a> <a:b> <a:c> .\nno:a <a:b> 1 .", "line 2: not valid Turtle"),
        ("g.nt", "<a:a> <a:b> .", "line 1: not a triple"),
        ("g.parquet", "id\n1\n", "not a readable Parquet"),
        ("g.xlsx", "id\n1\n", "not a readable xlsx"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_file_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, name, text))


@pytest.mark.parametrize("name", " ".join(PUBLISHED).split())
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, name):
    content, random = public_data("formats", name).read_bytes(), Random(name)
    for _ in range(8):
        at = random.randrange(min(len(content), 2000))
        damaged = content[:at] + random.randbytes(2) + content[at + random.randrange(40) :]
        try:
            read(save(tmp_path, name, damaged), messages=[])
        except InputError as error:
            assert name in str(error)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyoxigraph", None)
    with pytest.raises(P2PMatchError, match=r"pip install 'p2pmatch\[rdf\]'"):
        read(save(tmp_path, "g.nt", "<a:a> <a:b> <a:c> ."))
