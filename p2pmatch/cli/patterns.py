"""Shows the patterns that a mining job found, and saves them as query files."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from p2pmatch.cli.output import print_table, printable
from p2pmatch.graph.writer import check_unused, new_folder
from p2pmatch.jobs.core.model import FoundPattern
from p2pmatch.query.document import query_to_json
from p2pmatch.wording import counted

SaveFlag = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Save the patterns in this new folder, as query files."),
]


def print_patterns(
    patterns: Sequence[FoundPattern], value_name: str = "value", expected: Sequence[str] = ()
) -> None:
    rows = [
        [
            str(rank),
            f"{pattern.value:.4f}",
            f"{pattern.instances:,}",
            *expected[rank - 1 : rank],
            pattern.text,
        ]
        for rank, pattern in enumerate(patterns, 1)
    ]
    if rows:
        print_table(
            ["rank", value_name, "instances", *["by chance"] * bool(expected), "pattern"], rows
        )


def check_save_folder(folder: Path | None) -> None:
    """Call before the job, so that a bad folder costs no time and loses no result."""
    if folder is not None:
        check_unused(folder)


def save_patterns(patterns: Sequence[FoundPattern], folder: Path | None) -> None:
    """Write `pattern-1.json` and so on, in the order given."""
    if folder is None:
        return
    with new_folder(folder) as staging:
        for rank, pattern in enumerate(patterns, 1):
            document = json.dumps(query_to_json(pattern.query), indent=2, ensure_ascii=False)
            (staging / f"pattern-{rank}.json").write_text(document + "\n", "utf-8")
    print(
        f"Saved {counted(len(patterns), 'pattern')} in {printable(str(folder))}.", file=sys.stderr
    )
