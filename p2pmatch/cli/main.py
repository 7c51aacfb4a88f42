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

# Each is the function of its name, in the module of its name. Only the one that runs is imported,
# which keeps a peer small and start-up quick.
COMMANDS = {
    "Ask": ("demo", "match", "watch", "pattern", "discover", "learn", "like", "centrality"),
    "Data": ("info", "split", "generate", "add", "batches"),
    "Run a network": ("peer", "up", "peers", "keygen", "rekey", "forget"),
    "Debug": ("console", "top", "explain", "trace", "doctor", "scenario"),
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
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [wanted] if wanted in panels else panels:
        command = getattr(import_module(f"p2pmatch.cli.{name}"), name)
        app.command(name, rich_help_panel=panels[name])(expand_groups(command))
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
