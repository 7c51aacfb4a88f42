"""The several forms in which the Python calls take a query, a graph, addresses and a key."""

import math
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from p2pmatch.errors import InputError
from p2pmatch.graph import readers
from p2pmatch.graph.readers.options import USUAL, ReadOptions
from p2pmatch.graph.readers.values import plain_value
from p2pmatch.graph.shard import Shard
from p2pmatch.query.document import parse_query
from p2pmatch.query.loading import load_query
from p2pmatch.query.model import Query

QueryLike: TypeAlias = Query | Mapping[str, Any] | Path | str
"""A pattern in text, a JSON query as a dict, or the path of a file with either."""


class Graph:
    """A graph in memory. Read it once to ask it many times.

    `data` is a path, a list of paths, a networkx graph, or two pandas tables as `(nodes, edges)`,
    of which either may be None.
    """

    def __init__(self, data: Any, options: ReadOptions = USUAL) -> None:
        self._shard = as_shard(data, options)

    def __repr__(self) -> str:
        segment = self._shard.merged
        return f"<Graph of {segment.node_count:,} nodes and {segment.edge_count:,} edges>"


def as_shard(data: Any, options: ReadOptions = USUAL, *, for_peer: bool = False) -> Shard:
    if isinstance(data, Graph):
        return data._shard
    if isinstance(data, Shard):
        return data
    if readers.is_networkx(data):
        return readers.from_networkx(data, options)
    items = list(data) if isinstance(data, list | tuple) else [data]
    if all(isinstance(item, str | PathLike) for item in items):
        return readers.read_graph([Path(item) for item in items], options, for_peer=for_peer)
    if len(items) == 2:
        return readers.from_tables(items[0], items[1], options)
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix(
        "builtins."
    )
    raise InputError(
        "data must be a path, a list of paths, a networkx graph or (nodes, edges) pandas tables, "
        f"not {kind}"
    )


def as_query(query: QueryLike) -> Query:
    if isinstance(query, Query):
        return query
    if isinstance(query, Mapping):
        return parse_query(plain_value(query), warnings.warn)
    return load_query(str(query), on_warning=warnings.warn)


def as_path(path: Path | str | None) -> Path | None:
    return None if path is None else Path(path)


def check_timeout(seconds: float | None) -> None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError("--timeout must be a number of seconds above 0")


def several(texts: Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)
