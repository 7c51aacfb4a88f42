"""The list of commands, and the parser for the one that is wanted."""

from importlib import import_module
from typing import Annotated

import typer

from p2pmatch.cli.flags import expand_groups

# Each is the function of its name, in the module of its name. The summaries stand here, by panel of
# the help, so that listing the commands imports none of them.
COMMANDS = {
    "Ask": {
        "demo": "Start four peers on made-up logs, and find an intrusion that none of them sees "
        "alone.",
        "match": "Find the best matches of a pattern, and say whether they are proven best.",
        "watch": "Print each match of a pattern once, as data arrives at any peer, until Ctrl-C.",
        "pattern": "Print a pattern as text or as JSON, or cut one from the data around some "
        "nodes.",
        "discover": "Find the patterns that repeat: those that compress the graph most.",
        "learn": "Learn the noisy patterns that recur, as queries, and list their anomalies.",
        "like": "Search by example: find the accounts or groups that behaved most like these.",
        "centrality": "Rank the brokers: the nodes that the most shortest paths run through.",
    },
    "Data": {
        "info": "Describe a graph file or a network: sizes, labels, attributes and their ranges.",
        "split": "Cut one graph into shards, at random or by a column, as OUT/shard-0, "
        "OUT/shard-1, ...",
        "generate": "Write a random or Kronecker graph with planted noisy matches, their queries "
        "and the truth.",
        "add": "Add a batch of rows and edges to a running peer. Exit 0 means that it is on its "
        "disk.",
        "delete": "Delete some nodes and edges from a running peer's data, all or none.",
        "batches": "List the batches that a peer holds, oldest first, or remove some.",
    },
    "Run a network": {
        "peer": "Hold a shard and answer queries with the other peers, until SIGTERM or Ctrl-C.",
        "up": "Start the peers of a fleet file, and keep them running until SIGTERM or Ctrl-C.",
        "peers": "List the peers of a network, their state and the size of their shards.",
        "keygen": "Make the key that encrypts a network and admits its peers and users.",
        "rekey": "Take the next of three steps to a new key. After each, copy the file to every "
        "peer.",
        "forget": "Drop a dead peer from the directory, so that queries no longer report it "
        "missing.",
    },
    "Debug": {
        "console": "Open a web page to watch a network, run queries, and see why they answered so.",
        "top": "Show the peers, their links and jobs, where they disagree, and whom they "
        "suspected.",
        "explain": "Say what an expected match costs and where it ranks, or what rules it out.",
        "trace": "Show a query's questions, answers and retries, and the peer or link that it "
        "waited for.",
        "doctor": "Say why a peer cannot join: an address, the key, the version, or the way back "
        "to it.",
        "scenario": "Run queries on a scripted bad network. Exits 1 if an expectation fails.",
    },
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("p2pmatch"))
        raise typer.Exit


def _program(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Find patterns in a graph that is spread over peers, without moving the graph."""


def build_app(wanted: str | None) -> typer.Typer:
    """Only `wanted` can be run. The other commands are there to be listed and suggested."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_program)
    for panel, summaries in COMMANDS.items():
        for name, summary in summaries.items():
            register = app.command(name, help=summary, rich_help_panel=panel)
            if name == wanted:
                register(expand_groups(getattr(import_module(f"p2pmatch.cli.{name}"), name)))
            else:
                register(lambda: None)
    return app
