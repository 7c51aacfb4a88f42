"""Scenario files and scripts on the simulator."""

import json
import re
import runpy
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from p2pmatch.errors import InputError
from p2pmatch.scenario import keys, runner
from p2pmatch.scenario.script import Scenario
from tests.fleet import run_cli

ROOT = Path(__file__).resolve().parents[2]
SHIPPED = ROOT / "scenarios"
SMALL = {"nodes": 200, "pattern_size": 3}


def small(**setup):
    return Scenario("test", **{"data": SMALL, "links": {"latency": "20ms"}, **setup})


def failures(report):
    return [(q.name, c.name) for q in report.queries for c in q.checks if not c.passed]


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_scenario_passes(path):
    assert failures(Scenario.load(path).run()) == []


def test_the_shipped_script_passes():
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(SHIPPED / "rolling_restart.py"))


def test_the_manual_runs_and_names_every_key(tmp_path):
    manual = (ROOT / "docs/scenarios.md").read_text(encoding="utf-8")
    (tmp_path / "manual.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.S)[1])
    assert Scenario.load(tmp_path / "manual.toml").run().passed
    tables = [table for name, table in vars(keys).items() if name.endswith("Keys")]
    words = set(re.findall(r"`\[*(\w+)", manual))
    assert {key for table in tables for key in keys.keys_of(table)} - words == set()


def test_a_seed_gives_the_same_report_in_any_process():
    path = SHIPPED / "one-way.toml"
    done = run_cli("scenario", path, "--json", "--seed", 7)
    assert done.returncode == 0, done.stderr
    here = Scenario.load(path).run(seed=7).to_json()
    assert json.loads(done.stdout) == json.loads(json.dumps(here))
    assert here["links"] != Scenario.load(path).run(seed=8).to_json()["links"]


def test_a_failed_expectation_is_named_and_exits_1(tmp_path):
    text = (SHIPPED / "death.toml").read_text().replace('["south"]', '["east"]')
    (tmp_path / "wrong.toml").write_text(text.replace("A peer dies", r"\u001b[31m"))
    done = run_cli("scenario", tmp_path / "wrong.toml")
    assert done.returncode == 1
    assert "FAILED survivors, missing: expected east, got south" in done.stdout
    assert "crash south" in done.stdout and "east <-> north" in done.stdout
    assert "\x1b" not in done.stdout


def test_each_expectation_can_fail():
    scenario = small()
    scenario.add_event(crash="p2")
    wrong = {"status": "proven", "missing": [], "matches": 11, "recall": 1, "max_bytes": 10}
    wrong |= {"first_within": "1ms", "within": "1ms"}
    scenario.add_query(name="q", expect=wrong)
    assert failures(scenario.run()) == [("q", key) for key in wrong]


def test_a_false_claim_fails_whatever_is_expected(monkeypatch):
    async def without_the_best(*arguments, **options):
        result = await honest(*arguments, **options)
        return replace(result, matches=result.matches[1:])

    honest = runner.find_matches
    monkeypatch.setattr(runner, "find_matches", without_the_best)
    scenario = small()
    scenario.add_query(name="q")
    report = scenario.run()
    assert failures(report) == [("q", "truth")]
    assert report.queries[0].recall == 0.9


def test_an_event_that_misses_its_query_fails():
    scenario = small()
    scenario.add_query(name="q")
    scenario.add_event(during="q", at="1h", crash="p0")
    assert failures(scenario.run()) == [("q", "crash p0")]


def test_a_query_that_cannot_join_has_failed():
    scenario = small()
    scenario.add_event(crash=["p0", "p1", "p2"])
    scenario.add_query(expect={"status": "failed"})
    report = scenario.run()
    assert report.passed and "no peer" in report.queries[0].error


def test_events_happen_when_they_are_due_and_are_undone():
    scenario = small()
    scenario.add_event(at=1, flap=["p0", "p1"], period=2, duration=3)
    scenario.add_event(at="500ms", crash="p2", duration=1, new_address=True)
    scenario.add_query(name="q", at=5)
    assert scenario.run().timeline[:-1] == (
        (0.5, "crash p2"),
        (1, "cut p0 <-> p1"),
        (1.5, "restart p2 at a new address"),
        (2, "heal p0 <-> p1"),
        (3, "cut p0 <-> p1"),
        (4, "heal p0 <-> p1"),
        (5, "ask q"),
    )


@pytest.mark.parametrize(
    "change",
    [
        {"shape": "*", "latency": "200ms"},
        {"shape": "*", "jitter": "400ms"},
        {"shape": "originator", "loss": "30%"},
        {"shape": "p1", "bandwidth": "8kbit", "shared": True},
        {"shape": "originator", "profile": "satellite", "one_way": True},
    ],
)
def test_shaping_slows_a_query_until_it_is_restored(change):
    scenario = small()
    scenario.add_event(at=10, duration=100, **change)
    for at in (0, 10, 200):
        scenario.add_query(at=at)
    before, during, after = (query.seconds for query in scenario.run().queries)
    assert during > 2 * max(before, after)


@pytest.mark.parametrize(
    "data",
    [
        'files = "all.csv"',
        'files = ["all.csv"]\nsplit_by = "site"',
        'shards = { p0 = "all.csv", p2 = ["all.csv"] }',
    ],
)
def test_data_and_patterns_come_from_files_beside_the_scenario(tmp_path, data):
    (tmp_path / "all.csv").write_text("source,target,site\na,b,x\nb,c,y\nc,a,z\nc,d,z\n")
    (tmp_path / "ring.txt").write_text("(x)-->(y)-->(z)-->(x)")
    (tmp_path / "own.toml").write_text(
        f"version = 1\n[data]\n{data}\n"
        '[[query]]\npattern = "ring.txt"\nexpect.matches = 1\n'
        '[[query]]\npattern = "(x)-->(y)"\nexpect.matches = 4\n'
        "[[query]]\npattern.nodes.x = {}\nk = 3\nexpect.matches = 3\n"
    )
    assert failures(Scenario.load(tmp_path / "own.toml").run()) == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[flet]", 'flet: unknown key; did you mean "fleet"?'),
        ("links.latancy = 1", 'links.latancy: unknown key; did you mean "latency"?'),
        ('links.profile = "satelite"', 'did you mean "satellite"?'),
        ('links.latency = "soon"', 'expected a time such as "300ms"'),
        ('links.bandwidth = "64kB"', "expected a rate"),
        ("links.loss = 5", "links.loss: must be from 0 to 1"),
        ("fleet.peers = 100000", "fleet.peers: must be from 1 to 256"),
        ('fleet.peers = ["a", "a"]', '"a" is named twice'),
        ('fleet.peers = ["originator"]', "a peer's name is"),
        ('fleet.replicas.spare = "p9"', '"p9" is no peer'),
        ("data.nodes = 0", "data: nodes must be from 1"),
        ('data.split_by = "site"', "data.split_by: needs `files`"),
        ('data.files = "x.csv"', "query[0].pattern: is needed"),
        ('[[event]]\ncrash = "p11"', 'event[0].crash: "p11" is no peer; did you mean "p1"?'),
        ("[[event]]\nat = 1", "exactly one of"),
        ('[[event]]\ncrash = "p0"\nloss = 0.1', "event[0].loss: does not go with `crash`"),
        ('[[event]]\nflap = "p0"', "needs a `period`"),
        ('[[event]]\nflap = "p0"\nperiod = 1e-9\nduration = 1', "at most 10,000 times"),
        ('[[event]]\ncut = ["p0", "p1", "p2"]', "one device, two"),
        ('[[event]]\npartition = [["p0"], ["p0"]]', "named twice"),
        ('[[event]]\ncrash = "p0"\nduring = "query-2"', 'did you mean "query-1"?'),
        ('[event]\ncrash = "p0"', "expected a list of [[event]] tables"),
        ('[[query]]\nafter = "query-1"', "is no earlier query"),
        ('[[query]]\npattern = "pattern-2"', "is no planted pattern"),
        ('[[query]]\nexpect.status = "proved"', 'did you mean "proven"?'),
        ("links = [", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(f"version = 1\n{text}\n[[query]]\n")
    with pytest.raises(InputError, match=rf"bad\.toml.*{re.escape(words)}"):
        Scenario.load(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "version: is missing"), ("version = 2", "reads version 1"), ("version = 1", "at least")],
)
def test_a_file_needs_its_version_and_a_query(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        Scenario.load(tmp_path / "bad.toml")


def test_a_python_file_is_never_run_by_the_command():
    done = run_cli("scenario", SHIPPED / "rolling_restart.py")
    assert done.returncode == 2 and "run it as `python" in done.stderr


def test_a_wrong_value_under_any_key_is_an_input_error():
    """Whatever loads is fine too: the point is that nothing else is raised."""
    odd = [None, True, -1, 1e400, float("nan"), "", "\0", [], [[]], [1], {}, {"a": []}]
    document = tomllib.loads((SHIPPED / "satellite.toml").read_text())
    tables = {"fleet": keys.FleetKeys, "data": keys.DataKeys, "links": keys.LinkKeys}
    scenario, refused = small(), 0
    attempts = [
        (lambda value, name=name, key=key: small(**{name: document[name] | {key: value}}))
        for name, table in tables.items()
        for key in keys.keys_of(table)
    ]
    for key in keys.keys_of(keys.EventKeys):
        rest = {} if key in keys.keys_of(keys.ActionKeys) else {"shape": "p0", "loss": 0}
        attempts.append(lambda value, key=key, rest=rest: scenario.add_event(**rest | {key: value}))
    for key in keys.keys_of(keys.QueryKeys):
        attempts.append(lambda value, key=key: scenario.add_query(**{key: value}))
    for key in keys.keys_of(keys.ExpectKeys):
        attempts.append(lambda value, key=key: scenario.add_query(expect={key: value}))
    for attempt in attempts:
        for value in odd:
            try:
                attempt(value)
            except InputError:
                refused += 1
    assert refused > 0.9 * len(attempts) * len(odd)
