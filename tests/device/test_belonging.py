"""Whose data a proof covers, as an operator sees it: real processes, folders and commands."""

import json
import shutil
import signal
import sys

import pytest

from p2pmatch.cli.coverage import read_expected
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.startup import prepare_peer
from p2pmatch.errors import InputError
from p2pmatch.network.logs import EventLog
from tests.fleet import PROGRAM, Fleet, run_cli, wait_until
from tests.live.data import LINK, save_links
from tests.promises.test_stored import STORED

AS_VERSION_1 = (
    "import runpy, p2pmatch.network.wire as wire; wire.VERSION = 1; "
    "runpy.run_module('p2pmatch', run_name='__main__')"
)


def asked(fleet, *flags):
    document = json.loads(fleet.run("match", LINK, "--json", *flags).stdout)
    reasons = {absence["name"]: absence["reason"] for absence in document.get("absences", ())}
    assert document["peers"]["missing"] == list(reasons)
    return document["status"], len(document["matches"]), reasons


def test_a_reboot_and_then_a_lost_folder(tmp_path):
    state = tmp_path / "state"
    with Fleet(tmp_path) as fleet:
        fleet.start({"hub": save_links(tmp_path / "hub.csv", "ab")})
        fleet.start({"my sensor": None}, "--state", state)
        sensor, batch = fleet.peers["my sensor"], save_links(tmp_path / "batch.csv", "cd")
        assert run_cli("add", batch, "--to", sensor.address, *fleet.key_flags).returncode == 0
        sensor.stop()
        done = fleet.run("match", LINK, "--expect", "van")
        assert done.returncode == 3
        assert "This covers 1 of 3 peers" in done.stdout
        assert "my sensor was stopped (since 20" in done.stdout
        assert "run `p2pmatch forget 'my sensor'`" in done.stdout
        assert "van is expected, but is not in the directory" in done.stdout
        assert fleet.json("info", exit_code=3)["peers"]["missing"] == ["my sensor"]

        shutil.rmtree(state)
        sensor.launch()
        fleet.wait_for({"my sensor": "alive"})
        assert asked(fleet) == ("peers-missing", 1, {"my sensor": "lost-data"})
        assert "this name had data that this peer lacks" in sensor.log.read_text()
        assert fleet.json("forget", "my sensor") == {"forgotten": "my sensor", "running": True}
        assert asked(fleet) == ("proven", 1, {})


def test_a_fleet_is_upgraded_peer_by_peer_from_the_releases_folders(tmp_path):
    states = shutil.copytree(STORED / "states", tmp_path / "states")
    with Fleet(tmp_path) as fleet:
        north = fleet.add("north", None, "--state", states / "north", join=[])
        wait_until(fleet.states, "north")
        assert asked(fleet) == ("peers-missing", 1, {"south": "left"})
        south = fleet.add("south", None)
        south.stop(signal.SIGKILL)
        flags = south.command[len(PROGRAM) :]
        south.command = [sys.executable, "-c", AS_VERSION_1, *flags]
        south.launch()
        wait_until(lambda: "another version" in north.log.read_text(), "a word from south")
        assert asked(fleet) == ("peers-missing", 1, {"south": "version"})
        south.stop(signal.SIGKILL)
        south.command = [*PROGRAM, *flags, "--state", str(states / "south")]
        south.launch()
        fleet.wait_for({"south": "alive"})
        assert asked(fleet) == ("proven", 2, {})


@pytest.mark.parametrize("gone", ["one file", "every file", "the folder"])
def test_a_peer_whose_sources_have_vanished_serves_what_it_stored(tmp_path, gone):
    data, warnings = tmp_path / "volume", []
    log = EventLog(lambda level, _, fields: level == "warning" and warnings.append(fields))

    def edges_served():
        settings = PeerSettings("127.0.0.1:0", data=[data], state=tmp_path / "state")
        with prepare_peer(settings, log) as peer:
            return peer.shard.merged.edge_count

    data.mkdir()
    (data / "nodes.csv").write_text("id\na\n")
    save_links(data / "edges.csv", "ab", "cd")
    assert (edges_served(), warnings) == (2, [])
    (data / "edges.csv").unlink()
    if gone != "one file":
        (data / "nodes.csv").unlink()
    if gone == "the folder":
        data.rmdir()
    assert edges_served() == 2
    assert f"vanished from {data}" in warnings[0]["reason"]
    data.mkdir(exist_ok=True)
    for name in ("nodes.csv", "edges.csv"):
        (data / name).write_text("")
    assert edges_served() == 0


def test_a_volume_that_is_unmounted_under_a_running_peer(tmp_path):
    data = tmp_path / "volume"
    data.mkdir()
    save_links(data / "edges.csv", "ab")
    with Fleet(tmp_path) as fleet:
        log = fleet.start([data], "--state", tmp_path / "state").peers["p0"].log
        (data / "edges.csv").unlink()
        wait_until(lambda: "have vanished" in log.read_text(), "the warning")
        assert asked(fleet) == ("proven", 1, {})
        save_links(data / "edges.csv", "ab", "cd")
        wait_until(lambda: "read the changed" in log.read_text(), "the new files")


def test_only_a_shard_that_nothing_can_change_is_fixed(tmp_path):
    def fixed(**settings):
        return PeerSettings("127.0.0.1:0", **settings).shard_is_fixed

    kept = {"state": tmp_path / "a" / "state", "read_only": True}
    assert fixed(data=[tmp_path]) and fixed(**kept)
    for more in ({"read_only": False}, {"data": [tmp_path]}, {"inbox": tmp_path}, {"keep": 5}):
        assert not fixed(**kept | more)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_expected_names(tmp_path, encoding):
    path = tmp_path / "fleet.txt"
    path.write_bytes("# The fleet\r\nnorth \r\n\r\nZoë's van\r\n".encode(encoding))
    assert read_expected([str(path), "south", "north"]) == ("north", "Zoë's van", "south")
    for content, complaint in (
        (b"\n", "names no peer"),
        (b"a\n\x01", "line 2"),
        (b"\xe9", "UTF-8"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=complaint):
            read_expected([str(path)])
