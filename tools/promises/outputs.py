"""The fields of every command's JSON, found by running each on a small graph and two real peers."""

import io
import json
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout, suppress
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

from p2pmatch.cli.main import main
from p2pmatch.cli.output import JsonOutput

PATTERN = "(a:Payer {size: ~10})-[:pays]->(b:Agent)-[:pays]->(c:Payee)"
_SCENARIO = """
version = 1
fleet = { peers = 2 }
data = { nodes = 300 }
query = [{ expect = { status = "proven" } }]
event = [{ at = "0s", cut = "p1", duration = "1s" }]
"""
_TYPES = {
    bool: "boolean",
    int: "number",
    float: "number",
    str: "text",
    list: "list",
    dict: "object",
}
_KEYED_BY_DATA = ("nodes", "details", "attributes", "labels", "where")
# Whether these lists hold anything depends on the timing of the run.
_BY_CHANCE = ("disagreements", "suspicions", "incidents", "jobs")


def fields(path: str, value: Any) -> Iterator[str]:
    """A null says only that its field exists."""
    yield path
    if value is not None:
        yield f"{path} is {_TYPES[type(value)]}"
    if isinstance(value, list) and not path.endswith(_BY_CHANCE):
        for item in value:
            yield from fields(f"{path}[]", item)
    elif isinstance(value, dict) and not path.endswith((".query.nodes", ".where")):
        for key, item in value.items():
            yield from fields(f"{path}.{'*' if path.endswith(_KEYED_BY_DATA) else key}", item)


def run(*words: str) -> Any:
    """In this process, which saves importing the product again for each command."""
    printed, JsonOutput.printed = io.StringIO(), False
    arguments = patch.object(sys, "argv", ["p2pmatch", *words, "--json"])
    with arguments, redirect_stdout(printed), suppress(SystemExit):
        main()
    return json.loads(printed.getvalue().partition("\n")[0])


@contextmanager
def started(*words: str) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-m", "p2pmatch", *words, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def write_graph(folder: Path) -> None:
    """Forty chains of payments, alike but for some noise, and one with an odd size."""
    random, nodes, edges = Random(1), ["id,label,size,opened"], ["source,target,label,amount,time"]
    for chain in range(40):
        for name, label, size in (("a", "Payer", 10), ("b", "Agent", 50), ("c", "Payee", 90)):
            noise = 30 if (name, chain) == ("b", 7) else random.gauss(0, 1)
            nodes.append(f"{name}{chain},{label},{size + noise:.1f},2024-01-{1 + chain % 28:02}")
        for step, (source, target) in enumerate(("ab", "bc")):
            amount = random.gauss(100, 2)
            edges.append(f"{source}{chain},{target}{chain},pays,{amount:.1f},{chain + step}")
    for other in range(300):
        nodes.append(f"x{other},Other{other % 5},{random.uniform(0, 100):.1f},")
        amount, time = random.uniform(0, 500), random.randrange(40)
        edges.append(f"x{other},x{random.randrange(300)},owes,{amount:.1f},{time}")
    folder.mkdir()
    (folder / "nodes.csv").write_text("\n".join(nodes))
    (folder / "edges.csv").write_text("\n".join(edges))


def documents(folder: Path) -> dict[str, Any]:
    """By command, and by a word more where it has several forms. Files are left in `folder`."""
    with chdir(folder):
        write_graph(Path("graph"))
        return dict([*_on_files(), *_on_peers()])


def _on_files() -> Iterator[tuple[str, Any]]:
    data = "--data", "graph"
    Path("scenario.toml").write_text(_SCENARIO)
    yield "match error", run("match", "(a", *data)
    yield "demo", run("demo")
    yield "match", run("match", PATTERN, *data)
    yield "match count", run("match", PATTERN, "--count", *data)
    yield "match path", run("match", "(a:Payer)-[*..2]->(c:Payee)", *data)
    yield "pattern", run("pattern", PATTERN)
    yield "discover", run("discover", "--max-links", "2", *data)
    yield "learn", run("learn", "--max-nodes", "3", *data)
    yield "like group", run("like", "a0", "b0", "c0", *data)
    yield "like account", run("like", "b0", *data)
    yield "centrality", run("centrality", "--samples", "200", *data)
    yield "explain", run("explain", PATTERN, "a=a0", "b=b0", "c=c0", *data)
    yield "explain ruled out", run("explain", PATTERN, "a=a0", "b=b1", "c=c1", *data)
    yield "split", run("split", "graph", "shards", "--shards", "2")
    yield "generate", run("generate", "generated", "--nodes", "300", "--shards", "2")
    yield "keygen", run("keygen", "key")
    yield "scenario", run("scenario", "scenario.toml")
    with started("console", "--history", "history.sqlite") as console:
        yield "console", json.loads(console.stdout.readline())


def _on_peers() -> Iterator[tuple[str, Any]]:
    Path("batch.csv").write_text("source,target\nnew,a0\n")
    Path("fleet.toml").write_text(
        'defaults = { key = "key" }\n'
        'peers.north = { data = "shards/shard-0", state = "state" }\n'
        'peers.south = { data = "shards/shard-1" }\n'
    )
    with started("up", "fleet.toml") as fleet:
        yield "up", (up := json.loads(fleet.stdout.readline()))
        north = up["peers"][0]["address"]
        join, to = ("--join", north, "--key", "key"), ("--to", north, "--key", "key")
        yield "info", run("info", *join)
        yield "peers", run("peers", *join)
        yield "trace", run("trace", PATTERN, "--save", "trace.json", *join)
        yield "trace recent", run("trace", *join)
        yield "top", run("top", *join)
        with started("watch", PATTERN, "--max-cost", "0.1", *join) as watch:
            yield "watch", json.loads(watch.stdout.readline())
        yield "add", (added := run("add", "batch.csv", *to))
        yield "batches", run("batches", *to)
        yield "batches remove", run("batches", "--remove", added["batch"]["id"], *to)
        yield "delete", run("delete", "--node", "nobody", *to)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            listen = "--listen", f"127.0.0.1:{probe.getsockname()[1]}"
        yield "doctor", run("doctor", *listen, *join)
        with started("peer", "--name", "east", *listen, *join) as peer:
            while "east" not in (each["name"] for each in run("peers", *join)):
                assert peer.poll() is None, "the third peer did not start"
            peer.terminate()
            yield "peer", json.load(peer.stdout)
        yield "forget", run("forget", "east", *join)
    yield "rekey", run("rekey", "key")


if __name__ == "__main__":
    print(json.dumps(documents(Path(sys.argv[1]))))
