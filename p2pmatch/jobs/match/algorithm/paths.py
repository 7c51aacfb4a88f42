"""Serves a link with `max_hops` by walking out from candidates over the edges heard so far.

A candidate's paths are reported only once every path within its budget is known, so each arc that
reaches the graph is the cheapest path between its ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Bytes, Floats, Ints, Keys, group_starts, locate, run_heads, spans
from p2pmatch.jobs.match.algorithm.candidates import (
    DERIVED,
    CandidateGraph,
    Heard,
    Listed,
    Numbering,
    take_in,
)
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, End, MemoryLimitError

_BYTES_A_PATH = 200


@dataclass(frozen=True)
class _Paths:
    origins: Ints
    nodes: Ints
    costs: Floats
    via: Ints
    """The nodes in between, one column a hop, -1 where there is none."""

    def where(self, chosen: Ints) -> "_Paths":
        return _Paths(*(array[chosen] for array in vars(self).values()))


class Walker:
    def __init__(self, graph: CandidateGraph, end: End, memory: int) -> None:
        self._graph, self._end, self._most_paths = graph, end, memory // _BYTES_A_PATH
        self._hops = graph.pattern.links[end.link].max_hops
        self.nodes = Numbering()
        self.unlisted: Bytes = np.empty((len(graph.plan.sizes), 0), np.uint8)
        self._edges = Listed(
            np.empty(0, np.int16), np.empty(0, np.intp), self.nodes.keys, np.empty(0)
        )
        self._far: Ints = np.empty(0, np.intp)
        self._reported: list[_Paths] = []

    def hear(self, heard: Sequence[Heard]) -> None:
        new = take_in(heard, self.nodes.keys, self.unlisted)
        both = zip(vars(self._edges).values(), vars(new).values(), strict=True)
        self._keep_edges(Listed(*map(np.concatenate, both)))

    def withdraw(self, shard: int) -> None:
        self.unlisted[shard] = NOTHING
        kept = self._edges.shards != shard
        self._keep_edges(Listed(*(array[kept] for array in vars(self._edges).values())))
        self._reported.clear()

    def walk(self, candidates: Ints, levels: Bytes) -> tuple[Ints, Bytes]:
        """Settle the candidates that can be; return the nodes to ask about, and their budgets."""
        pattern, link = self._graph.pattern, self._end.link
        budgets = pattern.link_scales[link].value(levels)
        starts = self._number(self._graph.candidates[self._end.near].keys[candidates])
        unlisted = pattern.edge_scales[link].value(self.unlisted.min(axis=0))
        floors, needs = np.full(len(starts), np.inf), np.zeros(len(self.nodes))
        via = np.full((len(starts), self._hops - 1), -1)
        front = _Paths(np.arange(len(starts)), starts, np.zeros(len(starts)), via)
        found = front.where(starts[:0])
        for hop in range(self._hops):
            np.maximum.at(needs, front.nodes, budgets[front.origins] - front.costs)
            np.minimum.at(floors, front.origins, front.costs + unlisted[front.nodes])
            found, front = _merge(found, _affordable(self._extend(front), budgets, floors))
            if hop + 1 < self._hops:
                front.via[:, hop] = front.nodes
                onward = _Paths(front.origins, front.nodes, front.costs + 1, front.via)
                front = _affordable(onward, budgets, floors)
        self._report(candidates, starts, floors, floors >= budgets, found)
        unsure = np.flatnonzero(unlisted < needs)
        return unsure, pattern.edge_scales[link].budget_level(needs[unsure])

    def bridges(self, near: Keys, far: Keys) -> tuple[Ints, Keys]:
        """Which of these pairs this walker joined, and the keys in between, nearest first."""
        if not self._reported:
            return np.empty(0, np.intp), np.empty((0, self._hops - 1), np.uint64)
        paths = _joined(self._reported)
        pairs = _pair(paths.origins, paths.nodes)
        order = pairs.argsort()
        found = locate(pairs[order], _pair(self.nodes.find(near), self.nodes.find(far)))
        joined = np.flatnonzero(found >= 0)
        via = paths.via[order[found[joined]]]
        return joined, np.where(via >= 0, self.nodes.keys[via], np.uint64(0))

    def _number(self, keys: Keys) -> Ints:
        numbers, fresh = self.nodes.add(keys)
        roles = self._graph.borders.roles(keys[fresh]) if self._graph.borders else None
        unlisted = self._graph.unasked(self._end.topic, len(fresh), roles)
        self.unlisted = np.concatenate([self.unlisted, unlisted], axis=1)
        return numbers

    def _keep_edges(self, edges: Listed) -> None:
        order = edges.numbers.argsort(kind="stable")
        self._edges = Listed(*(array[order] for array in vars(edges).values()))
        self._far = self._number(self._edges.far)

    def _extend(self, front: _Paths) -> _Paths:
        starts = group_starts(self._edges.numbers, len(self.nodes))
        if (starts[front.nodes + 1] - starts[front.nodes]).sum() > self._most_paths:
            raise MemoryLimitError("there are too many paths; lower max_hops or add terms")
        paths, edges = spans(starts[front.nodes], starts[front.nodes + 1])
        costs = front.costs[paths] + self._edges.costs[edges]
        return _Paths(front.origins[paths], self._far[edges], costs, front.via[paths])

    def _report(
        self, candidates: Ints, starts: Ints, floors: Floats, settled: Bools, paths: _Paths
    ) -> None:
        usable = settled[paths.origins]
        if self._end.near == self._end.far:
            usable &= paths.nodes == starts[paths.origins]
        paths = paths.where(np.flatnonzero(usable))
        self._reported.append(_Paths(starts[paths.origins], paths.nodes, paths.costs, paths.via))
        shards = np.full(len(paths.costs), DERIVED, np.int16)
        arcs = Listed(shards, candidates[paths.origins], self.nodes.keys[paths.nodes], paths.costs)
        unlisted = self._graph.pattern.link_scales[self._end.link].floor_level(floors[settled])
        self._graph.hear_paths(self._end, candidates[settled], unlisted, arcs)


def _affordable(paths: _Paths, budgets: Floats, floors: Floats) -> _Paths:
    """The paths within budget. The others lower their origin's floor."""
    within = paths.costs < budgets[paths.origins]
    np.minimum.at(floors, paths.origins, np.where(within, np.inf, paths.costs))
    return paths.where(np.flatnonzero(within))


def _merge(found: _Paths, longer: _Paths) -> tuple[_Paths, _Paths]:
    """The cheapest path for each pair, and those of them that are among the longer ones."""
    both = _joined([found, longer])
    pairs = _pair(both.origins, both.nodes)
    order = np.lexsort((both.costs, pairs))
    cheapest = order[run_heads(pairs[order])]
    return both.where(cheapest), both.where(cheapest[cheapest >= len(found.costs)])


def _joined(paths: Sequence[_Paths]) -> _Paths:
    return _Paths(*map(np.concatenate, zip(*(vars(each).values() for each in paths), strict=True)))


def _pair(origins: Ints, nodes: Ints) -> Ints:
    return origins.astype(np.int64) << 32 | nodes
