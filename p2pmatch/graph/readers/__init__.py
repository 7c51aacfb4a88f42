"""Reads graph files into a shard."""

import csv
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.readers.options import ReadOptions
from p2pmatch.graph.shard import Shard

__all__ = ["ReadOptions", "read_graph"]


def read_graph(paths: Iterable[Path | str], options: ReadOptions = ReadOptions()) -> Shard:
    builder = SegmentBuilder()
    for folder in map(Path, paths):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        for path in folder / "nodes.csv", folder / "edges.csv":
            if not path.exists():
                continue
            with path.open(newline="", encoding="utf-8") as file:
                rows = csv.reader(file)
                header = [name.lower() for name in next(rows, [])]
                while batch := list(islice(rows, 4096)):
                    cells = dict(zip(header, zip(*batch, strict=True), strict=True))
                    if path.name == "nodes.csv":
                        builder.add_rows(cells.pop("id"), cells)
                    else:
                        ends = cells.pop("source"), cells.pop("target")
                        builder.add_edges(*ends, cells, undirected=options.undirected)
    return Shard((builder.build(),))
