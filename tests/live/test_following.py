"""Logs that grow, are rotated and hold bad lines."""

import asyncio
import json
import os
import random
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from p2pmatch import find_matches
from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.api.live import batches
from p2pmatch.device import following
from p2pmatch.device.batch_service import BatchService
from p2pmatch.device.following import Follower
from p2pmatch.device.retention import Retention
from p2pmatch.device.settings import PeerSettings
from p2pmatch.device.startup import prepare_peer
from p2pmatch.graph.readers import ReadOptions
from p2pmatch.graph.shard import Shard
from p2pmatch.graph.store import Store
from p2pmatch.network.logs import EventLog
from tests.fleet import PROGRAM, Fleet, run_cli, wait_until
from tests.graph.content import links, read
from tests.live.data import LINK, content, save_links

HEADER = "source,target\n"
ZEEK = (Path(__file__).parents[1] / "graph/cases/zeek-conn-log/conn.log").read_bytes()


def append(path, text):
    with path.open("ab") as file:
        file.write(text.encode() if isinstance(text, str) else text)


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


class Sensor:
    """A follower that looks only when told to."""

    def __init__(self, folder, pattern):
        self.folder, self.pattern, self.events, self.warnings = folder, pattern, [], {}

    @contextmanager
    def running(self):
        with Store(self.folder / "state") as self.store, asyncio.Runner() as self._runner:
            log = EventLog(lambda _, event, fields: self.events.append((event, fields)))
            node = self._runner.run((endpoint := local_endpoint(Shard())).__aenter__())
            service = BatchService(node, self.store, lambda _: None, log, warnings=self.warnings)
            patterns = [self.folder / self.pattern]
            self._follower = Follower(service, patterns, ReadOptions(), Retention())
            yield self
            self._follower._tails.close()
            self._runner.run(endpoint.__aexit__(None, None, None))

    def look(self):
        while self._runner.run(self._follower.look()):
            pass
        return self.store.shard

    def take(self):
        """What is new. It is then removed, so a line that is taken twice shows."""
        new = links(self.look())
        self.store.remove([batch.id for batch in self.store.batches])
        return new

    def bad(self):
        return [f["first"].split(", ", 1)[1] for e, f in self.events if e == "skipped bad lines"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.csv",
            '\ufeffLog\r\n\r\nsource,target,note\r\nbob,v,"x,\r\n""y"""\r\në,b,5" d\r\n',
        ),
        ("a.tsv", "id\tstate\ndoor1\topen\ndoor2\tshut\n"),
        ("a.txt", "# pairs\n1 2\n2 31\n"),
        ("a.log", '{"source":"a","target":"b","n":1}\n\n{"id":"a","x":{"y":2}}\n'),
        ("conn.log", ZEEK + ZEEK.replace(b"#fields\tts", b"#fields\tseen")),
    ],
    ids=lambda value: value if len(value) < 9 else "",
)
def test_a_log_cut_anywhere_reads_as_the_whole_file_does(tmp_path, name, text):
    whole, rng = text.encode() if isinstance(text, str) else text, random.Random(0)
    sensor, at = Sensor(tmp_path, name), 0
    while at < len(whole):
        with sensor.running():
            for _ in range(20):
                append(tmp_path / name, whole[at : (at := at + rng.randint(1, len(whole) // 15))])
                shard = sensor.look()
    assert shard.segments
    assert content(shard) == content(read(tmp_path / name, messages=[]))
    assert (sensor.bad(), sensor.warnings) == ([], {})


@pytest.mark.parametrize("pattern", ["a.csv", "a*.csv"])
@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("header", [HEADER, ""])
@pytest.mark.parametrize("rotate", [Path.rename, shutil.copy])
def test_each_line_is_taken_once_through_a_rotation(tmp_path, pattern, running, header, rotate):
    log, sensor = tmp_path / "a.csv", Sensor(tmp_path, pattern)

    def story():
        append(log, "c,d\n")
        rotate(log, tmp_path / "a-1.csv")
        log.write_text(header + "e,f\ng,h\ni,j\nk,l\nm,n\no,p\nq,")

    log.write_text(HEADER + "a,b\n")
    with sensor.running():
        assert sensor.take() == "a>b"
        if running:
            story()
            assert sensor.take() == "c>d e>f g>h i>j k>l m>n o>p"
    if not running:
        story()
    with sensor.running():
        assert sensor.take() == ("" if running else "c>d e>f g>h i>j k>l m>n o>p")
        append(log, "r\n" + HEADER)
        append(tmp_path / "a-1.csv", "s,t\n")
        assert sensor.take() == "q>r s>t"
    assert sensor.bad() == []


def test_a_file_that_is_deleted_or_left_with_a_hole_is_read_on(tmp_path, monkeypatch):
    monkeypatch.setattr("p2pmatch.device.tails._LINGER", 0)
    log = tmp_path / "a.csv"
    with Sensor(tmp_path, "a.csv").running() as sensor:
        assert sensor.take() == "" and "matches no file" in sensor.warnings["follow"]
        with log.open("wb", buffering=0) as writer:
            writer.write(b"source,target\na,b\n")
            assert sensor.take() == "a>b"
            os.truncate(log, 0)
            writer.write(b"c,d\n")
            assert sensor.take() == "c>d"
            log.unlink()
            writer.write(b"e,f\n")
        assert (sensor.take(), sensor.take(), sensor.store.memos) == ("e>f", "", {})


def test_a_log_that_is_not_followed_for_a_while_keeps_its_place(tmp_path):
    append(tmp_path / "a.csv", HEADER + "a,b\n")
    for pattern, new in (("a.csv", "a>b"), ("other.csv", ""), ("*.csv", "c>d")):
        with Sensor(tmp_path, pattern).running() as sensor:
            assert sensor.take() == new
        append(tmp_path / "a.csv", "c,d\n")


@pytest.mark.parametrize(("text", "line"), [(HEADER + "a,b", 2), ("source,target\ra,b\r", 1)])
def test_a_line_that_stays_unfinished_is_named(tmp_path, monkeypatch, text, line):
    append(tmp_path / "a.csv", text)
    with Sensor(tmp_path, "a.csv").running() as sensor:
        assert (sensor.take(), sensor.warnings) == ("", {})
        monkeypatch.setattr(following, "_LONGEST_WAIT", 0)
        assert sensor.take() == "" and f"line {line}: is not read" in sensor.warnings["follow"]


def test_bad_lines_are_counted_and_stop_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(following, "PIECE", 200)
    monkeypatch.setattr(following, "_LONGEST_WAIT", 0)
    log = tmp_path / "a.csv"
    log.write_text(HEADER)
    (tmp_path / "b.csv").write_text("no,header\nat,all\n")
    (tmp_path / "c.csv").write_bytes(b"\x1f\x8b\n")
    with Sensor(tmp_path, "*.csv").running() as sensor:
        for bad in (b",x\n", b"caf\xe9,x\n", b"x" * 450 + b"\n", b'"x,y\n', b"x,y,z\n"):
            append(log, "a,é\n".encode() + bad + b"c,d\n")
            sensor.look(), sensor.look()
            assert sensor.take() == "a>é c>d"
        assert [text.split(":")[0] for text in sensor.bad()] == [
            f"line {n}" for n in range(3, 16, 3)
        ]
        assert sensor.events[-1][1]["in_file"] == 5
        assert [event for event, _ in sensor.events].count("cannot follow") == 2
        assert "b.csv, line 1: no header" in sensor.warnings["follow"]


def test_a_real_peer_follows_through_kills_and_takes_changes(tmp_path):
    log, config = tmp_path / "net.csv", tmp_path / "peer.toml"
    log.write_text("source,target,label\n")
    config.write_text('state = "state"\nfollow = ["net*.csv"]\nkeep_size = "1G"\n')
    with Fleet(tmp_path) as fleet:
        peer, count = fleet.start([None], "--config", config).peers["p0"], 0
        to = ["--to", peer.address, *fleet.key_flags]

        def found(query):
            result = find_matches(query, join=peer.address, key=fleet.key, k=None, max_cost=0)
            return sorted(" ".join(each.nodes.values()) for each in result.matches)

        def piped(text, *command):
            command = [*PROGRAM, *command, *to, "--json"]
            done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
            return json.loads(done.stdout)

        for life in range(2):
            for count in range(count + 1, count + 30):  # noqa: B020
                append(log, f"bob,vault{count}")
                append(log, "7,link\n")
            append(log, "bob,va")
            wait_until(lambda: f"bob vault{count}7" in found(LINK), "the lines")  # noqa: B023
            append(log, f"ult-{life},link\n")
            piped(f"id,state\ndoor1,{('open', 'closed')[life]}\n", "add", "-", "--replace")
            if life:
                gone = piped(
                    '{"source":"bob","target":"vault17"}', "delete", "-", "--node", "vault27"
                )
                assert (gone["rows"], gone["edges"]) == (0, 2)
            peer.stop(signal.SIGKILL)
            log.rename(tmp_path / f"old-{life}")
            log.write_text("source,target,label\n")
            peer.launch()
            fleet.wait_for({"p0": "alive"})
        wait_until(lambda: len(found(LINK)) >= count, "the last line")
        names = [*(f"{n}7" for n in range(3, count + 1)), "-0", "-1"]
        assert found(LINK) == sorted(f"bob vault{name}" for name in names)
        assert (found('(d {state: "open"})'), found('(d {state: "closed"})')) == ([], ["door1"])
        assert sum(b.edges for b in batches(peer.address, key=fleet.key).batches) == count
        assert run_cli("delete", *to).returncode == 2


@pytest.mark.parametrize("place", ["data", "inbox", "data without state"])
def test_a_growing_file_that_is_not_followed_draws_a_warning(tmp_path, monkeypatch, place):
    monkeypatch.setattr("p2pmatch.device.files.POLL", 0.1)
    (inbox := tmp_path / "inbox").mkdir()
    os.mkfifo(inbox / "a-pipe.csv")
    log, events = save_links(inbox / "log.csv", "ab"), []
    given = {"inbox": inbox} if place == "inbox" else {"data": [log]}
    state = None if "without" in place else tmp_path / "state"

    async def grow():
        while True:
            append(log, "a,c,link\n")
            await asyncio.sleep(0.005)

    async def main():
        settings = PeerSettings("127.0.0.1:0", name="p", state=state, **given)
        with prepare_peer(settings, EventLog(lambda *entry: events.append(entry))) as peer:
            async with peer:
                growing = asyncio.create_task(grow())

                def warned():
                    document = find_matches(LINK, join=peer.address).to_json()
                    return [text for text in document["warnings"] if text.startswith("p: ")]

                (text,) = await asyncio.to_thread(wait_until, warned, "a warning")
                assert "log.csv" in text and "--follow" in text
                growing.cancel()
                if state:
                    await asyncio.to_thread(wait_until, lambda: not warned(), "its end")
                    assert "a>c" in links(peer.shard)

    asyncio.run(main())
    assert sum("--follow" in fields.get("advice", "") for _, _, fields in events) == 1
