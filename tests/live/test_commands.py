"""The commands and the Python calls, against real peers."""

import asyncio
import json
import os
import signal
import subprocess
import time
from contextlib import closing

import pytest

from p2pmatch.api.live import add, batches, watch
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.startup import prepare_peer
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from p2pmatch.network.logs import EventLog
from tests.fleet import PROGRAM, Fleet, free_address, run_cli, wait_until
from tests.live.data import LINK, content, content_of, linking, save_links


def links(fleet, exit_code=0):
    result = fleet.json("match", LINK, "--all", exit_code=exit_code)
    return sorted("".join(match["nodes"].values()) for match in result["matches"])


def test_add_list_remove_and_watch(tmp_path):
    base, more = save_links(tmp_path / "base.csv", "ab"), save_links(tmp_path / "more.csv", "cd")
    (tmp_path / "bad.csv").write_text("source,target,label\ne,f,link\n,g,link\n")
    printed = tmp_path / "printed"
    with Fleet(tmp_path) as fleet, printed.open("w") as output:
        plain, keeper = (
            fleet.add("plain", base),
            fleet.add("keeper", None, "--state", tmp_path / "s"),
        )
        fleet.wait_for({"plain": "alive", "keeper": "alive"})
        to = ["--to", keeper.address, *fleet.key_flags]
        command = ["watch", LINK, "--max-cost", "0", "--json", "--join", plain.address]
        watcher = subprocess.Popen([*PROGRAM, *command, *fleet.key_flags], stdout=output)
        try:
            wait_until(printed.read_text, "the match that was there")
            bad = run_cli("add", tmp_path / "bad.csv", *to)
            assert bad.returncode == 2 and "bad.csv, line 3" in bad.stderr
            keeper.stop(signal.SIGKILL)
            keeper.launch()
            fleet.wait_for({"keeper": "alive"})
            receipt = json.loads(run_cli("add", more, *to, "--json").stdout)
            assert (receipt["status"], receipt["new"]) == ("complete", True)
            assert receipt["peers"] == {"answered": ["keeper"], "missing": []}
            assert receipt["stats"]["bytes"] > 0
            wait_until(lambda: printed.read_text().count("\n") == 2, "the new match")
        finally:
            watcher.terminate()
        assert watcher.wait(60) == 0
        seen = [json.loads(line)["nodes"] for line in printed.read_text().splitlines()]
        assert seen == [{"a": "a", "b": "b"}, {"a": "c", "b": "d"}]

        assert not add(more, keeper.address, key=fleet.key).new
        (tmp_path / "empty").mkdir()
        assert add(tmp_path / "empty", keeper.address, key=fleet.key).batch is None
        with pytest.raises(NetworkError, match="start it with --state"):
            add(more, plain.address, key=fleet.key)
        with closing(watch(LINK, plain.address, max_cost=0, key=fleet.key)) as sightings:
            assert {next(sightings).match.nodes["a"] for _ in range(2)} == {"a", "c"}

        assert "more.csv" in run_cli("batches", *to).stdout
        left = json.loads(
            run_cli("batches", *to, "--remove", receipt["batch"]["id"], "--json").stdout
        )
        assert (left["removed"], left["batches"]) == ([receipt["batch"]], [])
        assert links(fleet) == ["ab"]


def test_a_peer_rejoins_without_its_seed_and_knows_who_is_missing(tmp_path):
    state = tmp_path / "state"
    with Fleet(tmp_path) as fleet:
        seed = fleet.add("seed")
        other = fleet.add("other", save_links(tmp_path / "other.csv", "ab"))
        fleet.add("keeper", save_links(tmp_path / "own.csv", "cd"), "--state", state)
        fleet.wait_for(dict.fromkeys(fleet.peers, "alive"))
        second = run_cli("peer", "--listen", free_address(), "--state", state)
        assert second.returncode == 1 and "in use by another peer" in second.stderr
        assert fleet.peers["keeper"].stop() == 0
        seed.stop(signal.SIGKILL)
        other.stop(signal.SIGKILL)
        # At a new address, with no --join and no --data: only its memory can help it.
        keeper = fleet.add("keeper", None, "--state", state, join=[])
        fleet.wait_for({"keeper": "alive", "other": "dead", "seed": "dead"})
        assert links(fleet, exit_code=3) == ["cd"]
        other.launch()
        fleet.wait_for({"keeper": "alive", "other": "alive"})

        keeper.stop()
    (stored,) = state.glob("base/*.seg")
    stored.write_bytes(stored.read_bytes()[:-1])
    damaged = run_cli("peer", "--listen", free_address(), "--state", state)
    assert damaged.returncode == 1
    assert f"{stored} is damaged" in damaged.stderr and "--salvage" in damaged.stderr


