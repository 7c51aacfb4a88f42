"""Every shard samples its hashes below one threshold, so repeats in the sample show the overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.graph.summary import is_undirected

SAMPLE = 1024
"""Hashes of each kind from the whole network: 24 kB in all, for an error of a few per cent."""
_HIGHEST = 2**64 - 1


@dataclass(frozen=True)
class Sizes:
    nodes: int
    edges: int
    """An undirected edge counts once in each direction."""
    undirected_edges: int | None
    """The edges counted without direction, if each has its reverse."""
    exact: bool = True


class ByKind(NamedTuple):
    """A number for the nodes that have a row, for those that have none, and for the edges."""

    described: int
    mentioned: int
    edges: int


def thresholds(total: ByKind) -> ByKind:
    # One threshold for nodes, so that a mention can be told from a row on another shard.
    nodes = _HIGHEST * 2 * SAMPLE // max(total.described + total.mentioned, 2 * SAMPLE)
    # The last bits give an edge's direction, and both directions must be in or out.
    return ByKind(nodes, nodes, _HIGHEST * SAMPLE // max(total.edges, SAMPLE) | 3)


def estimate(total: ByKind, loops: int, drawn: Sequence[Keys]) -> Sizes:
    """From the shards' summed counts, and all their hashes of each kind up to `thresholds`."""
    described, mentioned, edges = map(distinct, drawn)
    unique = described, np.setdiff1d(mentioned, described), edges
    shares = [
        len(new) / len(old) if len(old) else 1 for new, old in zip(unique, drawn, strict=True)
    ]
    count = ByKind(*(round(each * share) for each, share in zip(total, shares, strict=True)))
    pairs = round((total.edges + loops) * shares[-1] / 2)
    if exact := min(thresholds(total)) == _HIGHEST:
        pairs = len(distinct(edges >> np.uint64(2)))
    undirected = pairs if is_undirected(edges) else None
    return Sizes(count.described + count.mentioned, count.edges, undirected, exact)
