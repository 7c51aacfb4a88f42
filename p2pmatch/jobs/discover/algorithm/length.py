"""Description lengths: by size (nodes plus edges), or in the bits of Cook and Holder (1994)."""

from math import lgamma, log, log2
from typing import Literal, TypeAlias

import numpy as np

from p2pmatch.arrays import Bools, Ints, distinct, run_heads
from p2pmatch.jobs.discover.algorithm.instances import Instances
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph

Measure: TypeAlias = Literal["size", "bits"]


def graph_length(measure: Measure, graph: Subgraph) -> float:
    """DL(G) of what the partition answers for."""
    edges = graph.own_edges & ~graph.in_block[graph.edge_kind]
    if measure == "size":
        return float(graph.own_nodes.sum() + edges.sum())
    nodes, source, target = _excerpt(graph, edges)
    return bits(nodes, source, target, graph.labels, graph.directed)


def motif_length(measure: Measure, motif: Motif, labels: int) -> float:
    """DL(S), in a graph with this many labels."""
    if measure == "size":
        return motif.size
    ends = [(motif.units[a], motif.units[b]) for a, b, _ in motif.outer_links]
    source, target = np.array(ends, np.int64).reshape(-1, 2).T
    return bits(len(set(motif.units)), source, target, labels, motif.directed)


def saving(measure: Measure, graph: Subgraph, motif: Motif, chosen: Instances) -> float:
    """DL(G) − DL(G|S), where each of these disjoint instances becomes one node.

    An inexact instance pays for saying how it differs: for each unit of its cost it names a part
    of the motif and a label.
    """
    differences = int(chosen.costs.sum())
    if measure == "size" or not len(chosen):
        return len(chosen) * (motif.size - 1) - 2 * differences
    noting = differences * log2(motif.size * graph.labels)
    return _bits_saved(graph, motif, chosen) - noting


def bits(nodes: int, source: Ints, target: Ints, labels: int, directed: bool) -> float:
    """The bits for the node labels, the rows of the adjacency matrix, and the edges."""
    if not nodes:
        return 0.0
    if not directed:
        source, target = np.minimum(source, target), np.maximum(source, target)
    pairs = np.sort(source.astype(np.int64) << 32 | target)
    heads = np.flatnonzero(run_heads(pairs))
    parallel = int(np.diff(heads, append=len(pairs)).max(initial=1))
    rows_with = np.bincount(np.bincount(pairs[heads] >> 32), minlength=1)
    node_bits = log2(nodes) + nodes * log2(labels)
    row_bits = (nodes + 1) * log2(len(rows_with)) + sum(
        int(rows_with[ones]) * _log2_choices(nodes, ones)
        for ones in np.flatnonzero(rows_with).tolist()
    )
    edge_bits = len(pairs) * (1 + log2(labels)) + (len(heads) + 1) * log2(parallel)
    return float(node_bits + row_bits + edge_bits)


def _bits_saved(graph: Subgraph, motif: Motif, chosen: Instances) -> float:
    count, width = len(chosen), len(set(motif.units))
    # Instances take the first numbers, and every other node one after them.
    places = np.arange(graph.size) + count
    places[chosen.nodes] = np.arange(count)
    inside = (places[graph.source] == places[graph.target]) & (places[graph.source] < count)
    edges = (graph.own_edges | inside) & ~graph.in_block[graph.edge_kind]
    nodes, source, target = _excerpt(graph, edges)
    before = bits(nodes, source, target, graph.labels, graph.directed)

    source, target, inside = places[source], places[target], inside[edges]
    # Edges within an instance that the motif does not have stay, as self-loops.
    spare = np.bincount(source[inside], minlength=count) - len(motif.outer_links)
    loops = np.arange(count).repeat(np.maximum(spare, 0))
    source, target = np.append(source[~inside], loops), np.append(target[~inside], loops)
    after = bits(nodes - count * (width - 1), source, target, graph.labels + 1, graph.directed)
    # Each edge at an instance must still say which of its nodes it meets.
    meeting = np.count_nonzero(source < count) + np.count_nonzero(target < count)
    return before - after - int(meeting) * log2(width)


def _excerpt(graph: Subgraph, edges: Bools) -> tuple[int, Ints, Ints]:
    """The number of nodes, and the ends of these edges, where a block is one node."""
    source, target = graph.units[graph.source[edges]], graph.units[graph.target[edges]]
    nodes = distinct(np.concatenate([graph.units[graph.own_nodes], source, target]))
    return len(nodes), source, target


def _log2_choices(total: int, chosen: int) -> float:
    return (lgamma(total + 1) - lgamma(chosen + 1) - lgamma(total - chosen + 1)) / log(2)
