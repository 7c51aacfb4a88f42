"""Gathers the edges for links with `max_hops`, by walking out from the candidates that ask.

A candidate's `unlisted` floor is under every path from it that uses an edge not yet heard. So the
cheapest path over the heard edges is the true one wherever it costs no more than that floor.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from p2pmatch.arrays import Bytes, Ints, Keys
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph, Numbering
from p2pmatch.jobs.match.algorithm.heard import Heard, take_in
from p2pmatch.jobs.match.algorithm.minplus import NO_ARCS, Arcs, cheapest_of_each, pair_codes
from p2pmatch.jobs.match.algorithm.paths import PathEdges, Paths
from p2pmatch.jobs.match.algorithm.pattern import NOTHING, End
from p2pmatch.jobs.match.algorithm.ranking import Found


class _HeardEdges:
    """What is known of the edges that one kind of path may use. Links of that kind share it."""

    def __init__(self, graph: CandidateGraph, links: Sequence[int]) -> None:
        self.links, link = links, links[0]
        self._graph, self._ends = graph, graph.pattern.ends[2 * link : 2 * link + 2]
        self._link = graph.pattern.links[link]
        self.nodes = Numbering()
        shards, sides = len(graph.plan.sizes), 1 + self._link.directed
        self.unlisted: list[Bytes] = [np.empty((shards, 0), np.uint8) for _ in range(sides)]
        """For the edges out of each node, and those into it if that differs."""
        self._by_shard: dict[int, Arcs] = {}
        self._edges: PathEdges | None = None

    @property
    def edges(self) -> PathEdges:
        if self._edges is None or self._edges.size <= len(self.nodes):
            arcs = self._edges.arcs if self._edges else _merged(self._by_shard.values())
            self._edges = PathEdges(arcs, len(self.nodes) + 1, self._link.max_hops)
        return self._edges

    def hear(self, side: int, heard: Sequence[Heard]) -> None:
        for each in heard:
            listed = take_in([each], self.nodes.keys, self.unlisted[side % len(self.unlisted)])
            if len(listed.costs):
                ends = listed.numbers, self.number(listed.far)
                both = [Arcs(ends, listed.costs), Arcs(ends[::-1], listed.costs)]
                new = [both[side]] if self._link.directed else both
                self._by_shard[each.shard] = _merged(
                    [self._by_shard.get(each.shard, NO_ARCS), *new]
                )
                self._edges = None

    def renew(self) -> None:
        """Give the graph the paths over all that has been heard."""
        graph = self._graph
        for link in self.links:
            ends = graph.pattern.ends[2 * link : 2 * link + 2]
            source, target = (self.places(graph.candidates[end.near].keys) for end in ends)
            graph.arcs[link] = Paths.over(self.edges, (source, target))

    def withdraw(self, shard: int) -> None:
        for unlisted in self.unlisted:
            unlisted[shard] = NOTHING
        self._by_shard.pop(shard, None)
        self._edges = None

    def number(self, keys: Keys) -> Ints:
        numbers, fresh = self.nodes.add(keys)
        if len(fresh):
            roles = self._graph.borders.roles(keys[fresh]) if self._graph.borders else None
            for side, unlisted in enumerate(self.unlisted):
                more = self._graph.unasked(self._ends[side].topic, len(fresh), roles)
                self.unlisted[side] = np.concatenate([unlisted, more], axis=1)
        return numbers

    def places(self, keys: Keys) -> Ints:
        """Each key's number in `edges`."""
        return self.nodes.find(keys) % (len(self.nodes) + 1)


def _merged(pieces: Iterable[Arcs]) -> Arcs:
    pieces = [NO_ARCS, *pieces]
    pairs, costs = cheapest_of_each(
        np.concatenate([pair_codes(*arcs.ends) for arcs in pieces]),
        np.concatenate([arcs.costs for arcs in pieces]),
    )
    return Arcs((pairs >> 32, pairs & 0xFFFFFFFF), costs)


class Walker:
    """Turns the questions of one end of a path link into questions about edges."""

    def __init__(self, graph: CandidateGraph, end: End, heard: _HeardEdges) -> None:
        self._graph, self._end, self._heard = graph, end, heard
        self.nodes = heard.nodes

    @property
    def unlisted(self) -> Bytes:
        return self._heard.unlisted[self._end.side % len(self._heard.unlisted)]

    def hear(self, heard: Sequence[Heard]) -> None:
        self._heard.hear(self._end.side, heard)

    def walk(self, candidates: Ints, levels: Bytes) -> tuple[Ints, Bytes]:
        """Settle the candidates that can be; return the nodes to ask about, and their budgets."""
        graph, end, pattern = self._graph, self._end, self._graph.pattern
        budgets = pattern.link_scales[end.link].value(levels)
        starts = self._heard.number(graph.candidates[end.near].keys[candidates])
        edges = self._heard.edges
        shorter = PathEdges(edges.arcs, edges.size, edges.hops - 1)
        unlisted = np.append(pattern.edge_scales[end.link].value(self.unlisted.min(axis=0)), np.inf)
        floors = np.minimum(unlisted, shorter.cheapest(end.side, unlisted + 1))[starts]
        settled = floors >= budgets
        if settled.any():
            # Every end that they reach must be a candidate, for the floors to cover it.
            reached = np.full(edges.size, np.inf)
            reached[starts[settled]] = 0.0
            far = self.nodes.keys[np.flatnonzero(edges.cheapest(1 - end.side, reached) < np.inf)]
            levels = pattern.link_scales[end.link].floor_level(floors[settled])
            graph.hear_paths(
                end, candidates[settled], levels, far if end.near != end.far else far[:0]
            )
            self._heard.renew()
        overspent = np.full(edges.size, np.inf)
        overspent[starts[~settled]] = -np.minimum(budgets[~settled], np.finfo(float).max)
        needs = -np.minimum(overspent, shorter.cheapest(1 - end.side, overspent + 1))
        unsure = np.flatnonzero(unlisted < needs)
        scale = pattern.edge_scales[end.link]
        return unsure, scale.budget_level(np.minimum(needs[unsure], NOTHING * scale.step))


class Walkers(dict[int, Walker]):
    """A walker for each end of each path link, by topic."""

    def __init__(self, graph: CandidateGraph) -> None:
        self._pattern = pattern = graph.pattern
        kinds: defaultdict[Hashable, list[int]] = defaultdict(list)
        for number, link in enumerate(pattern.links):
            if link.max_hops > 1:
                kinds[frozenset(link.terms), link.max_hops, link.directed].append(number)
        self._heard = [_HeardEdges(graph, links) for links in kinds.values()]
        for heard in self._heard:
            for end in (end for end in pattern.ends if end.link in heard.links):
                self[end.topic] = Walker(graph, end, heard)

    def renew(self) -> None:
        for heard in self._heard:
            heard.renew()

    def withdraw(self, shard: int) -> None:
        for heard in self._heard:
            heard.withdraw(shard)
            heard.renew()

    def bridged(self, found: Found) -> Found:
        """The matches with each link's bridging nodes after their own."""
        pattern = self._pattern
        keys = np.zeros((len(found), pattern.width), np.uint64)
        keys[:, : pattern.chosen] = found.keys
        for number, heard in ((n, each) for each in self._heard for n in each.links):
            link = pattern.links[number]
            via = heard.edges.bridges(
                heard.places(found.keys[:, link.source]), heard.places(found.keys[:, link.target])
            )
            keys[:, pattern.bridge_columns(number)] = np.append(heard.nodes.keys, np.uint64(0))[via]
        return Found(keys, found.costs)
