"""Times, columns and messages, and the command as a user runs it."""

import json

import pytest

from p2pmatch.errors import InputError
from p2pmatch.jobs.like.model import LikeOptions
from tests.fleet import Fleet, run_cli
from tests.like.planting import shard_of
from tests.like.running import like_here

ROWS = [
    ("a", "b", 100, "2024-03-01T09:00Z"),
    ("b", "c", 99, "2024-03-02T17:00Z"),
    ("p", "q", 110, "2024-05-01T08:00Z"),
    ("q", "r", 108, "1714672800"),
]


def write(folder, rows, header="source,target,amount,time"):
    folder.mkdir()
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (folder / "edges.csv").write_text("\n".join(lines))
    return folder


@pytest.mark.parametrize(
    "period", [("2024-03-01", "2024-03-02"), (1709283600, "1709398800"), ("1 March 2024", None)]
)
def test_a_period_may_be_dates_or_unix_seconds(period):
    (match,) = like_here(shard_of(ROWS), LikeOptions(("a", "b", "c"), *period)).matches
    assert match.to_json()["period"] == {
        "from": "2024-05-01T08:00:00Z",
        "until": "2024-05-02T18:00:00Z",
    }


@pytest.mark.parametrize(
    ("ids", "more", "message"),
    [
        ("azy", {}, "no node has the id 'z', 'y'"),
        ("ac", {}, "not connected: none of the example's accounts pays another"),
        ("abp", {}, "not connected: no transaction joins 'p' to 'a', 'b'"),
        ("abc", {"until": "2024-03-01"}, "no transaction in that period joins 'c'"),
        ("ab", {"start": "2025-01-01"}, "period is empty.*runs from 2024-03-01T09:00:00Z"),
        ("a", {"start": "2025-01-01"}, "period is empty: 'a' has no transaction"),
        ("ab", {"start": 9, "until": 3}, "--from 9 is after --until 3"),
        ("ab", {"until": "soon"}, "cannot read --until 'soon' as a time"),
        ("ab", {"time_column": "When"}, "no edge has a value for 'when'.*'amount', 'time'"),
        ("ab", {"amount_column": "sum"}, "no edge has a value for 'sum'.*--amount-column"),
        ("ab", {"k": 0}, "k must be a whole number"),
        ("", {}, "1 to 50 ids"),
    ],
)
def test_a_bad_request_is_explained(ids, more, message):
    with pytest.raises(InputError, match=message):
        like_here(shard_of(ROWS), LikeOptions(tuple(ids), **more))


def test_unreadable_times_are_an_error_if_all_and_a_warning_if_some():
    bad, options = ("a", "b", 5, "Tuesday"), LikeOptions(("a", "b", "c"))
    with pytest.raises(InputError, match="cannot read the times in 'time', such as 'Tuesday'"):
        like_here(shard_of([bad]), LikeOptions(("a",)))
    result = like_here(shard_of([*ROWS, bad]), options)
    assert result.warnings == ("edges whose time cannot be read, such as 'Tuesday', are left out",)
    assert result.matches == like_here(shard_of(ROWS), options).matches


def test_edges_without_amounts_are_compared_by_time_alone():
    shard = shard_of([(a, b, time) for a, b, _, time in ROWS], ["time"])
    result = like_here(shard, LikeOptions(("a", "b", "c")))
    assert result.warnings[0].startswith("amounts are ignored")
    assert result.matches[0].phases[0].transactions[0].amount is None


def test_the_table_shows_each_group_beside_the_example(tmp_path):
    data = write(tmp_path / "data", ROWS, "source,target,Sum,When")
    columns = "--amount-column", "sum", "--time-column", "when"
    done = run_cli("like", "c", "b", "a", "--until", "2024-03-02", *columns, "--data", data)
    example, match = (" ".join(line.split()) for line in done.stdout.splitlines() if "1. " in line)
    assert done.returncode == 0
    assert "c, b, a 2024-03-01T09:00:00Z to 2024-03-02T17:00:00Z" in example
    assert "r, q, p 2024-05-01T08:00:00Z to 2024-05-02T18:00:00Z" in match


def test_real_peers_answer_as_one_process_does(tmp_path):
    options = LikeOptions(("a", "b", "c"))
    with Fleet(tmp_path) as fleet:
        fleet.start([write(tmp_path / "one", ROWS[:3]), write(tmp_path / "two", ROWS[1:])])
        document = fleet.json("like", *options.ids)
        table = fleet.run("like", "b", "-k", "1").stdout
    here = json.loads(json.dumps(like_here(shard_of(ROWS), options).to_json()))
    assert (document["status"], document["matches"]) == ("complete", here["matches"])
    assert document["matches"][0]["nodes"] == {"a": "p", "b": "q", "c": "r"}
    assert "q" in table.splitlines()[4].split()
