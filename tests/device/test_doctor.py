"""Each reason why a peer cannot join is told apart, on real sockets."""

import asyncio
import json
import socket

import pytest
import uvloop

from p2pmatch.device.diagnosis import Diagnosis
from p2pmatch.network import contact, wire
from p2pmatch.network.zmq.keys import create_key_file
from tests.fleet import Fleet, free_address, run_cli, wait_until
from tests.network.rigs import quiet_peer, states, until


@pytest.fixture
def key(tmp_path):
    create_key_file(tmp_path / "key")
    return tmp_path / "key"


async def troubles(patience=20, **values):
    findings = []
    await Diagnosis(values, patience, findings.append).run()
    assert findings
    return [f"{f.verdict} {f.check}: {f.detail}" for f in findings if f.verdict != "ok"]


def beside_a_seed(key, change):
    """The troubles of a sound peer, once `change(seed)` has replaced some of its settings."""

    async def main():
        async with quiet_peer(name="seed", key_file=key) as seed:
            values = {"listen": free_address(), "join": [seed.address], "key": key}
            found = await troubles(**values | change(seed))
            assert states(seed.endpoint) == {"seed": "alive"}
            return found

    return uvloop.run(main())


def test_a_sound_peer_has_no_trouble(key):
    assert beside_a_seed(key, lambda _: {}) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda _: {"join": [free_address()]}, "failed address: nothing listens on"),
        (lambda seed: {"join": [free_address(), seed.address]}, "warning address: nothing listens"),
        (lambda _: {"key": None}, "failed key: missing key"),
        (lambda _: {"advertise": free_address()}, "failed advertise: seed cannot dial back"),
        (lambda seed: {"advertise": seed.address}, "and reached seed instead"),
        (lambda _: {"name": "seed"}, "failed name: a live peer at"),
        (lambda seed: {"listen": seed.address}, "that port is in use, by the peer seed"),
    ],
)
def test_each_fault_is_named(key, change, words):
    (found,) = beside_a_seed(key, change)
    assert words in found


def test_faults_of_files(key, tmp_path):
    create_key_file(tmp_path / "other")
    for change, words in [
        ({"key": tmp_path / "other"}, "failed key: wrong key"),
        ({"key": tmp_path / "none"}, "failed key: cannot read"),
        ({"data": [tmp_path / "none"]}, "failed data: "),
    ]:
        (found,) = beside_a_seed(key, lambda _, change=change: change)
        assert words in found


def test_another_version(key, monkeypatch):
    monkeypatch.setattr(contact, "VERSION", wire.VERSION + 1)
    (found,) = beside_a_seed(key, lambda _: {})
    assert found.startswith("failed version: ")


def test_another_program_on_the_port():
    async def main():
        async with await asyncio.start_server(lambda _, out: out.close(), "127.0.0.1") as server:
            return await troubles(join=[f"127.0.0.1:{server.sockets[0].getsockname()[1]}"])

    (found,) = uvloop.run(main())
    assert "is open, but it is another program" in found


def test_a_host_that_drops_connections():
    # Once its queue is full, a listener that never accepts is as silent as a firewall.
    with socket.create_server(("127.0.0.1", 0), backlog=0) as server:
        address = server.getsockname()
        with socket.create_connection(address):
            (found,) = uvloop.run(troubles(0.5, join=[f"127.0.0.1:{address[1]}"]))
    assert "a firewall drops the port" in found


def test_a_running_peer_is_checked_from_its_file(key, tmp_path):
    listen, astray = free_address(), free_address()

    async def main():
        async with (
            quiet_peer(name="seed", key_file=key) as seed,
            quiet_peer(listen, name="north", advertise=astray, join=[seed.address], key_file=key),
        ):
            await until(lambda: "north" in states(seed.endpoint))
            keys = {"name": "north", "listen": listen, "advertise": astray, "join": seed.address}
            text = "".join(f'{name} = "{value}"\n' for name, value in keys.items())
            (tmp_path / "peer.toml").write_text(f'{text}key = "key"')
            (seen_by_a_user,) = await troubles(join=[seed.address], key=key)
            assert seen_by_a_user.startswith("warning peers: north is listed as")
            arguments = "doctor", "--config", tmp_path / "peer.toml", "--json"
            return await asyncio.to_thread(run_cli, *arguments)

    done = uvloop.run(main())
    told = json.loads(done.stdout)
    assert (done.returncode, told["ok"]) == (1, False)
    assert [check["check"] for check in told["checks"] if check["verdict"] != "ok"] == ["advertise"]


def test_a_running_peer_that_is_not_in_touch_with_its_seed(tmp_path):
    with Fleet(tmp_path) as fleet:
        peers = [fleet.add(name, join=[]) for name in ("north", "south")]
        for peer in peers:
            wait_until(lambda peer=peer: fleet.states(peer.address), peer.name)
        done = fleet.run("doctor", "--name", "south", "--listen", peers[1].address)
        assert done.returncode == 1
        assert "the network is split: north and south both run" in done.stdout
