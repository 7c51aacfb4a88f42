"""`p2pmatch learn`, in real processes."""

import json
import re

import pytest

from p2pmatch.graph.writer import write_folder
from p2pmatch.query.document import parse_query
from tests.fleet import Fleet, run_cli
from tests.learn.planting import TREE, Garden


def written(shard, folder):
    write_folder(shard.merged, folder)
    return folder


def test_real_peers_learn_a_query_that_match_accepts(tmp_path):
    garden = Garden(1500, 1)
    garden.plant(garden.design(TREE), 50)
    folders = [written(shard, tmp_path / f"s{n}") for n, shard in enumerate(garden.shards(2))]
    with Fleet(tmp_path) as fleet:
        document = fleet.start(folders).json("learn", "--save", tmp_path / "out")
        matches = fleet.json("match", tmp_path / "out" / "pattern-1.json")["matches"]
    (pattern,) = document["patterns"]
    assert (document["status"], document["peers"]["answered"]) == ("complete", ["p0", "p1"])
    assert (pattern["instances"], len(pattern["anomalies"])) == (50, 3)
    assert garden.planted[0].error_of(parse_query(pattern["query"]), 2) is not None
    assert set(matches[0]["nodes"].values()) in garden.planted[0].copies


def test_separate_examples_may_use_the_same_ids(tmp_path, monkeypatch):
    # The paths become part of the ids, whose hashes steer the search, so they must not vary.
    monkeypatch.chdir(tmp_path)
    design, flags = Garden(1, 0).design(TREE), []
    for number in range(12):
        example = Garden(6, number, density=0)
        example.plant(design, 1)
        flags += ["--data", written(example.whole(), tmp_path / f"e{number}").name]
    done = run_cli("learn", "--separate", *flags)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("->(") == len(TREE)
    assert re.search(r"n1=e\d+:v\d", done.stdout)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data", ".", "--min-instances", "1"], "--min-instances must be a whole number from 3"),
        (["--join", "127.0.0.1:1", "--separate"], "--separate needs --data"),
    ],
)
def test_bad_usage_names_the_flag(flags, message):
    done = run_cli("learn", *flags, "--json")
    assert done.returncode == 2
    assert message in json.loads(done.stdout)["error"]
