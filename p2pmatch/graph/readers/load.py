"""Reading all the files of one graph into one segment."""

import ctypes
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import get_args

from p2pmatch.graph.readers.files import format_of, source_files
from p2pmatch.graph.readers.intake import Intake, Load
from p2pmatch.graph.readers.options import USUAL, Format, ReadOptions
from p2pmatch.graph.readers.report import BadRow, Report
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.shard import Shard

# Imported on first use, which keeps a peer small.
_READERS: dict[Format, str] = {
    "csv": "delimited:read_delimited",
    "edgelist": "delimited:read_text",
    "json": "nodelink:read_node_link",
    "graphml": "markup:read_graphml",
    "gml": "gml:read_gml",
    "gexf": "markup:read_gexf",
    "ntriples": "rdf:read_ntriples",
    "turtle": "rdf:read_turtle",
    "parquet": "parquet:read_parquet",
    "xlsx": "workbook:read_workbook",
}


def read_graph(
    paths: Iterable[Path | str],
    options: ReadOptions = USUAL,
    *,
    progress: Callable[[int, int], None] | None = None,
    on_bad_row: Callable[[BadRow], None] | None = None,
    on_warning: Callable[[str], None] | None = None,
) -> Shard:
    """The union of some graph files and folders.

    `progress` is told the bytes read and the bytes in all. `on_bad_row` is told each row that
    `options.skip_bad_rows` leaves out, and `on_warning` whatever may have been misread.
    """
    given = list(map(Path, paths))
    files, load = source_files(given), Load(options)
    for folder in given:
        if not source_files([folder]) and any(folder.iterdir()):
            reason = "holds neither nodes.csv nor edges.csv, so it is empty; give files by name"
            Report.of(str(folder), options, on_warning).warn(reason)
    sizes = [path.stat().st_size for path in files]
    done, total = 0, sum(sizes)

    def advance(position: int) -> None:
        if progress:
            progress(done + position, total)

    for path, size in zip(files, sizes, strict=True):
        report = Report.of(str(path), options, on_warning, on_bad_row)
        if size:
            _read_file(path, load, report, advance)
        elif path in given:
            report.warn("the file is empty")
        advance(size)
        done += size
    shard = Shard((load.build(),))
    _give_memory_back()
    return shard


def _read_file(path: Path, load: Load, report: Report, advance: Callable[[int], None]) -> None:
    try:
        with path.open("rb") as raw:
            kind = load.options.data_format or format_of(path, raw)
            if kind is None:
                raise report.error(
                    f"unknown format; pass --data-format {'|'.join(get_args(Format))}"
                )
            module, _, reader = _READERS[kind].partition(":")
            intake = Intake(load, report, lambda: advance(raw.tell()))
            getattr(import_module(f"{__package__}.{module}"), reader)(SourceFile(path, raw, intake))
            intake.flush()
    except (EOFError, zlib.error) as error:
        raise report.error(f"the compressed data is damaged or cut short: {error}") from None
    except OSError as error:
        raise report.error(f"cannot be read: {error.strerror or error}") from None


def _give_memory_back() -> None:
    """glibc keeps freed memory for the process unless asked; other allocators lack the call."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
