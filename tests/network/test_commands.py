"""The network's commands, as real processes."""

import json
import signal

import pytest

from tests.fleet import Fleet, free_address, run_cli


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    (folder / "data").mkdir()
    (folder / "data" / "nodes.csv").write_text("id,label\na,Person\nb,[red]\n")
    with Fleet(folder) as fleet:
        yield fleet.start({"north": folder / "data", "south": None})


def assert_fails(done, code, words):
    assert (done.returncode, words in done.stderr) == (code, True), done.stderr
    assert "Traceback" not in done.stderr


def test_keygen_makes_a_private_file_and_never_overwrites(tmp_path):
    path = tmp_path / "key"
    assert json.loads(run_cli("keygen", path, "--json").stdout)["file"] == str(path)
    assert path.stat().st_mode & 0o777 == 0o600
    before = path.read_bytes()
    assert_fails(run_cli("keygen", path), 2, "never overwritten")
    assert path.read_bytes() == before


def test_peers_lists_the_directory(fleet):
    north, south = fleet.json("peers")
    assert north == {
        "name": "north",
        "address": fleet.peers["north"].address,
        "state": "alive",
        "nodes": 2,
        "rows": 2,
        "edges": 0,
        "labels": ["Person", "[red]"],
    }
    assert (south["name"], south["state"]) == ("south", "alive")
    assert "Person, [red]" in fleet.run("peers").stdout


def test_a_wrong_key_a_missing_key_and_a_wrong_address_exit_1(fleet, tmp_path):
    assert_fails(run_cli("peers", "--join", fleet.address), 1, "missing key")
    assert_fails(run_cli("peers", "--join", free_address()), 1, "cannot reach")
    stranger = Fleet(tmp_path).key_flags
    for command in (["peers"], ["peer", "--listen", free_address()]):
        assert_fails(run_cli(*command, "--join", fleet.address, *stranger), 1, "wrong key")


def test_a_peer_that_cannot_start_says_why(fleet):
    assert_fails(run_cli("peer", "--listen", fleet.address), 1, "port is in use")
    small = ["--max-query-memory", "lots"]
    assert_fails(run_cli("peer", "--listen", free_address(), *small), 2, "--max-query-memory")
    twin = fleet.run("peer", "--listen", free_address(), "--name", "south")
    assert_fails(twin, 1, "already called 'south'")
    fleet.wait_for({"south": "alive"})
    assert fleet.json("peers")[1]["address"] == fleet.peers["south"].address


def test_leaving_dying_forgetting_and_returning(tmp_path):
    with Fleet(tmp_path) as fleet:
        fleet.start([None] * 3)
        first = fleet.peers["p0"]
        assert first.stop(signal.SIGTERM) == 0
        fleet.wait_for({"p0": "left"})
        assert {json.loads(line)["level"] for line in first.log.read_text().splitlines()} == {
            "info"
        }
        first.launch()
        fleet.wait_for(dict.fromkeys(fleet.peers, "alive"))

        assert fleet.peers["p1"].stop(signal.SIGINT) == 0
        fleet.add("p1")
        fleet.wait_for({"p1": "alive"})

        assert_fails(fleet.run("forget", "p2"), 1, "p2 is alive")
        assert_fails(fleet.run("forget", "nobody"), 2, "no peer called 'nobody'")
        fleet.peers["p2"].stop(signal.SIGKILL)
        assert fleet.json("forget", "p2") == {"forgotten": "p2"}
        fleet.wait_for({"p2": None})
