"""Compresses a graph by a round's winner, so that the next round can build on it.

An instance is not replaced by one node but marked as a *block*, which counts as one node and
joins a motif whole or not at all. So a later motif still says which node of a block each link
meets, and is a query on the graph as it is stored.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Ints
from p2pmatch.jobs.discover.algorithm.motif import Motif, block_kind, block_of
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph


def with_block(motif: Motif, layers: Sequence[Motif]) -> Motif:
    """The motif with the rest of the block that its last node lies in, if any."""
    place = block_of(motif.kinds[-1])
    if place is None:
        return motif
    layer, entry = place
    block = _as_block(layer, layers[layer])
    others = [node for node in range(len(block.kinds)) if node != entry]
    numbers = {node: len(motif.kinds) - 1 + i for i, node in enumerate([entry, *others])}
    links = ((numbers[source], numbers[target], kind) for source, target, kind in block.links)
    return motif.plus((block.kinds[node] for node in others), links)


def compress(graph: Subgraph, layer: int, motif: Motif, instance: Ints, role: Ints) -> Subgraph:
    """`instance` says which one each node lies in, or -1, and `role` as which of its nodes."""
    block = _as_block(layer, motif)
    names = [*graph.names, *block.all_kinds]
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
    if not motif.directed:
        ends = np.minimum(*ends), np.maximum(*ends)
    for (source, target, old), (_, _, new) in zip(motif.links, block.links, strict=True):
        held = (ends[0] == source) & (ends[1] == target)
        edge_kind[edges[held & (graph.edge_kind[edges] == graph.code(old))]] = codes[new]

    units = graph.units.copy()
    _, first, group = np.unique(instance[inside], return_index=True, return_inverse=True)
    units[inside] = inside[first][group]
    # Of a block, only the nodes of the motif's first unit still count.
    uncounted = (instance >= 0) & (np.array(motif.units)[role] != 0)
    return replace(
        graph,
        names=names,
        kind_node=kind_node[order],
        kind=kind[order],
        edge_kind=edge_kind,
        units=units,
        own_nodes=graph.own_nodes & ~uncounted,
    )


def parts_of(motif: Motif) -> list[int]:
    """The layer of each block in the motif."""
    places = (block_of(motif.kinds[unit]) for unit in sorted(set(motif.units)))
    return sorted(place[0] for place in places if place)


def _as_block(layer: int, motif: Motif) -> Motif:
    kinds = (
        block_kind(layer, orbit, k) for orbit, k in zip(motif.orbits, motif.kinds, strict=True)
    )
    links = ((a, b, block_kind(layer, 0, kind)) for a, b, kind in motif.links)
    return Motif(tuple(kinds), tuple(links), motif.directed)
