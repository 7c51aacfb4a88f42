"""Compresses a graph by a round's winner, so that the next round can build on it.

An instance is not replaced by one node but relabelled as a *block*, which counts as one node and
joins a shape whole or not at all. So a later shape still says which node of a block each link
meets, and is a query on the graph as it is stored.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Bools, Ints
from p2pmatch.jobs.discover.algorithm.graph import Graph
from p2pmatch.jobs.discover.algorithm.shape import Shape, block_kind, block_of


def with_block(shape: Shape, layers: Sequence[Shape]) -> Shape:
    """The shape with the rest of the block that its last node lies in, if any."""
    place = block_of(shape.kinds[-1])
    if place is None:
        return shape
    layer, entry = place
    block = _as_block(layer, layers[layer])
    others = [node for node in range(len(block.kinds)) if node != entry]
    numbers = {node: len(shape.kinds) - 1 + i for i, node in enumerate([entry, *others])}
    links = ((numbers[source], numbers[target], kind) for source, target, kind in block.links)
    return shape.plus((block.kinds[node] for node in others), links)


def compress(graph: Graph, layer: int, shape: Shape, instance: Ints, role: Ints) -> Graph:
    """`instance` says which one each node lies in, or -1, and `role` as which of its nodes."""
    block = _as_block(layer, shape)
    names = [*graph.names, *sorted({*block.kinds, *(kind for _, _, kind in block.links)})]
    codes = {name: code for code, name in enumerate(names)}
    inside = np.flatnonzero(instance >= 0)

    outside = instance[graph.kind_node] < 0
    kind_node = np.append(graph.kind_node[outside], inside)
    roles = np.array([codes[kind] for kind in block.kinds], np.int32)
    kind = np.append(graph.kind[outside], roles[role[inside]])
    order = kind_node.argsort(kind="stable")

    edge_kind = graph.edge_kind.copy()
    within = (instance[graph.source] >= 0) & (instance[graph.source] == instance[graph.target])
    edges = np.flatnonzero(within)
    ends = role[graph.source[edges]], role[graph.target[edges]]
    if not shape.directed:
        ends = np.minimum(*ends), np.maximum(*ends)
    for (source, target, old), (_, _, new) in zip(shape.links, block.links, strict=True):
        held = (ends[0] == source) & (ends[1] == target)
        edge_kind[edges[held & (graph.edge_kind[edges] == graph.code(old))]] = codes[new]

    units = graph.units.copy()
    _, first, group = np.unique(instance[inside], return_index=True, return_inverse=True)
    units[inside] = inside[first][group]
    return replace(
        graph,
        names=names,
        kind_node=kind_node[order],
        kind=kind[order],
        edge_kind=edge_kind,
        units=units,
        own_nodes=graph.own_nodes & ~_silent(shape, instance, role),
    )


def parts_of(shape: Shape) -> list[int]:
    """The layer of each block in the shape."""
    places = (block_of(shape.kinds[unit]) for unit in sorted(set(shape.units)))
    return sorted(place[0] for place in places if place)


def _silent(shape: Shape, instance: Ints, role: Ints) -> Bools:
    """Mark the nodes of blocks that no longer count: all but those of the shape's first unit."""
    silent: Bools = (instance >= 0) & (np.array(shape.units)[role] != 0)
    return silent


def _as_block(layer: int, shape: Shape) -> Shape:
    kinds = (
        block_kind(layer, orbit, k) for orbit, k in zip(shape.orbits, shape.kinds, strict=True)
    )
    links = ((a, b, block_kind(layer, 0, kind)) for a, b, kind in shape.links)
    return Shape(tuple(kinds), tuple(links), shape.directed)
