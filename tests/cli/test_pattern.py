import json
import os
import subprocess
import sys

import pytest

ASCII_LOCALE = {**os.environ, "PYTHONIOENCODING": "ascii"}


def pattern(*arguments):
    command = [sys.executable, "-m", "p2pmatch", "pattern", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=ASCII_LOCALE)


def test_it_converts_both_ways():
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
