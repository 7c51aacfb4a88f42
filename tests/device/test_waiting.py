"""Real processes that wait on a name that will not resolve, or on a peer that is gone."""

import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

from tests.fleet import PROGRAM, Fleet, wait_until
from tests.live.data import LINK, save_links

HANGING_RESOLVER = """
import runpy, socket, sys, threading

def look_up(host, *_, **__):
    sys.stderr.write(f"looking up {host}\\n")
    if host != "good.test":
        threading.Event().wait()
    return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", 0))]

socket.getaddrinfo = look_up
import p2pmatch.network.gossip
p2pmatch.network.gossip.LONGEST_HANDSHAKE = 0.1  # Many dials are given up, and soon.
runpy.run_module("p2pmatch", run_name="__main__")
"""


def test_lookups_that_hang_delay_neither_a_good_seed_nor_the_exit(tmp_path):
    with Fleet(tmp_path) as fleet:
        hub = fleet.start({"hub": None}).peers["hub"]
        van = fleet.add("van", join=[])
        van.stop(signal.SIGKILL)
        seeds = [f"bad{n}.test:7000" for n in range(8)] + [
            hub.address.replace("127.0.0.1", "good.test")
        ]
        flags = van.command[len(PROGRAM) :] + [f"--join={seed}" for seed in seeds]
        van.command = [sys.executable, "-c", HANGING_RESOLVER, *flags]
        van.launch()
        fleet.wait_for({"van": "alive", "hub": "alive"})
        wait_until(lambda: "no answer from bad0.test" in van.log.read_text(), "a dial to give up")
        assert van.stop() == 0
        assert van.log.read_text().count("looking up bad0.test") == 1


def test_a_terminal_shows_the_rest_and_the_name_while_a_dead_peer_is_awaited(tmp_path):
    with Fleet(tmp_path) as fleet:
        fleet.start([save_links(tmp_path / f"{pair}.csv", pair) for pair in ("ab", "cd")])
        fleet.peers["p1"].stop(signal.SIGKILL)
        screen, terminal = pty.openpty()
        command = [*PROGRAM, "match", LINK, "--json", "--join", fleet.address, *fleet.key_flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as asking:
            os.close(terminal)
            shown = b""
            with suppress(OSError), open(screen, "rb", buffering=0) as reader:  # noqa: PTH123
                while chunk := reader.read(4096):
                    shown += chunk
            assert b'"reason": "refused"' in asking.stdout.read()
        assert b"So far, without p1: 1 match." in shown
        assert b"Waiting for p1." in shown
