"""What every command prints. Users' text stays text: no markup, no control characters."""

import json
import sys
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.table import Table

_MOST_WRAPPED = 500
_GAP = "   "

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def printable(text: str, *, keep_lines: bool = False) -> str:
    """The text with anything that a terminal would act on spelled out."""
    if text.isprintable():
        return text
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
    """A short table is wrapped to fit a terminal. Into a pipe, nothing is wrapped or cut."""
    from rich.console import Console

    rows = list(rows)
    if sys.stdout.isatty() and len(rows) <= _MOST_WRAPPED:
        Console().print(make_table(headers, rows))
    else:
        print("\n".join(_aligned([headers, *rows])))


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The look of `make_table`, fast enough for any number of rows."""
    from rich.cells import cell_len

    lines = [
        line
        for row in rows
        for line in zip_longest(
            *(printable(cell, keep_lines=True).split("\n") for cell in row), fillvalue=""
        )
    ]
    widths = [max(map(cell_len, column)) for column in zip_longest(*lines, fillvalue="")]
    header, *body = (
        _GAP.join(
            cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=False)
        ).rstrip()
        for line in lines
    )
    return [header, "─" * (sum(widths) + len(_GAP) * (len(widths) - 1)), *body]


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
