"""Writes a segment as a folder of CSV tables, which reads back as the same segment."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from p2pmatch.arrays import Ints
from p2pmatch.errors import InputError
from p2pmatch.graph.column import Column
from p2pmatch.graph.numbering import steps
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard


def write_folder(segment: Segment, folder: Path) -> None:
    """Write nodes.csv and edges.csv. An existing table is never replaced."""
    folder.mkdir(parents=True, exist_ok=True)
    ids = segment.ids.tolist()
    _write_table(folder / "nodes.csv", ids, {"id": segment.row_node}, segment.node_columns)
    ends = {"source": segment.source, "target": segment.target}
    _write_table(folder / "edges.csv", ids, ends, segment.edge_columns)


def write_shards(shards: Sequence[Shard], folder: Path) -> list[str]:
    """Write each shard into a folder of its own, and return their names."""
    names = [f"shard-{number}" for number in range(len(shards))]
    for name, shard in zip(names, shards, strict=True):
        write_folder(shard.merged, folder / name)
    return names


def check_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder; remove it or choose another")


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """A place to write, whose content appears in `folder` only once all of it is written."""
    check_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".unfinished-", dir=folder) as staging:
        yield Path(staging)
        for entry in list(Path(staging).iterdir()):
            entry.rename(folder / entry.name)


def _write_table(
    path: Path, ids: list[str], keys: Mapping[str, Ints], columns: Mapping[str, Column]
) -> None:
    texts = [ids] * len(keys) + [column.values.tolist() for column in columns.values()]
    codes = [*keys.values(), *(column.codes for column in columns.values())]
    header = [*keys, *columns]
    # Before Python 3.13 the csv module leaves a lone carriage return unquoted.
    has_return = any("\r" in "".join(values) for values in [header, *texts])
    tables = [np.array(values, object) for values in texts]
    with path.open("x", encoding="utf-8", newline="") as file:
        writer = csv.writer(
            file, lineterminator="\n", quoting=csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL
        )
        writer.writerow(header)
        for step in steps(len(codes[0])):
            cells = [table[code[step]].tolist() for table, code in zip(tables, codes, strict=True)]
            writer.writerows(zip(*cells, strict=True))
