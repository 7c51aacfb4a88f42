"""What chance alone would put in a graph, and where the graph departs from it.

*Chance* is the graph rewired: the ends of its edges are shuffled among nodes with the same labels.
Every node keeps its degrees, and every type of edge its count. So common labels, hubs and a schema
are no surprise, but which edges meet at a node, and every cycle, is left to luck.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Ints, Keys, distinct, locate, run_heads, scramble
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph

_DEVIATIONS = 2.5
"""An excess counts only beyond this many standard deviations of the count by chance."""
_NATS_A_LINK = 2.0
"""Each link is the best of many, so a few instances of a large motif turn up in any graph."""
_BY_CHANCE = 0.05
"""What an instance that chance explains is worth, beside one that it does not."""
_PAIRED = 6
"""Each of a node's types of edge is paired with this many others, so that a hub costs little."""


class ArcType(NamedTuple):
    """A type of edge, seen from one end."""

    near: str
    inward: bool
    kind: str
    far: str


def excess(found: float, expected: float, links: int = 0) -> float:
    """The share of a count that luck cannot explain, though so many links were chosen to fit."""
    nats = found * math.log(max(found, 1) / (expected + 1)) - found + expected + 1
    if nats < _NATS_A_LINK * links:
        return 0.0
    return max(found - expected - _DEVIATIONS * math.sqrt(expected + 1), 0) / max(found, 1)


def interest(gain: float, excess_share: float) -> float:
    return gain * (excess_share + _BY_CHANCE)


def rewired(graph: Subgraph, random: np.random.Generator) -> Subgraph:
    """With the ends of its own edges shuffled. Self-loops and blocks stay as they are."""
    moved = graph.own_edges & ~graph.in_block[graph.edge_kind] & (graph.source != graph.target)
    ends = np.append(graph.source[moved], graph.target[moved])
    sides = np.arange(len(ends)) < len(ends) // 2
    ends = ends[_shuffle_within(_label_sets(graph)[ends] + (sides & graph.directed), random)]
    source, target = graph.source.copy(), graph.target.copy()
    source[moved], target[moved] = np.split(ends, 2)
    return replace(graph, source=source, target=target)


def stand_ins(graph: Subgraph, random: np.random.Generator) -> Ints:
    """For each arc, the one whose kind and far end it would have if the graph were rewired."""
    arcs = graph.arcs
    ways = 2 * graph.in_block[arcs.kind] + arcs.inward
    return _shuffle_within(_label_sets(graph)[arcs.near] + ways.astype(np.uint64), random)


def surprises(graph: Subgraph, by_chance: Ints, most: int) -> list[tuple[ArcType, ...]]:
    """Pairs of edges that meet more often than chance has them, the rarer first; then single edges
    that are commoner than their labels suggest. `by_chance` is from `stand_ins`."""
    arcs = graph.arcs
    usable = np.flatnonzero(~graph.in_block[arcs.kind] & (arcs.near != arcs.far))
    first_kind = graph.kind[run_heads(graph.kind_node)].astype(np.int64)
    ways = arcs.inward.astype(np.int8)
    traits: list[Ints] = [first_kind[arcs.near], ways, arcs.kind, first_kind[arcs.far]]
    hashes = reduce(np.add, map(scramble, traits, range(len(traits))))
    _, examples, types, counts = np.unique(hashes, True, True, True)

    def named(number: int) -> ArcType:
        near, inward, kind, far = (int(trait[examples[number]]) for trait in traits)
        return ArcType(graph.names[near], bool(inward), graph.names[kind], graph.names[far])

    pairs, found = _pairs(arcs.near[usable], types[usable])
    lucky, counted = _pairs(arcs.near[usable], types[by_chance[usable]])
    expected = np.append(counted, 0)[locate(lucky, pairs)]
    # Two counts that each vary by luck differ by more than one does from its mean.
    scores = (found - expected) / np.sqrt(found + expected + 1)
    meeting = [
        tuple(map(named, sorted(divmod(pair, 1 << 32), key=counts.__getitem__)))
        for pair in pairs[_leading(scores, most)].tolist()
    ]
    # If a label had nothing to do with its neighbours, nor with the kinds of its edges.
    shares = [np.bincount(trait)[trait[examples]] / len(trait) for trait in traits]
    alone = len(types) * np.prod(shares, axis=0)
    scores = (counts - alone) / np.sqrt(counts + alone) * np.isin(examples, usable)
    return meeting + [(named(n),) for n in _leading(scores * ~arcs.inward[examples], most).tolist()]


def _pairs(nodes: Ints, types: Ints) -> tuple[Ints, Ints]:
    """Each pair of types, and how many nodes have an arc of the one and another of the other."""
    arcs = np.sort(nodes.astype(np.int64) << 32 | types)
    arcs = arcs[np.append([True, True], arcs[2:] != arcs[:-2])[: len(arcs)]]
    twice, once = arcs[1:][arcs[1:] == arcs[:-1]] % (1 << 32), distinct(arcs)
    nodes, types = np.divmod(once, 1 << 32)
    pairs = [twice << 32 | twice]
    for gap in range(1, _PAIRED + 1):
        pairs.append((types[:-gap] << 32 | types[gap:])[nodes[:-gap] == nodes[gap:]])
    return np.unique(np.concatenate(pairs), return_counts=True)


def _leading(scores: np.ndarray, most: int) -> Ints:
    best = np.argsort(-scores, kind="stable")[:most]
    return best[scores[best] > _DEVIATIONS]


def _label_sets(graph: Subgraph) -> Keys:
    sets = np.zeros(graph.size, np.uint64)
    np.add.at(sets, graph.kind_node, scramble(graph.kind))
    return sets


def _shuffle_within(classes: Keys, random: np.random.Generator) -> Ints:
    """A permutation that takes each position to one of its class."""
    shuffled = random.permutation(len(classes))
    permutation = np.empty(len(classes), np.intp)
    permutation[classes.argsort(kind="stable")] = shuffled[classes[shuffled].argsort(kind="stable")]
    return permutation
