"""Each kind of misreading, in the other formats and dialects that can have it."""

import datetime
import io
import json

import networkx as nx
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

from p2pmatch.errors import InputError
from p2pmatch.graph.cells import read_time
from p2pmatch.graph.readers import ReadOptions, read_graph, read_lines
from tests.graph.content import edges, ids, links, read, rows, save, save_all
from tests.shared import public_data


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def parquet(**columns):
    pq.write_table(pa.table(columns), content := io.BytesIO())
    return content.getvalue()


A_TO_B = {
    "arango.csv": "_key,_from,_to,source,target\n1,a,b,x,y\n",
    "marked.csv": ":START_ID,:END_ID,type\na,b,undirected\n",
    "wireshark.csv": "No.,Source,Destination\n1,a,b\n",
    "apoc.csv": "_id,_labels,id,w,_start,_end,_type,w\na,:X,7,1,,,,\n,,,,a,b,T,2\n",
    "cased.json": '{"nodes":[{"ID":"a"},{"ID":"b"}],"edges":[{"Source":"a","Target":"b"}]}',
    "wrapped.json": '{"edges":[{"from":"a","to":"b","attributes":'
    '{"source":"x","target":"y","undirected":true}}]}',
    "flow.json": '{"nodes":[{"id":"a","data":{"id":5}}],"edges":[{"source":"a","target":"b"}]}',
    "empty-links.json": '{"nodes":["a","b"],"links":[],"edges":[{"source":"a","target":"b"}]}',
    "jgf.json": '{"graph":{"nodes":{"a":{},"b":{}},"edges":[{"source":"a","target":"b"}]}}',
    "labels.json": '{"nodes":[{"label":"a"},{"label":"b"}],"edges":[{"from":"a","to":"b"}]}',
    "browser.json": '{"nodes":[{"id":"a"}],"relationships":[{"startNode":"a","endNode":"b"}]}',
    "graphson.json": '{"vertices":[{"_id":"a"}],"edges":[{"_id":1,"_outV":"a","_inV":"b"}]}',
    "list.json": '[{"data":{"id":"a"}},{"data":{"id":"e","source":"a","target":"b"}}]',
    "one-line.json": '{"source":"a","target":"b"}',
    "lines.txt": '{"id":"a"}\n{"source":{"id":"a"},"target":{"id":"b"}}\n',
    "zeek.log": '{"ts":1.5,"id.orig_h":"a","id.resp_h":"b","service":["dns","x"]}\n',
    "own-id.graphml": '<graphml><key id="d" attr.name="id"/><graph><edge id="e" source="a" '
    'target="b"><data key="d">7</data></edge></graph></graphml>',
    "foreign.graphml": '<graphml xmlns:x="x"><graph><x:edge source="p" target="q"/>'
    '<edge source="a" target="b"/></graph></graphml>',
    "drawn.gml": "graph [ directed 1 edge [ Target 5 source a target b graphics "
    "[ point [ x 1 ] point [ x 2 ] ] ] ]",
    "spaced.edgelist": "a\tb\t{'w': np.int64(2), 'v': nan, 't': np.True_, 's': '{x: 1}'}\n",
    "edges.csv": "source,target,id.orig_h,id.resp_h\na,b,x,y\n",
    "typed.csv": "source:string,target:string\na,b\n",
    "list.jsonl": '[{"source":"a",\n"target":"b"}]',
    "floats.json": '{"nodes":["a","b"],"links":[{"source":0.0,"target":1.0}]}',
    "flagged.json": '{"directed":true,"multigraph":false,"links":'
    '[{"source":"a","target":"b","directed":false}]}',
    "bars.txt": "a|b|2\n",
    "e.parquet": parquet(**{"from": ["a"], "to": ["b"], "target": [1]}),
}


@pytest.mark.parametrize("name", A_TO_B)
def test_other_tools_ways_to_write_one_edge(tmp_path, name):
    shard = read(save(tmp_path, name, A_TO_B[name]))
    assert (ids(shard), links(shard)) == ("a b", "a>b")


