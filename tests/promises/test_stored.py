"""Files that the release wrote still open, whole. Its state folder is in tests/live/store-1."""

import json
import shutil
import tomllib
from dataclasses import astuple
from pathlib import Path

import pytest

from p2pmatch import Scenario
from p2pmatch.console.history import History
from p2pmatch.debug.tracing import open_trace
from p2pmatch.device.config import make_settings, read_config
from p2pmatch.device.fleet import read_fleet
from p2pmatch.network.zmq.keys import read_key_file, step_key_file

STORED = Path(__file__).parent / "0.1.0" / "stored"


def contains(whole, part):
    """Objects may have gained keys; all else is equal."""
    if isinstance(part, dict):
        return all(key in whole and contains(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return whole == part


def test_a_key_file_in_the_middle_of_a_change_of_key(tmp_path):
    old, new = json.loads((STORED / "fingerprints.json").read_text())
    path = Path(shutil.copy(STORED / "keys.json", tmp_path))
    assert [key.fingerprint for key in read_key_file(path)] == [old, new]
    step, keys = step_key_file(path)
    assert (step, [key.fingerprint for key in keys]) == (2, [new, old])


def test_a_peers_settings():
    peer = make_settings(read_config(STORED / "peers" / "peer.toml"))
    assert (peer.name, peer.listen, peer.join) == ("north", "0.0.0.0:7000", ["south.local:7000"])
    assert (peer.key, peer.data) == (STORED / "peers" / "network.key", [Path("/srv/p2pmatch")])
    assert (peer.state, peer.keep) == (Path("/var/lib/p2pmatch"), 30 * 86_400)
    assert (peer.max_queries, peer.max_query_memory) == (4, 300 << 20)


def test_a_fleets_settings():
    folder = STORED / "peers"
    fleet = read_fleet(folder / "fleet.toml")
    assert {name: (peer.data, peer.key) for name, peer in fleet.items()} == {
        name: ([folder / "data" / f"shard-{number}"], folder / "fleet.key")
        for number, name in enumerate(["north", "south", "east"])
    }
    assert fleet["north"].listen == "127.0.0.1:7001"
    assert (fleet["east"].state, fleet["east"].keep) == (folder / "east.state", 7 * 86_400)


@pytest.mark.parametrize("path", sorted(STORED.glob("scenarios/*.toml")), ids=lambda p: p.stem)
def test_a_scenario(path):
    assert Scenario.load(path).about == tomllib.loads(path.read_text())["about"]


def test_a_scenario_still_means_the_same():
    (query,) = Scenario.load(STORED / "scenarios" / "death.toml").run().queries
    assert (query.passed, query.result.peers.missing) == (True, ("south",))


def test_a_trace():
    written = json.loads((STORED / "trace.json").read_text())
    del written["format"], written["version"]
    assert written["exchanges"]
    assert contains(open_trace(STORED / "trace.json").to_json(), written)


def test_the_consoles_history(tmp_path):
    (entry,) = History(Path(shutil.copy(STORED / "history.sqlite", tmp_path))).latest(10)
    assert astuple(entry) == (
        1.5,
        "match",
        "data",
        "(a)-->(b)",
        3,
        10,
        20,
        2,
        "proven",
        0.25,
        900,
        8,
    )