def test_source_files_are_read_again_only_when_they_have_changed(tmp_path):
    path, reads = save_links(tmp_path / "links.csv", "ab"), []
    settings = PeerSettings("127.0.0.1:0", data=[path], state=tmp_path / "state")

    def served(read=None):
        with prepare_peer(settings, EventLog(lambda *entry: reads.append(entry)), read) as peer:
            return content(peer.shard)

    assert served() == served(pytest.fail) == content_of(linking("ab"))
    before = path.stat()
    wait_until(lambda: save_links(path, "cd").stat().st_ctime_ns > before.st_ctime_ns, "a tick")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert served() == content_of(linking("cd"))
    (stored,) = tmp_path.glob("state/base/*.seg")
    stored.write_bytes(b"")
    assert served() == content_of(linking("cd"))
    assert stored.name in reads[-1][2]["reason"]


def test_a_running_peer_follows_its_inbox_and_its_sources(tmp_path, monkeypatch):
    monkeypatch.setattr("p2pmatch.device.files.POLL", 0.02)
    inbox, source, events = tmp_path / "inbox", save_links(tmp_path / "links.csv", "ab"), []
    (inbox / "folder").mkdir(parents=True)
    settings = PeerSettings("127.0.0.1:0", data=[source], state=tmp_path / "state", inbox=inbox)

    def holds(peer, *pairs):
        wait_until(lambda: content(peer.shard) == content_of(linking(*pairs)), pairs)

    def first_life(peer):
        save_links(inbox / "folder" / "edges.csv", "cd")
        save_links(inbox / os.fsdecode(b"caf\xe9.csv"), "ef")
        save_links(inbox / "unfinished.csv.part", "xx")
        save_links(inbox / "bad.csv", "gh", ("", "i"))
        holds(peer, "ab", "cd", "ef")
        wait_until(lambda: "refused a batch" in events, "the bad file")
        save_links(inbox / "bad.csv", "gh")
        save_links(source, "ab", ("", "b"))
        wait_until(lambda: "still serving the source files as they were" in events, "a warning")
        holds(peer, "ab", "cd", "ef", "gh")
        save_links(source, "ba")
        holds(peer, "ba", "cd", "ef", "gh")
        (doomed,) = (batch for batch in batches(peer.address).batches if batch.name == "folder")
        batches(peer.address, remove=doomed.id)

    def second_life(peer):
        save_links(inbox / "last.csv", "jk")
        holds(peer, "ba", "ef", "gh", "jk")

    async def live(story):
        with prepare_peer(settings, EventLog(lambda _, event, __: events.append(event))) as peer:
            async with peer:
                await asyncio.to_thread(story, peer)

    asyncio.run(live(first_life))
    asyncio.run(live(second_life))
    assert events.count("refused a batch") == 1


def test_a_batch_that_expired_while_the_peer_was_off_is_never_served(tmp_path):
    with Store(tmp_path) as store:
        store.add(linking("ab"), "", time.time() - 100)
        store.add(linking("cd"), "", time.time())
    with prepare_peer(PeerSettings("127.0.0.1:0", state=tmp_path, keep=99), EventLog()) as peer:
        assert content(peer.shard) == content_of(linking("cd"))


def test_plain_calls_work_inside_a_running_loop():
    async def notebook():
        with pytest.raises(InputError, match="--to needs HOST:PORT"):
            add(Shard(), "nowhere")

    asyncio.run(notebook())


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"keep": 5.0}, "--keep needs --state"),
        ({"keep": float("nan"), "state": "s"}, "time above 0"),
        ({"inbox": "."}, "--inbox needs --state"),
        ({"inbox": "absent", "state": "s"}, "not a folder"),
        ({"inbox": ".", "state": "."}, "cannot be the --state"),
    ],
)
def test_settings_that_cannot_work_are_named(tmp_path, settings, complaint):
    paths = {key: tmp_path / value for key, value in settings.items() if isinstance(value, str)}
    with pytest.raises(InputError, match=complaint):
        PeerSettings("127.0.0.1:0", **settings | paths)
