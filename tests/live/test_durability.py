"""Real processes that are killed, or run out of disk."""

import os
import random
import resource
import signal
import subprocess
import sys
from collections import Counter
from itertools import count
from pathlib import Path
from threading import Timer

import pytest

from p2pmatch.api.live import add, batches
from p2pmatch.errors import NetworkError
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from tests.fleet import Fleet, run_cli
from tests.live.crashing import HISTORY
from tests.live.data import LINK, content, content_of, numbered, save_links


def after(changes):
    base, held = [], set()
    for change, number in HISTORY[:changes]:
        base = [number] if change == "base" else base
        held ^= {number} if change in ("add", "remove", "follow") else set()
    rows, edges = content_of(*map(numbered, [*base, *held]))
    new = [f"n{n}" for change, some in HISTORY[:changes] if change == "replace" for n in some]
    return [(name, {"x": "new"} if name in new else cells) for name, cells in rows], edges


def edges_by_source(fleet):
    matches = fleet.json("match", LINK, "--all", "--max-cost", "0")["matches"]
    return Counter(match["nodes"]["a"] for match in matches)


def crash_and_restart(fleet, peer):
    peer.stop(signal.SIGKILL)
    peer.launch()
    fleet.wait_for({peer.name: "alive"})


def test_a_kill_after_any_disk_call_loses_nothing_acknowledged(tmp_path):
    command = [sys.executable, "-m", "tests.live.crashing", tmp_path]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], env=environment)
    states = [after(changes) for changes in range(len(HISTORY) + 1)]
    moments = Counter()
    for record in tmp_path.glob("*.done"):
        done, folder = record.stat().st_size, record.with_suffix("")
        with Store(folder, warn=pytest.fail) as store:
            assert content(store.shard) in states[done : done + 2]
            files = [path for path in folder.glob("ba*/*.seg") if "erased" not in path.name]
            assert len(files) == len(store.shard.increments)
            followed = [n for n in (7, 8) if f"n{n}" in dict(content(store.shard)[0])]
            assert store.memos.get("cursor") == max(followed, default=None)
            assert not list(folder.rglob("*.part"))
        moments[done] += 1
    assert min(moments[done] for done in range(len(HISTORY))) >= 4


def test_a_peer_killed_while_batches_pour_in_keeps_each_whole(tmp_path):
    rng, numbers, acknowledged = random.Random(6), count(), set()
    with Fleet(tmp_path) as fleet:
        peer = fleet.start([None], "--state", tmp_path / "state").peers["p0"]

        def add_one():
            number = next(numbers)
            add(Shard((numbered(number, 5),)), peer.address, key=fleet.key, timeout=patience)
            acknowledged.add(f"n{number}")

        for _ in range(4):
            patience = 60
            add_one()
            patience, killer = 0.5, Timer(rng.uniform(0, 0.2), peer.process.kill)
            killer.start()
            with pytest.raises(NetworkError):
                while True:
                    add_one()
            killer.join()
            crash_and_restart(fleet, peer)
        held = edges_by_source(fleet)
    assert acknowledged <= held.keys()
    assert set(held.values()) == {5}


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder]
    if os.geteuid() or subprocess.run(command, capture_output=True, check=False).returncode:
        pytest.skip("cannot mount a tmpfs")
    yield folder
    subprocess.run(["umount", folder], check=True)


def test_a_full_disk_refuses_batches_and_can_be_cleared(tmp_path, small_disk):
    with Fleet(tmp_path) as fleet:
        peer = fleet.start([None], "--state", small_disk / "state").peers["p0"]

        def give(number, size=2):
            return add(Shard((numbered(number, size),)), peer.address, key=fleet.key)

        held = [give(number).batch for number in range(6)]
        with pytest.raises(NetworkError, match=r"added nothing.*No space left"):
            give(100, 30_000)
        # With each page more that is free, the write fails at a later step.
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(1 << 20))
        for refusals in count():
            try:
                held.append(give(6).batch)
                break
            except NetworkError as error:
                assert "added nothing" in str(error), refusals
            os.truncate(small_disk / "filler", (small_disk / "filler").stat().st_size - 4096)
        assert refusals > 1
        with pytest.raises(OSError, match="No space"):
            (small_disk / "more").write_bytes(bytes(1 << 20))

        crash_and_restart(fleet, peer)
        assert batches(peer.address, key=fleet.key).batches == tuple(held)
        assert batches(peer.address, key=fleet.key, remove=[held[1].id]).removed == (held[1],)
        (small_disk / "filler").unlink()
        assert give(7).new
        assert edges_by_source(fleet) == {f"n{number}": 2 for number in (0, 2, 3, 4, 5, 6, 7)}


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
def test_a_write_that_fails_is_not_acknowledged(tmp_path):
    small = save_links(tmp_path / "small.csv", "ab")
    large = save_links(tmp_path / "large.csv", *(("c", number) for number in range(9000)))
    with Fleet(tmp_path) as fleet:
        peer = fleet.start([None], "--state", tmp_path / "state").peers["p0"]
        resource.prlimit(peer.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
        refused = run_cli("add", large, "--to", peer.address, *fleet.key_flags)
        assert refused.returncode == 1
        assert "added nothing" in refused.stderr and "File too large" in refused.stderr
        assert add(small, peer.address, key=fleet.key).new
        crash_and_restart(fleet, peer)
        assert edges_by_source(fleet) == {"a": 1}
