"""The ways to extend a motif by one link, and how many instances each promises."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Ints, distinct, group_starts, locate, run_heads, scramble
from p2pmatch.jobs.discover.algorithm.chance import excess
from p2pmatch.jobs.discover.algorithm.instances import Instances
from p2pmatch.jobs.discover.algorithm.join import Effort
from p2pmatch.jobs.discover.algorithm.motif import Motif, MotifLink
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph, some_spans

# Moves are ranked on a sample, so that a hub costs no more than any other node.
_SAMPLED_GROUPS = 2048
_SAMPLED_INSTANCES = 6000
_SAMPLED_ARCS = 150_000


@dataclass(frozen=True)
class Move:
    """A link from the orbit `near` to a new node of the kind `to`, or to the orbit `to`."""

    near: int
    inward: bool
    kind: str
    to: str | int
    promise: float
    """About the most disjoint instances that the larger motif can have."""
    excess: float = 0.0
    """The share of those that a rewired graph would not give, if that was asked."""

    def links(self, motif: Motif) -> Iterator[MotifLink]:
        """Each new link that this stands for. A new node comes after the motif's own."""
        orbits = motif.orbits
        nears = [node for node, orbit in enumerate(orbits) if orbit == self.near]
        fars = [node for node, orbit in enumerate(orbits) if orbit == self.to] or [len(orbits)]
        ends = [(far, near) if self.inward else (near, far) for near in nears for far in fars]
        links = dict.fromkeys(motif.link(*pair, self.kind) for pair in ends)
        return (link for link in links if link not in motif.links)


def best_moves(
    graph: Subgraph,
    motif: Motif,
    instances: tuple[Instances, Instances],
    effort: Effort,
    most: int,
    by_chance: Ints | None = None,
) -> list[Move]:
    """From all the motif's instances, and disjoint ones chosen among them.

    Each instance is grouped with a chosen one that it overlaps, and each group has one vote. Given
    the arcs' `stand_ins`, they vote too, and the moves furthest ahead of them are added.
    """
    table, chosen = instances
    sample, groups = _sample(graph, table, chosen, effort)
    arcs, width, kinds = graph.arcs, len(motif.kinds), len(graph.names)
    flat, starts, orbits = sample.nodes.ravel(), graph.arc_starts, np.array(motif.orbits)
    cells, found = some_spans(starts[flat], starts[flat + 1], _SAMPLED_ARCS, effort.random)
    held = [(a * width + b) << 32 | graph.code(name) for a, b, name in motif.outer_links]

    def vote(cells: Ints, found: Ints) -> tuple[Ints, Ints, Ints]:
        """Each move's code and votes, and which of the arcs lead out of their instance."""
        near, instance = np.divmod(cells, len(sample))
        far, kind, inward = arcs.far[found], arcs.kind[found], arcs.inward[found]
        effort.cells += len(far) * (2 + width // 4)
        met = np.full(len(far), -1)
        for node, row in enumerate(sample.nodes):
            met[row[instance] == far] = node
        outer = ~graph.in_block[kind]
        fresh = np.flatnonzero(outer & (met < 0))
        owners, far_kinds = graph.kinds_of(far[fresh])
        closing = np.flatnonzero(outer & (met >= 0) & ~inward & (graph.directed | (near <= met)))
        links = (near[closing] * width + met[closing]) << 32 | kind[closing]
        closing = closing[~np.isin(links, held)]
        picked = np.append(fresh[owners], closing)
        to = np.append(far_kinds, kinds + orbits[met[closing]])
        codes = ((to * kinds + kind[picked]) * width + orbits[near[picked]]) * 2 + inward[picked]
        codes, moves = np.unique(codes, return_inverse=True)
        voters = _variety(moves, groups[instance[picked]]), _variety(moves, far[picked])
        return codes, np.minimum(*voters), fresh

    codes, votes, fresh = vote(cells, found)
    best, lucky = np.argsort(-votes, kind="stable")[:most], votes
    if by_chance is not None:
        their_codes, their_votes, _ = vote(cells[fresh], by_chance[found[fresh]])
        lucky = np.append(their_votes, 0)[locate(their_codes, codes)]
        ahead = np.argsort(lucky + 2 * np.sqrt(lucky) - votes, kind="stable")[:most]
        best = np.append(best, ahead[~np.isin(ahead, best)])
    scale = len(chosen) / min(len(chosen), _SAMPLED_GROUPS)
    return [
        _decode(graph, width, code, count * scale, excess(count, luck))
        for code, count, luck in zip(
            *(each[best].tolist() for each in (codes, votes, lucky)), strict=True
        )
    ]


def _sample(
    graph: Subgraph, table: Instances, chosen: Instances, effort: Effort
) -> tuple[Instances, Ints]:
    owner = np.full(graph.size, -1, np.int32)
    owner[chosen.nodes] = effort.random.permutation(len(chosen))
    # An instance's group is the owner of its first node that has one.
    owners = owner[table.nodes]
    groups = owners[(owners >= 0).argmax(axis=0), np.arange(len(table))]
    members = np.flatnonzero((groups >= 0) & (groups < _SAMPLED_GROUPS))
    members = members[groups[members].astype(np.int16).argsort(kind="stable")]
    starts = group_starts(groups[members], _SAMPLED_GROUPS)
    voters, places = some_spans(starts[:-1], starts[1:], _SAMPLED_INSTANCES, effort.random)
    return table.take(members[places]), voters


def _variety(moves: Ints, values: Ints) -> Ints:
    """For each move, how many different values go with it."""
    return np.bincount(distinct(moves << 32 | values) >> 32)


def _decode(graph: Subgraph, width: int, code: int, promise: float, excess_share: float) -> Move:
    code, inward = divmod(code, 2)
    code, near = divmod(code, width)
    to, kind = divmod(code, len(graph.names))
    end = graph.names[to] if to < len(graph.names) else to - len(graph.names)
    return Move(near, bool(inward), graph.names[kind], end, promise, excess_share)


def first_kinds(graph: Subgraph, most: int) -> list[str]:
    """The kinds of node to start from: those at the commonest types of edge."""
    edges = np.flatnonzero(~graph.in_block[graph.edge_kind])
    at_source, source_kinds = graph.kinds_of(graph.source[edges])
    at_target, target_kinds = graph.kinds_of(graph.target[edges[at_source]])
    ends, count = (source_kinds[at_target], target_kinds), len(graph.names)
    kinds = graph.edge_kind[edges[at_source[at_target]]]
    types = scramble(ends[0], 1) + scramble(ends[1], 2) + scramble(kinds, 3)
    order = types.argsort()
    heads = np.flatnonzero(run_heads(types[order]))
    commonest = np.zeros(count, np.int64)
    for end in ends:
        np.maximum.at(commonest, end[order[heads]], np.diff(heads, append=len(types)))
    best = np.argsort(-commonest, kind="stable")[:most]
    return [graph.names[code] for code in best[commonest[best] > 1].tolist()]