NUMBERED = '<graphml><node id="n0"><data key="name">{}</data></node></graphml>'
UNNAMED = '{"nodes": [{"x": 1}, {"x": 2}], "links": [{"source": 0, "target": 1}]}'
EDGES = "source,target\nann,bob\nbob,cy\n"


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"e.csv": "from,to,source,target\na,b,c,d\n"}, "--source-column 'from' --target-column"),
        ({"e.jsonl": lines({"src": 1, "dst": 2, "from": 3, "to": 4})}, "--source-column 'from'"),
        ({"e.txt": "node1 node2\na b\n"}, "looks like a header"),
        ({"e.txt": "u v\n1 2\n2 3\n"}, "looks like a header"),
        ({"e.txt": "4 3\n1 2\n2 3\n3 4\n"}, "the numbers of nodes and edges"),
        ({"e.txt": "a b\nSan Jose b\n"}, "line 2: the edge from 'San' to 'Jose'"),
        ({"e.txt": "#tea ann\nann bob\n"}, "line 1: '#tea ann' is skipped"),
        ({"e.csv": EDGES + "source,target\ncy,di\n"}, "if tables were joined"),
        ({"e.csv": "source,target\n1.23457E+18,5\n"}, "has lost digits"),
        ({"nodes.csv": "id,who\n1,ann\n2,bob\n", "e.csv": EDGES}, "pass --id-column 'who'"),
        ({"nodes.csv": "id\nANN\nBOB\n", "e.csv": EDGES}, "differ from the ids in case"),
        ({"nodes.csv": "id\n1\n2\n", "e.csv": EDGES}, "2 of 2 edges have neither end"),
        ({"t.csv": "id,payer,payee\n1,7,8\n"}, "nodes but no edges"),
        ({"t.csv": "id,x,y\n1,ann,bob\n2,bob,cy\n"}, "'x' and 'y' share values"),
        ({"t.csv": "id,a,b\na,0,1\nb,1,0\n"}, "adjacency matrix"),
        ({"links.csv": "id,u,v\n1,7,8\n"}, "read as nodes"),
        ({"g.json": '{"nodes": ["a", "b"], "ties": [["a", "b"]]}'}, "'ties' is left out"),
        ({"g.json": '{"links": [], "more": [{"from": 1, "to": 2}]}'}, "'more' is left out"),
        ({"g.json": '{"nodes": [{"id": 1, "near": [2]}, {"id": 2}]}'}, "nodes but no edges"),
        ({"g.json": '{"nodes": [1, 2], "links": [{"source": 0, "target": 1}]}'}, "as positions"),
        ({"g.json": '{"links": [{"source": 1, "target": 2, "t": ["x", "y"]}]}'}, "stays one value"),
        ({"a.graphml": NUMBERED.format("x"), "b.graphml": NUMBERED.format("y")}, "column name"),
        ({"a.json": UNNAMED, "b.json": UNNAMED.replace("x", "y")}, "numbers its own nodes"),
        ({"g/edges.csv": EDGES, "g/edges-2.csv": EDGES}, "left out edges-2.csv"),
        ({"g/edges.csv": EDGES, "g/edges.tsv": EDGES}, "left out edges.tsv"),
        ({"g/edges.csv": EDGES, "g/shard-0/edges.csv": EDGES}, "left out shard-0"),
        ({"staff.jsonl": lines({"id": 1, "from": 2019, "to": 2021})}, "--id-column id"),
        ({"g/nodes.csv": "id\n1\n", "g/knows.csv": EDGES}, "left out knows.csv"),
    ],
)
def test_a_sign_of_misreading_draws_one_warning(tmp_path, files, warning):
    read(*save_all(tmp_path, files), messages=(messages := []))
    assert [warning in message for message in messages] == [True]


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({"e.txt": "1 2 5\n2 3 7\n3 1 2\n"}, "1>2 2>3 3>1"),
        ({"e.txt": "#FromNode ToNode\ngi|1 gi|2\n"}, "gi|1>gi|2"),
        ({"e.txt": "1\t2 0.5\n"}, "1>2"),
        ({"e.txt": "a b\nNew York\tb\n"}, "New York>b a>b"),
        ({"e.txt": "graph tree {}\ntree leaf {}\n"}, "graph>tree tree>leaf"),
        ({"t.csv": "id,from,to,amount\n1,7,8,2\n"}, "7>8"),
        ({"t.csv": ":ID,source,target\n1,a,b\n"}, ""),
        ({"people.csv": "id,name,age\n1,Ann,3\n2,Bob,4\n"}, ""),
        ({"nodes.csv": "id\n1\n1.0\n", "edges.csv": "source,target\n1,1.0\n"}, "1>1.0"),
        ({"a.graphml": NUMBERED.format("x"), "b.graphml": NUMBERED.format("x")}, ""),
        ({"a.csv": EDGES, "b.csv": EDGES}, "ann>bob bob>cy"),
    ],
)
def test_a_lookalike_draws_none(tmp_path, files, wanted):
    assert links(read(*save_all(tmp_path, files))) == wanted


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"g.net": "% made\n*Vertices 2\n*Arcs\n1 2\n"}, "Pajek"),
        ({"g.txt": "*Vertices 2\r\n*Edges\r\n1 2\r\n".encode("utf-16")}, "Pajek"),
        ({"g.gv": '// made\nstrict digraph "G" {\n graph [a=1];\n a -> b\n}'}, "Graphviz DOT"),
        ({"g.txt": "graph {\n a -- b\n}"}, "Graphviz DOT"),
        ({"g.txt": "0.0e+00 2.5e+00 1\n1 0 3\n4 4 0\n"}, "matrix"),
        ({"g.csv": "0,1,2\n0,1,0\n0,0,1\n1,0,0\n"}, "matrix"),
        ({"g.txt": "a\tb\t1\nc\t\t2\n"}, "line 2: the target is empty"),
        ({"g.jsonl": '{"id": 1}\n{"id": \n'}, "line 2: not valid JSON"),
        ({"g.json": '{"id": 1, "children": [{"id": 2}]}'}, "node-link JSON is"),
        ({"g.mtx": "%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1\n"}, "line 3"),
        ({"g/people.csv": "id\n1\n"}, "holds no graph.* people.csv"),
        ({"g/.hidden": ""}, "holds no graph"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(*save_all(tmp_path, files))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("v.csv", "~id,tags:String(set)[],n:Int(single)\n1,red;blue,2\n"),
        ("v.csv", "id,tags:string[],n:int\n1,red;blue,2\n"),
        ("v.csv", '_id,_labels,tags,n\n1,,"[""red"",""blue""]",2\n'),
        ("v.jsonl", lines({"id": 1, "tags": ["red", "blue"], "n": [2]})),
        ("v.parquet", parquet(id=[1], tags=[["red", "blue"]], n=[2])),
        ("v.gml", 'graph [ node [ id 1 tags "red" tags "blue" n "_networkx_list_start" n 2 ] ]'),
        (
            "v.gexf",
            '<gexf><attributes><attribute id="tags" type="liststring"/></attributes>'
            '<node id="1" n="2"><attvalue for="tags" value="red|blue"/></node></gexf>',
        ),
    ],
    ids=range(7),
)
def test_each_value_of_a_list_has_a_row(tmp_path, name, content):
    found = [cells for _, cells in rows(read(save(tmp_path, name, content)))]
    assert found == [{"n": "2"}, {"tags": "blue"}, {"tags": "red"}]


