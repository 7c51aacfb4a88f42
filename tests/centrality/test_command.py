"""The command, with real processes and sockets."""

import json
import signal
import subprocess

import pytest

from p2pmatch.graph.writer import write_folder, write_shards
from tests.centrality.graphs import by_igraph, deal, random_edges, shard_of, shards_of
from tests.fleet import PROGRAM, Fleet, run_cli

EDGES = random_edges(0, 60, 200)


@pytest.fixture
def data(tmp_path):
    write_folder(shard_of(EDGES).merged, tmp_path / "graph")
    return tmp_path / "graph"


def printed_values(document):
    return {node["id"]: node["betweenness"] for node in document["nodes"]}


def test_sources_from_flags_and_a_file(data, tmp_path):
    (tmp_path / "events.txt").write_bytes(b"\xef\xbb\xbfn2\r\n\r\nn3\r\n")
    flags = "--start", "n1", "--starts", tmp_path / "events.txt", "--reverse", "--all", "--json"
    done = run_cli("centrality", "--data", data, *flags)
    document = json.loads(done.stdout)
    assert (done.returncode, done.stderr, document["status"]) == (0, "", "proven")
    assert printed_values(document) == by_igraph(EDGES, targets=["n1", "n2", "n3"])


def test_a_sample_is_shown_with_its_error(data):
    done = run_cli("centrality", "--data", data, "--samples", 20, "-k", 3)
    assert done.returncode == 0
    assert "95% bounds" in done.stdout and "Estimated from 20 of" in done.stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--start", "nobody"], "no node has the id 'nobody'"), (["--starts", "."], "cannot read")],
)
def test_bad_input_names_its_cause(data, flags, cause):
    done = run_cli("centrality", "--data", data, *flags)
    assert done.returncode == 2
    assert cause in done.stderr and "Traceback" not in done.stderr


def test_over_real_peers_whole_then_interrupted_then_with_one_killed(tmp_path):
    hands = deal(EDGES, 3, copies=2)
    folders = [tmp_path / name for name in write_shards(shards_of(hands), tmp_path)]
    with Fleet(tmp_path) as fleet:
        fleet.start(folders)
        done = fleet.run("centrality", "--undirected", "--all", "--json", "--no-gather")
        assert done.returncode == 0 and "An exact run would send about" in done.stderr
        assert printed_values(json.loads(done.stdout)) == by_igraph(EDGES, undirected=True)

        # Minutes of work, so the interrupt cannot come too late.
        write_folder(shard_of(random_edges(1, 30_000, 120_000)).merged, tmp_path / "large")
        fleet.start({"large": tmp_path / "large"})
        command = [*PROGRAM, "centrality", "--json", "--no-gather"]
        command += ["--join", fleet.address, *fleet.key_flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as running:
            notice = running.stderr.readline()
            running.send_signal(signal.SIGINT)
            document = json.loads(running.communicate(timeout=60)[0])
        assert "would send" in notice
        assert (running.returncode, document["status"], len(document["nodes"])) == (
            3,
            "stopped",
            10,
        )

        document = fleet.json("centrality", "--timeout", 5, exit_code=3)
        assert (document["gathered"]["peer"], len(document["nodes"])) == ("large", 10)
        assert document["nodes"][0]["id"].startswith("n")

        fleet.peers["large"].stop(signal.SIGKILL)
        document = fleet.json("centrality", "--all", "--patience", 3, exit_code=3)
        assert (document["status"], document["peers"]["missing"]) == ("peers-missing", ["large"])
        assert printed_values(document) == by_igraph(EDGES)
