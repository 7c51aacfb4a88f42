"""The flags that say how to read graph files, and what a person sees while they are read."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import get_args

from p2pmatch.cli.flags import option, switch
from p2pmatch.cli.output import warn
from p2pmatch.graph.readers import BadRow, ReadOptions, read_graph
from p2pmatch.graph.readers.options import DateOrder, DecimalMark, Format
from p2pmatch.graph.shard import Shard
from p2pmatch.wording import counted

_BAD_ROWS_SHOWN = 20


@dataclass
class ReadFlags:
    help_panel = "Reading files"

    undirected: bool = switch("Every edge runs both ways.")
    skip_bad_rows: bool = switch("Report bad rows and go on without them.")
    keep_repeats: bool = switch("Number the identical edges of a file, so that each counts.")
    id_column: str | None = option("NAME", "The column of node ids.")
    source_column: str | None = option("NAME", "Where an edge starts.")
    target_column: str | None = option("NAME", "Where an edge ends.")
    label_column: str | None = option("NAME", "A column that holds the kind of a node or edge.")
    columns: str | None = option("NAME,NAME", "The columns of a file without a header.")
    data_format: Format | None = option("FORMAT", f"If not by name: {', '.join(get_args(Format))}.")
    encoding: str | None = option("NAME", "A code page, such as cp1251.")
    delimiter: str | None = option("CHAR", "One character, or tab.")
    decimal: DecimalMark | None = option(None, "The decimal mark of numbers.")
    dates: DateOrder | None = option(None, "How to read 01/02/2024.")

    def options(self) -> ReadOptions:
        flags = asdict(self)
        if self.delimiter in ("tab", r"\t"):
            flags["delimiter"] = "\t"
        return ReadOptions(**flags)

    def read(self, paths: Sequence[Path], *, for_peer: bool = False) -> Shard:
        skipped = 0

        def skip(row: BadRow) -> None:
            nonlocal skipped
            skipped += 1
            if skipped <= _BAD_ROWS_SHOWN:
                warn(f"skipped {row}")

        with _progress_bar() as progress:
            shard = read_graph(
                paths,
                self.options(),
                progress=progress,
                on_bad_row=skip,
                on_warning=warn,
                for_peer=for_peer,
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
