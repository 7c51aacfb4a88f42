"""Cuts one graph into shards. Each row and each edge goes to exactly one of them."""

import heapq
from difflib import get_close_matches

import numpy as np

from p2pmatch.arrays import Ints, group_starts
from p2pmatch.errors import InputError
from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.cells import attribute_name
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import Shard

MOST_SHARDS = 1024


def split(segment: Segment, count: int | None, by: str | None = None, seed: int = 0) -> list[Shard]:
    """`count` shards, at random or so that equal values of the attribute `by` stay together.

    With `by` and no `count`, each value gets a shard.
    """
    check_request(count, by, seed)
    if by is not None or count is None:
        return _split_by(segment, count, attribute_name(by or ""))
    homes = np.random.default_rng(seed).permutation(segment.node_count) % count
    return split_by_home(segment, homes, count)


def check_request(count: int | None, by: str | None, seed: int) -> None:
    if count is None and by is None:
        raise InputError("give --shards N, --by COLUMN, or both")
    if count is not None and not 1 <= count <= MOST_SHARDS:
        raise InputError(f"--shards must be from 1 to {MOST_SHARDS}")
    if seed < 0:
        raise InputError("--seed must be 0 or more")


def split_by_home(segment: Segment, homes: Ints, count: int) -> list[Shard]:
    """A node's rows, and the edges that leave it, go to the shard `homes[node]`."""
    return _cut(segment, homes[segment.row_node], homes[segment.source], count)


def _split_by(segment: Segment, count: int | None, name: str) -> list[Shard]:
    codes = np.zeros(segment.node_count, np.int64)
    if column := segment.node_columns.get(name):
        np.maximum.at(codes, segment.row_node, column.codes)
        rows = np.where(column.codes, column.codes, codes[segment.row_node])
        # An edge from a node without a value follows its target.
        edges = np.where(codes[segment.source], codes[segment.source], codes[segment.target])
    elif column := segment.edge_columns.get(name):
        for ends in (segment.source, segment.target):
            np.maximum.at(codes, ends, column.codes)
        rows, edges = codes[segment.row_node], column.codes.astype(np.int64)
    else:
        names = sorted({*segment.node_columns, *segment.edge_columns})
        listed = ", ".join(get_close_matches(name, names) or names[:20]) or "it has none"
        raise InputError(f"--by: the graph has no attribute {name!r} (try: {listed})")
    homes, count = _balance(np.concatenate([rows, edges]), column, count)
    return _cut(segment, homes[rows], homes[edges], count)


def _balance(codes: Ints, column: Column, count: int | None) -> tuple[Ints, int]:
    """A shard for each value: the heaviest first, each to the lightest shard so far."""
    weights = np.bincount(codes, minlength=len(column.values))
    used = int(np.count_nonzero(weights))
    if count is None and used > MOST_SHARDS:
        raise InputError(f"--by: {used:,} values are too many for a shard each; add --shards N")
    homes = np.zeros(len(weights), np.int64)
    loads = [(0, shard) for shard in range(count or used)]
    heaviest = np.argsort(-weights, kind="stable")[:used]
    for code, weight in zip(heaviest.tolist(), weights[heaviest].tolist(), strict=True):
        load, lightest = loads[0]
        homes[code] = lightest
        heapq.heapreplace(loads, (load + weight, lightest))
    return homes, len(loads)


def _cut(segment: Segment, row_homes: Ints, edge_homes: Ints, count: int) -> list[Shard]:
    shards = []
    for rows, edges in zip(_groups(row_homes, count), _groups(edge_homes, count), strict=True):
        builder = SegmentBuilder()
        builder.add_segment(segment, rows, edges)
        shards.append(Shard((builder.build(),)))
    return shards


def _groups(homes: Ints, count: int) -> list[Ints]:
    order = homes.astype(np.uint16).argsort(kind="stable")
    return np.split(order, group_starts(homes, count)[1:-1])
