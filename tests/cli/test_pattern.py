import json

import pytest

from tests.fleet import Fleet, run_cli


def pattern(*arguments):
    return run_cli("pattern", *arguments)


def test_it_converts_both_ways_in_any_locale(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    text = '(a:Person! {age: ~40 +- 10, city: "Tromsø"})-[:knows*..2]-(b) MISSING 1'
    document = pattern(text, "--json").stdout
    assert json.loads(document)["nodes"]["a"]["age"] == {"near": 40, "scale": 10}
    assert pattern(document).stdout == f"{text}\n"


def test_it_cuts_a_pattern_from_data(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,label,age\n007,Spy,40\nm,Boss,60\n")
    (tmp_path / "edges.csv").write_text("source,target\n007,m\nm,x\nx,y\n")
    around = "--around", "007", "--data", tmp_path
    assert pattern(*around, "--hops", 2).stdout == "(`007`:Spy)-->(m:Boss)-->(x)\n"
    done = pattern(*around, "--attribute", "age", "--attribute", "lable", "--json")
    assert json.loads(done.stdout)["nodes"]["m"] == {"age": {"near": 60}}
    assert 'did you mean "label"?' in done.stderr
    assert done.returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either QUERY"),
        (["(a)", "--hops", 2], "need --around"),
        (["--around", "a"], "--data PATH or --join"),
        (["(a)-->"], "\n  (a)-->\n        ^"),
    ],
)
def test_bad_usage_exits_2(arguments, message):
    done = pattern(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_a_pattern_cut_over_real_peers_finds_its_origin_and_its_twin(tmp_path):
    shards = {"north": "a,b,pays\ny,z,owns\n", "south": "b,c,owns\nx,y,pays\n"}
    for name, edges in shards.items():
        (tmp_path / f"{name}.csv").write_text(f"source,target,label\n{edges}")
    with Fleet(tmp_path) as fleet:
        fleet.start([tmp_path / f"{name}.csv" for name in shards])
        text = fleet.run("pattern", "--around", "a", "--hops", 2).stdout
        assert text == "(a)-[:pays]->(b)-[:owns]->(c)\n"
        matches = fleet.json("match", text)["matches"]
    assert {"".join(m["nodes"].values()): m["cost"] for m in matches} == {"abc": 0, "xyz": 0}