def test_apocs_columns_may_be_in_any_order(tmp_path):
    text = "_type,_start,_end,name,_id,_labels\n,,,Ann,0,:A:B\nT,0,1,,,\n"
    shard = read(save(tmp_path, "all.csv", text))
    assert rows(shard) == [("0", {"label": "A|B", "name": "Ann"})]
    assert edges(shard) == [("0", "1", {"label": "T"})]


def test_a_position_stays_one_cell(tmp_path):
    shard = read(save(tmp_path, "v.jsonl", lines({"id": 1, "at": [0.5, 2], "in": {"x": 1}})))
    assert rows(shard) == [("1", {"at": "[0.5, 2]", "in.x": "1"})]


@pytest.mark.parametrize("zone", ["Z", "+02:00", "-05:30", "+0100", "-03"])
def test_a_day_with_a_zone_starts_at_midnight_there(zone):
    midnight = datetime.datetime.fromisoformat(f"2020-01-02T00:00{zone}")
    assert read_time(f"2020-01-02{zone}") == midnight.timestamp()


def test_nanoseconds_within_lists_and_records(tmp_path):
    moment = pa.timestamp("ns")
    content = parquet(
        id=[1],
        seen=pa.array([[1_000_001_001]], pa.list_(moment)),
        last=pa.array([{"at": 1}], pa.struct([("at", moment)])),
    )
    assert rows(read(save(tmp_path, "v.parquet", content))) == [
        ("1", {"last": '{"at": "1970-01-01 00:00:00"}', "seen": "1970-01-01T00:00:01.000001"})
    ]


def test_an_impossible_date_can_be_skipped(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "day"], ["a", -1e20], ["b", 7]):
        book.active.append(row)
    book.active["B2"].number_format = "yyyy-mm-dd"
    book.save(path := tmp_path / "g.xlsx")
    assert rows(read(path, skip_bad_rows=True, messages=(messages := []))) == [("b", {"day": "7"})]
    assert ["cell B2" in message for message in messages] == [True]


def test_relative_iris_are_scoped_only_where_they_would_meet(tmp_path):
    files = {"a.ttl": "<#me> <x:p> <b.ttl#me> .", "b.ttl": "<#me> <x:p> <c> ."}
    first, second = save_all(tmp_path, files)
    assert links(read(first, second)) == "a.ttl#me>b.ttl#me b.ttl#me>c"
    assert links(read(second)) == "#me>c"


@pytest.mark.parametrize("name", ["a.ttl", "a.gml"])
def test_a_peer_is_told_of_ids_that_hold_for_one_file(tmp_path, name):
    files = {"a.ttl": "<#me> <x:p> 1 .", "a.gml": 'graph [ node [ id 0 label "ann" ] ]'}
    with pytest.warns(UserWarning, match="other shards and batches"):
        read_graph([save(tmp_path, name, files[name])], for_peer=True)


