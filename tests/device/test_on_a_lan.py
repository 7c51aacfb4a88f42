"""Real peers behind NAT, with addresses that change, and finding each other, in namespaces."""

import sys

import pytest

from p2pmatch.network.zmq.addresses import Address
from p2pmatch.network.zmq.beacons import PORT, make_beacon, read_beacon
from p2pmatch.network.zmq.keys import NetworkKey, create_key_file
from tests.fleet import wait_until
from tests.lan import await_log, private_lan
from tests.live.data import LINK, save_links

HUB = "10.9.0.1:7000"
ALIVE = "peer is alive"


@pytest.fixture
def lan(tmp_path):
    with private_lan(tmp_path) as lan:
        yield lan


def test_devices_behind_nat_are_reached_by_name_after_their_hub_restarts(lan, tmp_path):
    centre, user = lan.host("10.9.0.1/24"), lan.host("10.9.0.9/24")
    hosts = {name: lan.behind_nat(f"10.9.0.{n}/24") for n, name in enumerate(["cam", "door"], 2)}
    hub = centre.peer("hub")
    for name, host in hosts.items():
        host.peer(name, "--join", HUB, "--state", tmp_path / name)
    await_log(hub, ALIVE, 2)
    hub.terminate()
    hub.wait()
    # The hub hears of one device from the other, and tries to reach it before it dials in.
    hosts["door"].ip("route add prohibit 10.9.0.1")
    hub = centre.peer("hub")
    await_log(hub, '"peer": "door"')
    assert "error" in user.cli("batches", "--to", "door", "--join", HUB, "--timeout", 3)
    hosts["door"].ip("route del prohibit 10.9.0.1")
    for name, pair in (("cam", "ab"), ("door", "cd")):
        added = user.cli("add", save_links(tmp_path / "new.csv", pair), "--to", name, "--join", HUB)
        assert added["peers"]["answered"] == [name]
    assert len(user.cli("batches", "--to", "door", "--join", HUB)["batches"]) == 1
    assert "no peer called" in user.cli("batches", "--to", "dor", "--join", HUB)["error"]
    wait_until(lambda: len(user.listed(HUB)) == 3, "the directory")
    result = user.cli("match", LINK, "--join", HUB)
    assert (result["status"], len(result["matches"])) == ("proven", 2)


def test_a_guessed_address_follows_the_device(lan):
    first, second = lan.host("10.9.0.1/24"), lan.host()
    first.peer("hub")
    van = second.peer("van", "--join", HUB)
    await_log(van, '"serving"')
    checks = second.cli("doctor", "--listen", "0.0.0.0:7000", "--name", "van")["checks"]
    assert [each["check"] for each in checks if each["verdict"] == "failed"] == ["advertise"]
    for host in ("10.9.0.2", "10.9.0.3"):
        second.ip("address flush dev eth0", f"address add {host}/24 dev eth0")
        wait_until(lambda host=host: first.listed().get("van") == f"{host}:7000", "the van")
    first.ip("address flush dev eth0", "address add 10.9.0.4/24 dev eth0")
    wait_until(lambda: second.listed().get("hub") == "10.9.0.4:7000", "the hub's new lease")
    assert second.cli("match", LINK, "--join", "127.0.0.1:7000")["status"] == "proven"


def test_a_device_with_only_ipv6_advertises_that(lan):
    host = lan.host()
    host.ip("address add fd00:9::1/64 dev eth0 nodad")
    await_log(host.peer("hub", listen="[::]:7000"), '"address": "[fd00:9::1]:7000"')


def test_holders_of_one_key_find_each_other_if_they_ask_to(lan, tmp_path):
    hosts = [lan.host(f"10.9.0.{number}/24") for number in (1, 2, 3)]
    create_key_file(tmp_path / "other.key")
    stranger = hosts[2].peer("stranger", "--lan", key=tmp_path / "other.key")
    shy = hosts[2].peer("shy", listen="0.0.0.0:7001")
    for peer in (stranger, shy):
        await_log(peer, '"serving"')
    peers = [
        host.peer(name, "--lan") for host, name in zip(hosts, ["north", "south"], strict=False)
    ]
    for peer in peers:
        await_log(peer, ALIVE)
    overhear = (
        "import socket; s = socket.socket(type=socket.SOCK_DGRAM); "
        f"s.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1); s.bind(('', {PORT})); "
        "print(len(s.recv(999)))"
    )
    assert hosts[2].run(sys.executable, "-c", overhear).stdout == "34\n"
    assert hosts[0].listed() == {"north": HUB, "south": "10.9.0.2:7000"}
    assert ALIVE not in stranger.log.read_text() + shy.log.read_text()


def test_a_beacon_is_noise_but_for_its_port_and_serves_only_its_sender():
    key, other, sender = NetworkKey(b"k" * 32), NetworkKey(b"o" * 32), Address("10.9.0.1", 7000)
    beacons = [make_beacon(key, sender) for _ in range(64)]
    assert [n for n, column in enumerate(zip(*beacons, strict=True)) if len(set(column)) < 16] == [
        16,
        17,
    ]
    assert read_beacon([other, key], beacons[0], sender.host) == sender
    assert read_beacon([other], beacons[0], sender.host) is None
    assert read_beacon([key], beacons[0], "10.9.0.2") is None
    assert not any(read_beacon([key], beacons[0][:cut], sender.host) for cut in range(34))
