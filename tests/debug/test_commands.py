import json
import os
import pty
import select
import signal
import socket
import subprocess
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.debug.office import EDGES, ROWS
from tests.fleet import PROGRAM, Fleet, free_address, run_cli, wait_until
from tests.match.cases import Case

WORKS = "(a:Person)-[:works]->(b:Firm)"
ODD_NAME = 'so"uth\\n [red]'
ODD_ID = "x=\x1b[2J"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    rows = [{"id": row["id"], "label": row["label"]} for row in ROWS]
    edges = [*EDGES, {"source": ODD_ID, "target": "acme", "label": "works"}]
    return Case([(rows, []), ([], edges)], {}, None).write(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def fleet(folders, tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        fleet.metrics = free_address()
        fleet.add("north", folders[0], "--metrics", fleet.metrics)
        fleet.add(ODD_NAME, folders[1])
        fleet.wait_for({"north": "alive", ODD_NAME: "alive"})
        yield fleet


def test_top_prints_once_into_a_pipe(fleet):
    view = fleet.json("top", "--patience", "30")
    assert [(peer["name"], peer["edges"]) for peer in view["peers"]] == [
        ("north", 0),
        (ODD_NAME, 4),
    ]
    assert view["peers"][0]["links"][0]["sent"] > 0
    text = fleet.run("top", "--patience", "30").stdout
    assert "2 of 2 peers answered" in text
    assert ODD_NAME in text


def test_top_is_live_on_a_terminal_until_interrupted(fleet):
    ours, theirs = pty.openpty()
    command = [*PROGRAM, "top", "--every", "0.2", "--join", fleet.address, *fleet.key_flags]
    terminal = os.environ | {"TERM": "xterm", "COLUMNS": "140", "LINES": "40"}
    process = subprocess.Popen(command, stdout=theirs, env=terminal)
    screen = bytearray()

    def read():
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 65536))
        return screen

    try:
        wait_until(lambda: b"B/s" in read(), "a second view, with rates")
        process.send_signal(signal.SIGINT)
        wait_until(lambda: read() and process.poll() is not None, "top to end")
        assert process.returncode == 0
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)


def test_explain_prices_a_match_or_says_what_rules_it_out(fleet):
    answer = fleet.json("explain", WORKS, "a=ann", "b=bolt", "-k", "1")
    assert (answer["verdict"], answer["cost"], answer["listed"]) == ("outranked", 1, [0])
    text = fleet.run("explain", WORKS, "a=dee", "b=acme").stdout
    assert "no edge runs from dee to acme" in text


def test_explain_keeps_ids_as_text(folders):
    done = run_cli("explain", WORKS, f"a={ODD_ID}", "--data", folders[0], "--data", folders[1])
    assert done.returncode == 0
    assert "x=\\x1b[2J -> acme" in done.stdout
    assert "\x1b" not in done.stdout


def test_a_trace_is_run_saved_opened_and_recalled(fleet, tmp_path):
    path = tmp_path / "trace.json"
    trace = fleet.json("trace", WORKS, "--save", path)
    assert [lane["peer"] for lane in trace["lanes"]][1:] == ["north", ODD_NAME]
    assert json.loads(run_cli("trace", "--open", path, "--json").stdout) == trace
    assert trace["summary"] in run_cli("trace", "--open", path, "-v").stdout
    assert trace["job"] in fleet.run("trace").stdout
    assert fleet.json("trace", "--job", "last", "--save", path)["job"] == trace["job"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["trace", "--open", "{file}"], "is not a trace"),
        (["trace", WORKS, "--save", "{file}", "--data", "{data}"], "exists and is not a trace"),
        (["explain", WORKS, "ann", "--data", "{data}"], "write NODE=ID"),
        (["peer", "--listen", "127.0.0.1:0", "--metrics", "9100"], "--metrics: needs HOST:PORT"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(folders, arguments, words):
    file = folders[0] / "nodes.csv"
    before = file.read_bytes()
    done = run_cli(*(word.format(file=file, data=folders[0]) for word in arguments))
    assert (done.returncode, file.read_bytes()) == (2, before)
    assert words in done.stderr


def fetch(address, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}{path}", timeout=60) as response:
        return response.read().decode()


def test_prometheus_reads_the_metrics_even_after_junk(fleet):
    fleet.json("match", WORKS)
    host, port = fleet.metrics.split(":")
    for junk in (b"", b"\xff\r\n\r\n", b"x" * 20_000):
        with socket.create_connection((host, int(port))) as connection:
            connection.sendall(junk)
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(fleet.metrics, "/")
    families = list(text_string_to_metric_families(fetch(fleet.metrics, "/metrics")))
    values = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert {family.type for family in families} == {"counter", "gauge"}
    assert values["p2pmatch_shard_nodes",] == 5
    assert values["p2pmatch_peers", "alive"] == 2
    assert values["p2pmatch_jobs_opened_total", "match"] >= 1
    assert values["p2pmatch_link_sent_bytes_total", ODD_NAME] > 0
    assert "Traceback" not in fleet.peers["north"].log.read_text()


def test_a_taken_metrics_port_is_a_clear_error(fleet):
    done = run_cli("peer", "--listen", "127.0.0.1:0", "--metrics", fleet.metrics)
    assert done.returncode == 1
    assert "--metrics cannot listen" in done.stderr