@pytest.mark.parametrize("form", [nx.adjacency_data, nx.cytoscape_data, nx.node_link_data])
@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiDiGraph])
def test_each_json_form_of_networkx(tmp_path, form, kind):
    graph = kind([(7, 2), (2, 1), (2, 1), (1, 1)])
    shard = read(save(tmp_path, "g.json", json.dumps(form(graph))))
    assert links(shard) == " ".join(sorted(f"{a}>{b}" for a, b in graph.to_directed().edges()))


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("shape", ["general", "symmetric", "skew-symmetric", "oblong"])
def test_matrix_market_as_scipy_writes_it(tmp_path, shape, dense):
    matrix = np.random.default_rng(1).integers(0, 3, (5, 5))
    shapes = {"symmetric": matrix + matrix.T, "skew-symmetric": matrix - matrix.T}
    matrix = matrix[:3] if shape == "oblong" else shapes.get(shape, matrix)
    written = matrix if dense else scipy.sparse.coo_array(matrix)
    scipy.io.mmwrite(tmp_path / "m.mtx", written, symmetry=shape.replace("oblong", "general"))
    row, column = ("row:", "column:") if shape == "oblong" else ("", "")
    assert edges(read(tmp_path / "m.mtx")) == [
        (f"{row}{a + 1}", f"{column}{b + 1}", {"weight": str(matrix[a, b])})
        for a, b in zip(*matrix.nonzero(), strict=True)
    ]


def test_neo4js_json_lines(tmp_path):
    text = lines(
        {"type": "node", "id": "0", "labels": ["A", "B"], "properties": {"id": 9, "type": "x"}},
        {"id": "0", "type": "relationship", "label": "KNOWS", "properties": {"source": "s"}}
        | {"start": {"id": "0", "labels": ["A"]}, "end": {"id": "1"}},
    )
    shard = read(save(tmp_path, "all.json", text))
    assert rows(shard) == [("0", {"label": "A|B", "original_id": "9", "type": "x"})]
    assert edges(shard) == [("0", "1", {"id": "0", "label": "KNOWS", "original_source": "s"})]


ZEEK = "#separator \\x09\n#unset_field\t-\n#fields\tid.orig_h\tid.resp_h\tx\n#types\ta\ta\ts\n"


def test_zeek_logs_may_be_joined(tmp_path):
    second = ZEEK.replace("id.orig_h\tid.resp_h", "id.resp_h\tid.orig_h")
    text = (
        f'{ZEEK}a\tb\t-\na\tc\t"\\xc3\\xa9\\x09\n#close\tnow\n{second}a\td\t(empty)\n#close\tnow\n'
    )
    found = edges(read(save(tmp_path, "conn.00:00.log", text)))
    assert found == [("a", "b", {}), ("a", "c", {"x": '"é\t'}), ("d", "a", {})]


@pytest.mark.parametrize(
    ("name", "header", "good", "bad"),
    [
        ("e.csv", "source,target\n", "a,b\n", "a,\n"),
        ("e.jsonl", "", lines({"source": "a", "target": "b"}), '{"sou\n'),
        ("conn.log", ZEEK, "a\tb\t-\n", "a\tb\n"),
    ],
)
def test_some_lines_are_read_from_memory(name, header, good, bad):
    content, skipped = (header + bad + good).encode(), []
    shard = read_lines(name, content, ReadOptions(skip_bad_rows=True), on_bad_row=skipped.append)
    assert links(shard) == "a>b"
    assert [row.place for row in skipped] == [f"line {len(header.splitlines()) + 1}"]


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({"g/shard-0/edges.csv": "source,target\na,b\n", "g/shard-1/edges.csv": EDGES}, 3),
        ({"g/edges.csv/part-0.csv": EDGES, "g/edges.csv/_SUCCESS": ""}, 2),
        ({"g/edges/000000_0": parquet(src=[1], dst=[2])}, 1),
        ({"g/0.parquet": parquet(src=[1], dst=[2]), "g/1.parquet": parquet(src=[2], dst=[3])}, 2),
        ({"g/edges.jsonl": lines({"source": 1, "target": 2})}, 1),
    ],
)
def test_a_folder_of_shards_or_parts(tmp_path, files, wanted):
    assert read(*save_all(tmp_path, files)).merged.edge_count == wanted


def test_partitions_keep_their_column(tmp_path):
    table = pa.table({"source": ["a", "b"], "target": ["b", "c"], "label": ["x y/z", None]})
    pq.write_to_dataset(table, tmp_path / "out", partition_cols=["label"])
    assert edges(read(tmp_path / "out")) == [("a", "b", {"label": "x y/z"}), ("b", "c", {})]


@pytest.mark.parametrize("name", ["bitcoin-otc", "hprd", "mutag", "amlsim-small", "subdue/groups"])
def test_public_data_draws_no_warning(name):
    assert read(public_data(name)).merged.edge_count
