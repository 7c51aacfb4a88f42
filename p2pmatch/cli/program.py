"""The list of commands, and the parser for the one that is wanted."""

from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from p2pmatch.cli.groups import expand_groups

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
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_program)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [wanted] if wanted in panels else panels:
        command = getattr(import_module(f"p2pmatch.cli.{name}"), name)
        app.command(name, rich_help_panel=panels[name])(expand_groups(command))
    return app
