"""What every command prints. Users' text stays text: no markup, no control characters."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.table import Table

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def printable(text: str, *, keep_lines: bool = False) -> str:
    """The text with anything that a terminal would act on spelled out."""
    return "".join(
        char if char.isprintable() or (keep_lines and char == "\n") else ascii(char)[1:-1]
        for char in text
    )


class JsonOutput:
    """With `--json` there is one document: the result, or else the failure."""

    printed = False

    @classmethod
    def print_failure(cls, reason: str) -> None:
        if "--json" in sys.argv and not cls.printed:
            print_json({"error": reason})


def print_json(document: Any) -> None:
    text = json.dumps(document, allow_nan=False)
    JsonOutput.printed = True
    print(text)


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def make_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> "Table":
    """A cell may have several lines."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(Text(printable(header)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell, keep_lines=True)) for cell in row))
    return table


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Into a pipe, nothing is wrapped or cut."""
    from rich.console import Console

    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as capture:
        console.print(make_table(headers, rows))
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def format_seconds(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    for unit, size, below in (("ms", 1e-3, 0.9995), ("s", 1, 120), ("min", 60, 7200)):
        if seconds < below:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 3600:,.1f} h"


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} GB"
