"""Hosts in network namespaces of their own, on a bridge that leads nowhere else. Needs root.

The namespaces have no names, so they end with the processes that hold them.
"""

import json
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from p2pmatch.network.zmq.keys import create_key_file
from tests.fleet import PROGRAM, wait_until

_HOLD = ["unshare", "--net", "sh", "-c", "echo; exec cat"]


class Host:
    def __init__(self, lan):
        self._lan = lan
        holder = lan.spawn(_HOLD, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not holder.stdout.readline():
            pytest.skip("making a network namespace needs root")
        self.pid = holder.pid
        self.inside = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]
        self.ip("link set lo up")

    def run(self, *command, **options):
        command = [*self.inside, *map(str, command)]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)

    def ip(self, *commands):
        self.run("ip", "-batch", "-", input="\n".join(commands), check=True)

    def wire(self, name, other, other_name):
        self.ip(f"link add {name} type veth peer name {other_name} netns {other.pid}")
        self.ip(f"link set {name} up")
        other.ip(f"link set {other_name} up")

    def peer(self, name, *flags, listen="0.0.0.0:7000", key=None):
        """The process, with the path of its `log`."""
        flags = ["--name", name, "--listen", listen, "--key", key or self._lan.key, *flags]
        log = self._lan.folder / f"{name}.log"
        with log.open("w") as file:
            process = self._lan.spawn(
                [*self.inside, *PROGRAM, "peer", *map(str, flags)], stderr=file
            )
        process.log = log
        return process

    def cli(self, *arguments):
        return json.loads(self.run(*PROGRAM, *arguments, "--key", self._lan.key, "--json").stdout)

    def listed(self, join="127.0.0.1:7000"):
        """The addresses of the live peers."""
        peers = self.cli("peers", "--join", join)
        return {
            p["name"]: p["address"] for p in peers if "error" not in peers and p["state"] == "alive"
        }


def await_log(process, words, times=1):
    wait_until(lambda: process.log.read_text().count(words) >= times, words)


class Lan:
    def __init__(self, folder, cleanup):
        self.folder, self._cleanup, self._ports = Path(folder), cleanup, 0
        self.key = self.folder / "network.key"
        create_key_file(self.key)
        self._switch = Host(self)
        self._switch.ip("link add bridge0 type bridge", "link set bridge0 up")

    def spawn(self, command, **options):
        process = self._cleanup.enter_context(subprocess.Popen(command, **options))
        self._cleanup.callback(process.kill)
        return process

    def host(self, address=None):
        host, self._ports = Host(self), self._ports + 1
        host.wire("eth0", self._switch, f"port{self._ports}")
        self._switch.ip(f"link set port{self._ports} master bridge0")
        if address:
            host.ip(f"address add {address} dev eth0")
        return host

    def behind_nat(self, outside):
        """Every such host has the same private address."""
        router, host = self.host(outside), Host(self)
        host.wire("eth0", router, "inner")
        router.ip("address add 192.168.1.1/24 dev inner")
        host.ip("address add 192.168.1.2/24 dev eth0", "route add default via 192.168.1.1")
        router.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward", check=True)
        rules = (
            "table ip nat { chain out { type nat hook postrouting priority 100; masquerade; }; }"
        )
        if not shutil.which("nft") or router.run("nft", rules).returncode:
            pytest.skip("NAT needs nftables")
        return host


@contextmanager
def private_lan(folder):
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("needs unshare, nsenter and ip")
    with ExitStack() as cleanup:
        yield Lan(folder, cleanup)
