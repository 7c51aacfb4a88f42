"""`p2pmatch match` as a person or a script runs it."""

import json
import re
import shlex
from pathlib import Path

import pytest

from tests.fleet import Fleet, run_cli
from tests.shared import public_data


@pytest.fixture
def data(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,label,age\nann,Person,43\n[red]\x1b[2J,Person,58\n")
    (tmp_path / "edges.csv").write_text("source,target,label\nann,[red]\x1b[2J,knows\n")
    return tmp_path


def test_the_table_shows_cost_score_differences_and_the_verdict(data):
    done = run_cli("match", "(a:Persons {age: ~40 +- 10})-->(b)", "--data", data)
    assert done.returncode == 0
    assert done.stdout.split("\n")[2].split()[:5] == ["1", "1.300", "0.771", "ann", r"[red]\x1b[2J"]
    assert "a.age is 43, wanted ~40 +- 10 (+0.3)" in done.stdout
    assert "Proven: 1 match" in done.stdout
    assert "did you mean 'Person'?" in done.stderr
    assert 'warning: even the best match misses label: "Persons" of a' in done.stderr


def test_json_has_what_the_contract_promises(data):
    query = data / "query.json"
    query.write_text(json.dumps({"nodes": {"a": {"age": {"near": 43}}}}))
    document = json.loads(run_cli("match", query, "--data", data, "-k", 1, "--json").stdout)
    [match] = document["matches"]
    assert (document["status"], match["cost"], match["score"]) == ("proven", 0, 1)
    assert match["nodes"] == {"a": "ann"}
    assert document["peers"]["missing"] == []
    assert document["stats"].keys() == {"seconds", "bytes", "messages"}
    counted = json.loads(run_cli("match", query, "--data", data, "--count", "--json").stdout)
    assert (counted["count"], "matches" in counted) == (2, False)


def test_a_huge_k_lists_all_and_an_id_is_priced_by_any_term(data):
    (data / "nodes.csv").write_text("id\n7\n")
    done = run_cli("match", "(a {id: mix {id: 1}})", "--data", data, "-k", 10**30, "--json")
    assert [match["cost"] for match in json.loads(done.stdout)["matches"]] == [0, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (['{"nodes": {"a": {"x": {"neer": 1}}}}'], "nodes.a.x"),
        (["(a)-->"], "^"),
        (["(a)", "--max-cost", "nan"], "max-cost"),
        (["(a)", "--timeout", "0"], "timeout"),
        (["(a)", "--json", "--csv"], "either --json or --csv"),
    ],
)
def test_bad_input_exits_2_with_its_cause(data, arguments, cause):
    done = run_cli("match", *arguments, "--data", data)
    assert done.returncode == 2
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


def test_the_manuals_worked_example_prints_what_it_shows():
    manual = (Path(__file__).parents[2] / "docs" / "matching.md").read_text()
    examples = re.findall(r"```sh\np2pmatch (.*?)```\n```text\n(.*?)```", manual, re.DOTALL)
    assert len(examples) == 2
    for command, shown in examples:
        words = shlex.split(command.replace("\\\n", ""))
        printed = run_cli(*(public_data(w) if w == "dblp4" else w for w in words)).stdout
        assert all(line in printed for line in shown.splitlines())


def test_conditions_their_flags_and_cypher(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target,time\na,b,1\na,b,2\na,b,9\nb,c,3\nd,b,4\n")
    query = "(x)-[s]->(y)-[t]->(z) WHERE t.time > s.time AND t.time ~ s.time +- 4"

    def ask(*arguments):
        return run_cli("match", *arguments, "--data", tmp_path).stdout

    table = ask(query, "--per", "y", "--show", "time")
    assert "t.time is 3, s.time is 2, wanted t.time ~ s.time +- 4 (+0.25)" in table
    assert "link 1 (x)-(y): 2" in table
    header, *rows = ask(query, "--distinct", "edges", "--csv").splitlines()
    assert header.endswith(
        "t.time,s.time,condition 1 cost,condition 2 cost,link 1 (x)-(y).time,link 2 (y)-(z).time"
    )
    assert [row.split(",", 11)[-1] for row in rows] == ["2,0.0,0.25,2,3", "1,0.0,0.5,1,3"]
    why = run_cli(
        "explain", query, "x=d", "y=b", "z=c", "--show", "time", "--data", tmp_path
    ).stdout
    assert re.search(r"WHERE +t.time > s.time +t.time: 3 +rules it out\n +s.time: 4", why)
    assert re.search(r"WHERE +t.time ~ s.time \+- 4 +t.time: 3 +0.250", why)
    assert re.search(r"d -> b +0.000\n +time +4\n", why)
    assert "Proven: no match" in ask(query, "--exact")
    rows = ask("MATCH (x)-->(y) RETURN y, count(*) AS n ORDER BY n DESC")
    assert [line.split() for line in rows.splitlines()[2:4]] == [["b", "4"], ["c", "1"]]
    assert "Proven: 2 rows." in rows


def test_a_match_shows_its_edges_with_times_and_amounts_first(tmp_path):
    (tmp_path / "edges.csv").write_text(
        "source,target,label,a,b,c,when,amount\nann,bob,pays,x,y,=1+z,2024-03-01,70\n"
    )
    ask = "match", "(p)-[:pays]->(q)", "--data", tmp_path
    assert "ann -> bob: amount 70, when 2024-03-01, a x, and 2 more" in run_cli(*ask).stdout
    header, row = run_cli(*ask, "--csv").stdout.splitlines()
    cells = dict(zip(header.split(","), row.split(","), strict=True))
    link = "link 1 (p)-(q)"
    assert list(cells)[:9] == [
        *("rank", "cost", "score", "(p)", "(q)"),
        *(link + end for end in ("", " cost", ".label", ".label cost")),
    ]
    assert [cells[f"{link}.{n}"] for n in ("when", "amount", "c")] == ["2024-03-01", "70", "'=1+z"]


def test_conditions_and_cypher_over_real_peers(tmp_path):
    folders = [tmp_path / name for name in ("one", "other")]
    for folder, edges in zip(folders, ["a,b,1\nb,c,3\n", "a,b,1\na,b,2\na,b,9\n"], strict=True):
        folder.mkdir()
        (folder / "edges.csv").write_text(f"source,target,time\n{edges}")
    pattern = "(x)-[s]->(y)-[t]->(z) WHERE t.time > s.time"
    with Fleet(tmp_path) as fleet:
        fleet.start(folders)
        matches = fleet.json("match", pattern, "--distinct", "edges")["matches"]
        summed = fleet.json("match", f"MATCH {pattern} RETURN z, sum(s.time) AS total")
    assert sorted(m["links"][0]["edges"][0]["attributes"]["time"] for m in matches) == ["1", "2"]
    assert (summed["columns"], summed["rows"]) == (["z", "total"], [["c", 3]])
