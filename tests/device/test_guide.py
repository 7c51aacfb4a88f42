"""The commands of peers/README.md, on three boards that are network namespaces.

The namespaces are joined to each other and to nothing else, and last only as long as a process.
"""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.fleet import wait_until

PEERS = Path(__file__).parents[2] / "peers"
BLOCKS = re.findall(r"```sh\n(.*?)```", (PEERS / "README.md").read_text(), re.DOTALL)
NAMES = ("north", "south", "east")
SUBNET = "10.77.0"
STAND_INS = f"""
sudo() {{ if [ "$1" = -u ]; then shift 2; fi; "$@"; }}
p2pmatch() {{ "{sys.executable}" -P -m p2pmatch "$@"; }}
systemctl() {{ [ "$*" = "enable --now p2pmatch" ]; }}
"""


def can_make_namespaces():
    tools = os.geteuid() == 0 and all(map(shutil.which, ("ip", "unshare", "nsenter")))
    return tools and not subprocess.run(["unshare", "--net", "true"], check=False).returncode


class Machine:
    def __init__(self, root, cleanup):
        self.root, self.home, self._cleanup = root, root / "home", cleanup
        (root / "etc/systemd/system").mkdir(parents=True)
        (self.home / "p2pmatch/peers").mkdir(parents=True)
        for name in ("peer.toml", "p2pmatch.service"):
            (self.home / "p2pmatch/peers" / name).write_text(self.moved((PEERS / name).read_text()))
        command = ["unshare", "--net", "sh", "-c", "ip link set lo up; echo; exec cat"]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert cleanup.enter_context(holder).stdout.readline()
        self.pid = holder.pid
        self._enter = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]

    def moved(self, text):
        text = re.sub(r"/(etc|srv|var/lib)/", rf"{self.root}/\1/", text)
        return text.replace("-o p2pmatch", "-o root")

    def run(self, script, **variables):
        command = [*self._enter, "bash", "-ec", STAND_INS + self.moved(script)]
        environment = os.environ | {"SEED": f"{SUBNET}.1", **variables}
        done = subprocess.run(
            command, cwd=self.home, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start_service(self):
        unit = (self.root / "etc/systemd/system/p2pmatch.service").read_text()
        arguments = re.search(r"^ExecStart=/opt/p2pmatch/bin/(.*)", unit, re.MULTILINE)[1].split()
        (self.root / "var/lib/p2pmatch").mkdir(parents=True)
        with (self.root / "log").open("w") as log:
            peer = subprocess.Popen([*self._enter, sys.executable, "-m", *arguments], stderr=log)
        self._cleanup.enter_context(peer)
        self._cleanup.callback(peer.kill)

    def has_met(self, count):
        log = (self.root / "log").read_text()
        assert "error: " not in log, log
        return len(set(re.findall(r'"peer": "(\w+)".*"peer is alive"', log))) == count


@pytest.mark.skipif(not can_make_namespaces(), reason="needs root, iproute2 and util-linux")
def test_three_boards_set_up_by_the_guide_answer_a_query(tmp_path):
    make_key, _install, set_up, check, ask = BLOCKS
    with ExitStack() as cleanup:
        user, *boards = (Machine(tmp_path / name, cleanup) for name in ("user", *NAMES))
        user.run(f"ip link add hub up type bridge; ip address add {SUBNET}.9/24 dev hub")
        user.run(make_key)
        for number, (name, board) in enumerate(zip(NAMES, boards, strict=True)):
            user.run(f"ip link add {name} up master hub type veth peer name eth0 netns {board.pid}")
            board.run(f"ip address add {SUBNET}.{number + 1}/24 dev eth0; ip link set eth0 up")
            shutil.copy(user.home / "network.key", board.home)
            (board.home / "data").mkdir()
            edge = f"n{number},n{(number + 1) % 3}"
            (board.home / "data/edges.csv").write_text(f"source,target\n{edge}\n")
            board.run(set_up, NAME=name)
            board.start_service()
        wait_until(lambda: all(board.has_met(2) for board in boards), "the network")

        assert f"north dialled {SUBNET}.3:7000 and reached this device" in boards[2].run(check)
        told = user.run(ask)
        for number, name in enumerate(NAMES, 1):
            assert re.search(rf"{name} +{SUBNET}.{number}:7000 +alive", told)
        assert "Proven: 1 match" in told
        assert "3 peers answered" in told
