"""Real peer processes on loopback, and the command line to ask them.

with Fleet(tmp_path) as fleet:
    fleet.start([folder_a, folder_b])
    result = fleet.json("match", query_file)
"""

import json
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import uvloop

from p2pmatch.errors import NetworkError
from p2pmatch.network.zmq.client import connect
from p2pmatch.network.zmq.keys import create_key_file

PROGRAM = [sys.executable, "-m", "p2pmatch"]
_handed_out = set()


def run_cli(*arguments, timeout=120):
    command = [*PROGRAM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False)


def free_address():
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _handed_out:
            _handed_out.add(port)
            return f"127.0.0.1:{port}"


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)
    return value


@dataclass
class PeerProcess:
    name: str
    address: str
    command: list
    log: Path
    process: subprocess.Popen = None

    def launch(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, stderr=log)

    def stop(self, how=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(how)
        return self.process.wait(60)

    @property
    def running(self):
        return self.process.poll() is None


class Fleet:
    def __init__(self, folder, *, keyed=True):
        self.folder = Path(folder)
        self.key = self.folder / "network.key" if keyed else None
        self.peers = {}
        self._launched = []
        if self.key:
            create_key_file(self.key)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for peer in self._launched:
            peer.stop(signal.SIGKILL)

    @property
    def address(self):
        """Of the first peer that is running."""
        return next(peer.address for peer in self.peers.values() if peer.running)

    @property
    def key_flags(self):
        return ["--key", str(self.key)] if self.key else []

    def start(self, shards, *flags):
        """A peer for each data path, called p0, p1 and so on, or by its key in a dict."""
        named = shards if isinstance(shards, dict) else {f"p{i}": p for i, p in enumerate(shards)}
        for name, data in named.items():
            self.add(name, data, *flags)
        self.wait_for(dict.fromkeys(named, "alive"))
        return self

    def add(self, name, data=None, *flags, address=None, join=None):
        """Launch a peer without waiting. It joins the first one, unless `join` lists addresses."""
        address = address or free_address()
        if join is None:
            join = [peer.address for peer in self.peers.values() if peer.running][:1]
        command = [*PROGRAM, "peer", "--name", name, "--listen", address, *self.key_flags]
        command += ["--data", str(data)] if data else []
        command += [word for seed in join for word in ("--join", seed)]
        log = self.folder / f"peer-{len(self._launched)}.log"
        peer = self.peers[name] = PeerProcess(name, address, [*command, *map(str, flags)], log)
        peer.launch()
        self._launched.append(peer)
        return peer

    def states(self, address=None):
        """Each peer's state as the one at `address` has it; nothing if that does not answer."""

        async def ask():
            seeds = [address or self.address]
            async with connect(seeds, key_file=self.key, timeout=10) as node:
                return {member.name: member.state for member in node.members()}

        try:
            return uvloop.run(ask())
        except NetworkError:
            return {}

    def wait_for(self, states):
        """Wait until every running peer lists these states. None stands for not listed."""

        def agreed():
            for name, state in states.items():
                peer = self.peers[name]
                assert state != "alive" or peer.running, f"{name} exited: {peer.log.read_text()}"
            views = (self.states(peer.address) for peer in self.peers.values() if peer.running)
            return all(
                view and {name: view.get(name) for name in states} == states for view in views
            )

        wait_until(agreed, states)

    def run(self, *arguments, timeout=120):
        """Run a command with this fleet's --join and --key."""
        return run_cli(*arguments, "--join", self.address, *self.key_flags, timeout=timeout)

    def json(self, *arguments, exit_code=0):
        done = self.run(*arguments, "--json")
        assert done.returncode == exit_code, done.stderr
        return json.loads(done.stdout)
