"""The flags that say how to read graph files, and what a person sees while they are read."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from p2pmatch.cli.output import warn
from p2pmatch.graph.readers import BadRow, ReadOptions, read_graph
from p2pmatch.graph.readers.options import DateOrder, DecimalMark, Format
from p2pmatch.graph.shard import Shard
from p2pmatch.wording import counted

_BAD_ROWS_SHOWN = 20


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Reading files")


@dataclass
class ReadFlags:
    undirected: Annotated[bool, _flag("Every edge runs both ways.", "--undirected")] = False
    skip_bad_rows: Annotated[
        bool, _flag("Report bad rows and go on without them.", "--skip-bad-rows")
    ] = False
    id_column: Annotated[str | None, _flag("The column of node ids.", metavar="NAME")] = None
    source_column: Annotated[str | None, _flag("Where an edge starts.", metavar="NAME")] = None
    target_column: Annotated[str | None, _flag("Where an edge ends.", metavar="NAME")] = None
    label_column: Annotated[
        str | None, _flag("A column that holds the kind of a node or edge.", metavar="NAME")
    ] = None
    columns: Annotated[
        str | None, _flag("The columns of a file without a header.", metavar="NAME,NAME")
    ] = None
    data_format: Annotated[
        Format | None,
        _flag(f"If not by name: {', '.join(get_args(Format))}.", metavar="FORMAT"),
    ] = None
    encoding: Annotated[str | None, _flag("A code page, such as cp1251.", metavar="NAME")] = None
    delimiter: Annotated[str | None, _flag("One character, or tab.", metavar="CHAR")] = None
    decimal: Annotated[DecimalMark | None, _flag("The decimal mark of numbers.")] = None
    dates: Annotated[DateOrder | None, _flag("How to read 01/02/2024.")] = None

    def options(self) -> ReadOptions:
        flags = asdict(self)
        if self.delimiter in ("tab", r"\t"):
            flags["delimiter"] = "\t"
        return ReadOptions(**flags)

    def read(self, paths: Sequence[Path]) -> Shard:
        skipped = 0

        def skip(row: BadRow) -> None:
            nonlocal skipped
            skipped += 1
            if skipped <= _BAD_ROWS_SHOWN:
                warn(f"skipped {row}")

        with _progress_bar() as progress:
            shard = read_graph(
                paths, self.options(), progress=progress, on_bad_row=skip, on_warning=warn
            )
        if skipped:
            shown = f"; the first {_BAD_ROWS_SHOWN} are above" if skipped > _BAD_ROWS_SHOWN else ""
            warn(f"skipped {counted(skipped, 'bad row')} in all{shown}")
        return shard


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Reading", total=None)

        def show(done: int, total: int) -> None:
            stage = "Reading" if done < total else "Indexing"
            bar.update(task, completed=done, total=total, description=stage)

        yield show
