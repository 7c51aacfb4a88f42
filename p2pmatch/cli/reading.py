"""The flags that say how to read graph files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from p2pmatch.graph.readers import ReadOptions, read_graph
from p2pmatch.graph.shard import Shard


@dataclass
class ReadFlags:
    undirected: Annotated[
        bool, typer.Option("--undirected", help="Every edge runs both ways.")
    ] = False

    def options(self) -> ReadOptions:
        return ReadOptions(undirected=self.undirected)

    def read(self, paths: Sequence[Path]) -> Shard:
        return read_graph(paths, self.options())
