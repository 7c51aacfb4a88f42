"""An immutable part of a graph in flat arrays.

Nodes are numbered in order of key, rows in order of node, and edges in order of (source, target).
No row or edge is stored twice. So the same content gives the same arrays, and the same digest,
however its files were ordered.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Ints, Keys, group_starts, locate
from p2pmatch.graph.column import Column
from p2pmatch.graph.strings import Strings


@dataclass(frozen=True, eq=False)
class Segment:
    """Never changes once built, so queries, threads and mapped files can share it."""

    digest: bytes
    keys: Keys
    """Of every node that a row or an edge mentions."""
    ids: Strings
    row_node: Ints
    row_starts: Ints
    """Node i has the rows `row_starts[i]:row_starts[i + 1]`."""
    node_columns: Mapping[str, Column]
    source: Ints
    target: Ints
    out_starts: Ints
    """Node i is the source of the edges `out_starts[i]:out_starts[i + 1]`."""
    in_edges: Ints
    in_starts: Ints
    """Node i is the target of the edges `in_edges[in_starts[i]:in_starts[i + 1]]`."""
    edge_columns: Mapping[str, Column]

    @classmethod
    def indexed(
        cls,
        digest: bytes,
        keys: Keys,
        ids: Strings,
        rows: tuple[Ints, Mapping[str, Column]],
        edges: tuple[Ints, Ints, Mapping[str, Column]],
    ) -> "Segment":
        """From (node, columns) and (source, target, columns), already in order."""
        (row_node, node_columns), (source, target, edge_columns) = rows, edges
        # Sorting packed values is several times quicker than a stable argsort.
        by_target = np.sort(target.astype(np.int64) << 32 | np.arange(len(target)))
        return cls(
            digest=digest,
            keys=keys,
            ids=ids,
            row_node=row_node,
            row_starts=group_starts(row_node, len(keys)).astype(np.int32),
            node_columns=node_columns,
            source=source,
            target=target,
            out_starts=group_starts(source, len(keys)).astype(np.int32),
            in_edges=by_target.astype(np.int32),
            in_starts=group_starts(target, len(keys)).astype(np.int32),
            edge_columns=edge_columns,
        )

    @property
    def node_count(self) -> int:
        return len(self.keys)

    @property
    def row_count(self) -> int:
        return len(self.row_node)

    @property
    def edge_count(self) -> int:
        return len(self.source)

    def find(self, keys: Keys) -> Ints:
        """The number of the node with each key, or -1."""
        return locate(self.keys, keys)

    def row(self, position: int) -> dict[str, str]:
        return cells_at(self.node_columns, position)

    def edge(self, position: int) -> dict[str, str]:
        return cells_at(self.edge_columns, position)


def cells_at(columns: Mapping[str, Column], position: int) -> dict[str, str]:
    """The attributes for which a row or an edge has a value."""
    return {
        name: column.values[code]
        for name, column in columns.items()
        if (code := int(column.codes[position]))
    }
