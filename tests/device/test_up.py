"""`p2pmatch up` and `p2pmatch peer`, as real processes."""

import json
import os
import pty
import signal
import socket
import subprocess
import sys

import pytest

from p2pmatch.network.zmq.keys import create_key_file
from tests.device.running import peers_under, running
from tests.fleet import free_address, run_cli, wait_until


def write_fleet(folder, **listens):
    """Each peer holds one edge of a path."""
    create_key_file(folder / "net.key")
    text = '[defaults]\nkey = "net.key"\n'
    for number, (name, listen) in enumerate(listens.items()):
        (folder / f"{name}.csv").write_text(f"source,target\nn{number},n{number + 1}\n")
        text += f'[peers.{name}]\ndata = "{name}.csv"\nlisten = "{listen}"\n'
    (folder / "fleet.toml").write_text(text)
    return folder / "fleet.toml"


def ipv6_loopback():
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6):
            return "[::1]"
    except OSError:
        return "127.0.0.1"


def test_a_fleet_on_ipv6_and_a_host_name_answers_restarts_and_stops(tmp_path):
    fleet = write_fleet(tmp_path, north=f"{ipv6_loopback()}:0", south="localhost:0")
    log = tmp_path / "log"
    environment = os.environ | {"P2PMATCH_STATE": str(tmp_path / "not-for-the-peers")}

    def logged(event):
        entries = map(json.loads, log.read_text().split("\n")[:-1])
        return [entry for entry in entries if entry["event"] == event]

    with log.open("w") as file, running("up", fleet, "--json", stderr=file, env=environment) as up:
        north, south = json.loads(up.stdout.readline())["peers"]
        asking = ["--join", north["address"], "--key", tmp_path / "net.key", "--json"]
        (found,) = json.loads(run_cli("match", "(a)-->(b)-->(c)", *asking).stdout)["matches"]
        assert found["nodes"] == {"a": "n0", "b": "n1", "c": "n2"}

        (tmp_path / "south.csv").rename(tmp_path / "away")
        os.kill(south["pid"], signal.SIGKILL)
        killed, failed, *_ = wait_until(
            lambda: logged("restarting")[1:] and logged("restarting"), "it"
        )
        assert (killed["reason"], killed["after"]) == ("signal 9 ended it", "0.5 s")
        assert ("south.csv" in failed["reason"], failed["after"]) == (True, "1 s")
        (tmp_path / "away").rename(tmp_path / "south.csv")
        wait_until(lambda: len(logged("serving")) == 3, "the restart")
        assert len(peers_under(tmp_path)) == 2

        up.terminate()
        assert (up.wait(60), up.stdout.read()) == (0, "")
    assert {entry["at"] for entry in logged("stopped")} == {"north", "south"}
    assert not peers_under(tmp_path)
    assert not (tmp_path / "not-for-the-peers").exists()


def test_a_peer_that_cannot_start_stops_the_fleet_with_its_own_message(tmp_path):
    fleet = write_fleet(tmp_path, north="127.0.0.1:0", south="127.0.0.1:0")
    (tmp_path / "south.csv").write_text("source,target\na,b,c,d\n")
    done = run_cli("up", fleet)
    assert done.returncode == 2
    assert f"error: the peer south cannot start: {tmp_path}/south.csv" in done.stderr
    assert not peers_under(tmp_path)


@pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux tells a child of its parent's death"
)
def test_killing_the_supervisor_leaves_no_peer(tmp_path):
    with running("up", write_fleet(tmp_path, north="127.0.0.1:0")) as up:
        assert any("The fleet is up" in line for line in up.stdout)
        assert peers_under(tmp_path)
    wait_until(lambda: not peers_under(tmp_path), "the peer's end")


def test_sigterm_while_the_data_loads_is_a_clean_stop(tmp_path):
    rows = "".join(f"a{number},b{number}\n" for number in range(300_000))
    (tmp_path / "edges.csv").write_text(f"source,target\n{rows}")
    flags = "--listen", free_address(), "--data", tmp_path / "edges.csv", "--state", tmp_path / "s"
    with running("peer", *flags, stderr=subprocess.PIPE) as peer:
        wait_until((tmp_path / "s").exists, "the state folder")
        peer.terminate()
        assert ("Traceback" in peer.communicate()[1], peer.returncode) == (False, 0)


def test_on_a_terminal_logs_are_readable_and_closing_it_is_a_clean_stop(tmp_path):
    address = free_address()
    (tmp_path / "peer.toml").write_text(f'listen = "{address}"\nname = "file"')
    screen, terminal = pty.openpty()
    environment = os.environ | {"P2PMATCH_NAME": "variable", "NO_COLOR": "1"}
    arguments = "peer", "--config", tmp_path / "peer.toml", "--json"
    with running(*arguments, stderr=terminal, env=environment) as peer:
        os.close(terminal)
        with os.fdopen(screen) as shown:
            line = shown.readline()
        assert "serving" in line
        assert "{" not in line
        peer.send_signal(signal.SIGHUP)
        assert peer.wait(60) == 0
        assert json.load(peer.stdout) == {"name": "variable", "address": address, "state": "left"}
