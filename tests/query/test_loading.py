import gzip
import io
import json
import sys

import pytest

from p2pmatch.errors import InputError
from p2pmatch.query.loading import load_query
from p2pmatch.query.text import parse_text

TEXT = "// Who pays?\n(a {city: 'Tromsø'})\n-->(b)\n"
JSON = '{"nodes": {"a": {"city": "Tromsø"}, "b": {}},\n"links": [{"source": "a", "target": "b"}]}'
QUERY = parse_text(TEXT)


def refusal(argument):
    with pytest.raises(InputError) as caught:
        load_query(str(argument))
    return str(caught.value)


@pytest.mark.parametrize("written", [TEXT, JSON], ids=["text", "json"])
class TestEitherSyntax:
    def test_inline(self, written):
        assert load_query(written) == load_query(written + " " * 5000) == QUERY

    def test_standard_input(self, written, monkeypatch):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(written.encode())))
        assert load_query("-") == QUERY

    @pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
    @pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
    def test_files_as_people_save_them(self, written, encoding, newline, tmp_path):
        path = tmp_path / "query (1).txt"
        path.write_text(written, encoding=encoding, newline=newline)
        assert load_query(str(path)) == QUERY


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"nodes":\n {"a": {},}}', "q.json:2:1"),
        ('{"nodes": {"a": {},\n "\\u0061": {}}}', 'q.json:2:2: the key "a" is given twice'),
        ("{'nodes': {}}", "double quotes"),
        ('{"nodes": {"a": {"x": Infinity}}}', "q.json: nodes.a.x: expected a finite number"),
        ('{"nodes": {"a": {"x": ' + "9" * 5000 + "}}}", "expected a finite number"),
        ("[" * 100_000, "q.json:1:17: brackets nest past the limit"),
        ('{"nodes": ["a"]}', "nodes: expected an object"),
        ('{"nodes": [{"id": "a"}], "max_missing": 1}', "nodes: expected an object"),
        ("nodes: a", "q.json:1:1: not valid JSON"),
        (" \n", "no pattern"),
        (JSON + " " * 2**20, "over the limit of 1 MiB"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_file_is_named(content, message, tmp_path):
    (tmp_path / "q.json").write_text(content, encoding="utf-8")
    assert message in refusal(tmp_path / "q.json")


def test_a_mistyped_file_name_is_not_a_syntax_error(tmp_path):
    (tmp_path / "ring.json").write_text("")
    assert f"did you mean {tmp_path / 'ring.json'}?" in refusal(tmp_path / "rign.json")
    for name in "nowhere/ring", "match.json", "ring (1).json", "[old] ring.json", "(2) ring.txt":
        assert "no such file" in refusal(name)
    assert "pattern:1:1: expected" in refusal("a)-->(b)")


def test_a_broken_pattern_is_not_read_as_an_edge_list(tmp_path):
    (tmp_path / "q.txt").write_text("MACTH (a)-->(b)")
    assert "q.txt:1:1: expected" in refusal(tmp_path / "q.txt")


def test_a_graph_folder_is_a_pattern(tmp_path):
    (tmp_path / "nodes.csv").write_text(
        "id,label,age,zip,born\na,Student|Tutor,40,007,\nb,7,,,2024-03-01\n"
    )
    (tmp_path / "edges.csv").write_text("source,target,w\na,b,1\nb,a,1\nb,a,2\nc,c,\nc,b,\n")
    assert load_query(str(tmp_path)) == parse_text(
        '(a:Student|Tutor {age: ~40, zip: "007"})-[{w: ~1}]-(b:`7` {born: ~2024-03-01}),'
        "(b)-[{w: ~2}]->(a), (c)-->(b), (c)-->(c)"
    )


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ("", "has 0 nodes"),
        ("a,b\nc,d\n", "must be connected"),
        ("".join(f"0,{i}\n" for i in range(101)), "has 101 nodes"),
        ("".join(f"{i},{j}\n" for i in range(40) for j in range(40)), "limit of 500"),
        ("a,b\n" * 300_000, "1 MiB"),
    ],
    ids=["empty", "apart", "nodes", "links", "bytes"],
)
def test_a_graph_that_makes_no_pattern(edges, message, tmp_path):
    (tmp_path / "edges.csv").write_text(f"source,target\n{edges}")
    assert message in refusal(tmp_path)


def test_graph_files_are_told_from_queries(tmp_path):
    graph = {
        "directed": True,
        "nodes": [{"id": "a", "city": "Tromsø"}, {"id": "b"}],
        "links": [{"source": "a", "target": "b"}],
    }
    (tmp_path / "graph.json").write_text(json.dumps(graph))
    (tmp_path / "edges.txt").write_text("# (from, to)\na b\n")
    assert load_query(str(tmp_path / "graph.json")) == QUERY
    assert load_query(str(tmp_path / "edges.txt")) == parse_text("(a)-->(b)")
    (tmp_path / "graph.json.gz").write_bytes(gzip.compress(json.dumps(graph).encode()))
    assert load_query(str(tmp_path / "graph.json.gz")) == QUERY


def test_a_guessed_code_page_is_announced(tmp_path):
    (tmp_path / "q.cypher").write_text(TEXT, encoding="cp1252")
    warnings = []
    assert load_query(str(tmp_path / "q.cypher"), on_warning=warnings.append) == QUERY
    assert "Windows-1252" in warnings[0]
