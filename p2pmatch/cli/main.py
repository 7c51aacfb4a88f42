"""The `p2pmatch` program: finds the command, and turns failures into messages and exit codes."""

import io
import json
import os
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from p2pmatch.cli.groups import expand_groups
from p2pmatch.cli.output import printable
from p2pmatch.errors import InputError, P2PMatchError

# Only the command that runs is imported, which keeps a peer small and start-up quick.
COMMANDS = {
    "demo": "p2pmatch.cli.demo:demo",
    "match": "p2pmatch.cli.match:match",
    "learn": "p2pmatch.cli.learn:learn",
    "discover": "p2pmatch.cli.discover:discover",
    "centrality": "p2pmatch.cli.centrality:centrality",
    "like": "p2pmatch.cli.like:like",
    "pattern": "p2pmatch.cli.pattern:pattern",
    "watch": "p2pmatch.cli.watch:watch",
    "add": "p2pmatch.cli.add:add",
    "batches": "p2pmatch.cli.batches:batches",
    "peer": "p2pmatch.cli.peer:peer",
    "up": "p2pmatch.cli.up:up",
    "peers": "p2pmatch.cli.peers:peers",
    "top": "p2pmatch.cli.top:top",
    "explain": "p2pmatch.cli.explain:explain",
    "trace": "p2pmatch.cli.trace:trace",
    "forget": "p2pmatch.cli.forget:forget",
    "keygen": "p2pmatch.cli.keygen:keygen",
    "rekey": "p2pmatch.cli.rekey:rekey",
    "doctor": "p2pmatch.cli.doctor:doctor",
    "info": "p2pmatch.cli.info:info",
    "split": "p2pmatch.cli.split:split",
    "generate": "p2pmatch.cli.generate:generate",
    "scenario": "p2pmatch.cli.scenario:scenario",
    "console": "p2pmatch.cli.console:console",
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(version("p2pmatch"))
        raise typer.Exit


def _program(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Find patterns in a graph that is spread over peers, without moving the graph."""


def build_app(wanted: str | None) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_program)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        module, _, function = COMMANDS[name].partition(":")
        app.command(name)(expand_groups(getattr(import_module(module), function)))
    return app


def main() -> None:
    # BLAS threads would each take memory on a small device, and no hot path uses them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="p2pmatch")
    except (P2PMatchError, OSError) as error:
        print(f"error: {printable(str(error), keep_lines=True)}", file=sys.stderr)
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(2 if isinstance(error, InputError) else 1)
