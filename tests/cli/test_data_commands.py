import json

from tests.fleet import Fleet, run_cli


def document(*arguments):
    done = run_cli(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_generated_graph_is_split_and_described_over_peers(tmp_path):
    made = document("generate", tmp_path / "made", "--nodes", 150, "--copies", 3, "--shards", 2)
    assert len(json.loads((tmp_path / "made/truth.json").read_text())["pattern-1"]) == 3
    cut = document("split", made["whole"]["path"], tmp_path / "cut", "--shards", 2, "--by", "label")
    alone = document("info", *(shard["path"] for shard in made["shards"]))
    with Fleet(tmp_path) as fleet:
        spread = fleet.start([shard["path"] for shard in cut["shards"]]).json("info")
    assert (alone["nodes"], alone["edges"]) == (150, 150 * 5 + 3 * 7)
    for key in ("status", "nodes", "edges", "exact", "node_labels", "edge_labels"):
        assert spread[key] == alone[key]
    assert spread["node_attributes"]["x"]["numbers"] == alone["node_attributes"]["x"]["numbers"]


def test_split_overwrites_nothing(tmp_path):
    (table := tmp_path / "edges.csv").write_text("source,target\na,b\n")
    done = run_cli("split", table, tmp_path, "--shards", 2)
    assert done.returncode == 2
    assert "not an empty folder" in done.stderr
    assert list(tmp_path.iterdir()) == [table]


def test_bad_rows_stop_a_command_or_are_reported(tmp_path):
    (table := tmp_path / "e.csv").write_text("source,target,label\na,b,\x1b[31mred\nc\n")
    stopped = run_cli("info", "--data", table)
    assert stopped.returncode == 2
    assert "e.csv, line 3" in stopped.stderr
    done = run_cli("info", "--data", table, "--skip-bad-rows", "--undirected")
    assert "e.csv, line 3" in done.stderr
    assert "2 nodes and 1 undirected edge" in done.stdout
    assert r"\x1b[31mred" in done.stdout
