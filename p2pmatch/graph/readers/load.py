"""Reading all the files of one graph into one segment."""

import ctypes
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import IO, get_args

from p2pmatch.errors import InputError
from p2pmatch.graph.readers.files import format_of, named_format, unread_format
from p2pmatch.graph.readers.folders import (
    DataFile,
    data_files,
    is_shard,
    listed,
    looks_like_graph_part,
    unread_in,
)
from p2pmatch.graph.readers.intake import Intake, Load
from p2pmatch.graph.readers.options import USUAL, Format, ReadOptions
from p2pmatch.graph.readers.report import BadRow, Report, is_panic
from p2pmatch.graph.readers.signs import checked_shard
from p2pmatch.graph.readers.source import SourceFile
from p2pmatch.graph.shard import Shard

# Imported on first use, which keeps a peer small.
_READERS: dict[Format, str] = {
    "csv": "delimited:read_delimited",
    "edgelist": "delimited:read_text",
    "json": "nodelink:read_json",
    "jsonl": "records:read_json_lines",
    "graphml": "markup:read_graphml",
    "gml": "gml:read_gml",
    "gexf": "markup:read_gexf",
    "mtx": "matrix_market:read_matrix_market",
    "zeek": "zeek:read_zeek",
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
    for_peer: bool = False,
) -> Shard:
    """The union of some graph files and folders.

    `progress` is told the bytes read and the bytes in all. `on_bad_row` is told each row that
    `options.skip_bad_rows` leaves out, and `on_warning` whatever may have been misread.
    Data `for_peer` is one part of a graph: it may be empty, and its ids will meet others'.
    """
    given = list(map(Path, paths))
    files = data_files(given)
    load = Load(options, Report.of(", ".join(map(str, given[:3])), options, on_warning), for_peer)
    load.paths = [file.path for file in files]
    for folder in filter(Path.is_dir, given):
        _check_folder(folder, load)
    sizes = [path.stat().st_size for path in load.paths]
    done, total = 0, sum(sizes)

    def advance(position: int) -> None:
        if progress:
            progress(done + position, total)

    for file, size in zip(files, sizes, strict=True):
        report = Report.of(str(file.path), options, on_warning, on_bad_row)
        if size:
            with _failures_named(report), file.path.open("rb") as raw:
                _read_file(file, raw, load, report, advance)
        elif file.path in given:
            report.warn("the file is empty")
        advance(size)
        done += size
    shard = checked_shard(load)
    _give_memory_back()
    return shard


def read_lines(
    name: str,
    content: bytes,
    options: ReadOptions = USUAL,
    *,
    on_bad_row: Callable[[BadRow], None] | None = None,
    on_warning: Callable[[str], None] | None = None,
) -> Shard:
    """What a file called `name` would give if it held `content`, such as a header and some lines.

    So few lines say nothing of the whole, so the graph is not searched for signs of a misreading.
    """
    report = Report.of(name, options, on_warning, on_bad_row)
    load = Load(options, report, for_peer=True)
    if content:
        with _failures_named(report):
            file = DataFile(Path(name), Path(name))
            _read_file(file, BytesIO(content), load, report, lambda _: None)
    return Shard((load.builder.build(),))


def _check_folder(folder: Path, load: Load) -> None:
    unread = unread_in(folder)
    if not data_files([folder]):
        # An empty folder is a shard without data, if it is one among others.
        if unread or not (load.for_peer or load.paths):
            held = f"; name the files or folders to read, among {listed(unread)}" if unread else ""
            raise InputError(f"{folder}: holds no graph, such as nodes.csv or edges.csv{held}")
        return
    load.is_split |= is_shard(folder)
    _warn_of_unread(folder, unread, load)


def _warn_of_unread(folder: Path, unread: Sequence[Path], load: Load) -> None:
    read = {path.resolve() for path in load.paths}
    read |= {parent for path in read for parent in path.parents}
    unread = [path for path in unread if path.resolve() not in read]
    advice = "only tables named nodes and edges are read from a folder, so give it by name too"
    if parts := list(filter(looks_like_graph_part, unread)):
        load.report.on_warning(f"{folder}: left out {listed(parts)}; {advice}")
    elif others := list(filter(named_format, unread)):
        load.if_no_edges.append(f"{folder}: gave no edges, and left out {listed(others)}; {advice}")


def _read_file(
    file: DataFile, raw: IO[bytes], load: Load, report: Report, advance: Callable[[int], None]
) -> None:
    kind = format_of(file.path, raw, load.options.data_format)
    if kind in (None, "csv", "edgelist", "gml") and (other := unread_format(raw)):
        raise report.error(f"this is a {other} file, which is not read; convert it to GraphML")
    if kind is None:
        raise report.error(f"unknown format; pass --data-format {'|'.join(get_args(Format))}")
    module, _, reader = _READERS[kind].partition(":")
    intake = Intake(load, report, str(file.whole), lambda: advance(raw.tell()))
    source = SourceFile(file.path, file.table, file.partition, raw, intake)
    getattr(import_module(f"{__package__}.{module}"), reader)(source)
    intake.flush()


@contextmanager
def _failures_named(report: Report) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error) as error:
        raise report.error(f"the compressed data is damaged or cut short: {error}") from None
    except OSError as error:
        raise report.error(f"cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise report.error("does not fit in memory; split it, or save it as CSV") from None
    except BaseException as error:
        if not is_panic(error):
            raise
        raise report.error(f"cannot be read: {error}") from None


def _give_memory_back() -> None:
    """glibc keeps freed memory for the process unless asked; other allocators lack the call."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
