"""The console without a browser: who is let in, and what is refused."""

import csv
import io
import socket
from urllib.parse import urlsplit

import pytest

from p2pmatch.graph.planted import PlantOptions, plant
from p2pmatch.graph.writer import write_folder
from tests.console.graphs import RELAY, relay, write_relays
from tests.console.running import console
from tests.fleet import run_cli, wait_until

PATHS = ["", "page/main.js", "api/state", "api/history", "api/trace.json", "no/such/route"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("server")


@pytest.fixture(scope="module")
def running(folder):
    with console(folder, "--data", write_relays(folder / "data", range(5))) as started:
        yield started


@pytest.mark.parametrize("path", PATHS)
def test_every_route_needs_the_token_the_host_and_the_origin(running, path):
    address = urlsplit(running.url)
    token = address.path.strip("/")
    for wrong in ("", f"/{token[:-1]}", f"/{token}x", "/%C3%A9"):
        response = running.fetch(f"{wrong}/{path}")
        assert response.status == 403
        assert token not in response.text
    for headers in (
        {"Host": f"rebound.example:{address.port}"},
        {"Host": "127.0.0.1.example"},
        {"Origin": "http://other.example"},
        {"Origin": f"http://127.0.0.1:{address.port + 1}"},
        {"Origin": "null"},
    ):
        assert running.fetch(path, headers=headers).status == 403
        assert running.fetch(path, "{}", headers).status == 403
    admitted = running.fetch(path, headers={"Host": "localhost:9", "Origin": "http://localhost:9"})
    assert admitted.status != 403
    assert "default-src 'none'" in admitted.headers["Content-Security-Policy"]


def test_only_the_page_is_served(running):
    assert running.fetch(urlsplit(running.url).path.rstrip("/")).status == 302
    for path in ("page/../server.py", "page/%2e%2e/server.py", "page/"):
        assert running.fetch(path).status in (403, 404)


def test_the_page_cannot_name_a_file(running, folder):
    file = folder / "query.json"
    file.write_text('{"nodes": {"a": {}}}')
    assert "pattern:1:1" in running.api("pattern", {"pattern": str(file)}, 400)["refused"]
    assert "files" in running.api("lab", {"files": str(folder / "data")}, 400)["refused"]


@pytest.mark.parametrize(
    ("path", "body", "words"),
    [
        ("runs/match", {}, "the pattern is empty"),
        ("runs/match", {"pattern": 3}, "expected text"),
        ("runs/match", {"pattern": "(a)", "k": 1.5}, "whole number"),
        ("runs/match", {"pattern": "(a)", "k": 201}, "`p2pmatch match` lists more"),
        ("runs/match", {"pattern": "(a)", "max_cost": "low"}, 'max_cost cannot be "low"'),
        ("runs/match", {"pattern": "(a)", "timeout": 0}, "above 0"),
        ("runs/match", {"pattern": "(a)", "kk": 1}, "kk"),
        ("runs/match", [], "expected an object"),
        ("runs/like", {}, "1 to 50 ids"),
        ("runs/centrality", {"sources": [1]}, "sources cannot be"),
        ("runs/dance", {}, "is no job"),
        ("lab", {"peers": 17}, "16"),
        ("lab", {"nodes": 2e6}, "nodes"),
        ("lab", {"scenario": 0}, "scenario"),
        ("lab/link", {"a": "local", "to": "cut"}, "start one"),
        ("trace", {"version": 99}, "trace"),
    ],
)
def test_a_wrong_request_is_refused_with_its_reason(running, path, body, words):
    assert words in running.api(path, body, 400)["refused"]


def test_the_console_lists_what_the_command_lists(running, folder):
    run = running.finish("match", {"pattern": RELAY, "k": 3})
    assert [list(match["nodes"].values()) for match in run["result"]["matches"]] == [
        relay(number) for number in range(3)
    ]
    printed = run_cli("match", RELAY, "-k", 3, "--csv", "--data", folder / "data").stdout
    saved = running.fetch("api/matches.csv").text
    assert list(csv.reader(io.StringIO(saved))) == list(csv.reader(io.StringIO(printed)))
    entry = running.api("history")["runs"][0]
    assert (entry["nodes"], entry["edges"], entry["pattern_size"]) == (15, 10, 5)


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run_cli("console", "--port", port, "--history", tmp_path / "history.sqlite")
    assert done.returncode == 1
    assert f"cannot listen on port {port}" in done.stderr


def test_stop_ends_a_long_job_with_its_best_so_far(tmp_path):
    write_folder(plant(PlantOptions(nodes=30_000)).whole.merged, tmp_path / "data")
    with console(tmp_path, "--data", tmp_path / "data") as running:
        running.api("runs/centrality", {})
        wait_until(lambda: running.api("runs/centrality")["so_far"], "the first leaders")
        running.api("runs/centrality/stop", {})
        result = wait_until(lambda: running.api("runs/centrality")["result"], "the result")
    assert (result["status"], result["exact"], len(result["nodes"])) == ("stopped", False, 10)
