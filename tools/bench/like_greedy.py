"""Graph QuBE's two greedy shortlists (its sections 2.1.1 and 2.1.2), on our entity features."""

import heapq
from collections import defaultdict
from itertools import islice

from p2pmatch.jobs.like.model import MOST_LISTED, LikeOptions
from tests.like.running import like_here

SIZE = 200
EFFORT = 50_000
"""Groups, whole or partial, that either method may look at."""


class Roles:
    def __init__(self, shard, rows, options):
        self.ids = options.ids
        self.paid, self.paid_by = defaultdict(set), defaultdict(set)
        links = set()
        for source, target, _, time in rows:
            self.paid[source].add(target)
            self.paid_by[target].add(source)
            if {source, target} <= set(self.ids) and options.start <= time <= options.until:
                links.add((self.ids.index(source), self.ids.index(target)))
        self.links = sorted(links)
        self.distances = [
            {m.nodes[name]: m.cost for m in found.matches if m.nodes[name] not in self.ids}
            for name in self.ids
            for found in [like_here(shard, LikeOptions((name,), k=MOST_LISTED))]
        ]
        """For each of the example's accounts, all others, the most similar first."""

    def cartesian(self):
        """Scan across the lists of similar accounts, and keep the groups that are connected."""
        lists = [list(each) for each in self.distances]
        groups = (
            [each[rank] for each, rank in zip(lists, ranks, strict=True)]
            for ranks in islice(_rank_tuples(len(lists)), EFFORT)
        )
        return self._best(group for group in groups if self._connected(group))

    def depth_first(self):
        """From the most similar accounts, follow edges, the most similar neighbour first."""
        starts = sorted(
            (distance, position, name)
            for position, each in enumerate(self.distances)
            for name, distance in each.items()
        )
        partial = (each for _, position, name in starts for each in self._grow({position: name}))
        whole = (each for each in islice(partial, EFFORT) if len(each) == len(self.ids))
        return self._best([each[position] for position in range(len(each))] for each in whole)

    def _grow(self, placed):
        yield placed
        options = defaultdict(list)
        for source, target in self.links:
            if source in placed and target not in placed:
                options[target].append(self.paid[placed[source]])
            if target in placed and source not in placed:
                options[source].append(self.paid_by[placed[target]])
        if options:
            # The one with most links to those placed; else the best linked, to close cycles early.
            position = max(
                options, key=lambda s: (len(options[s]), sum(s in each for each in self.links))
            )
            known = self.distances[position]
            names = (
                n for n in set.intersection(*options[position]) - set(placed.values()) if n in known
            )
            for name in sorted(names, key=lambda name: (known[name], name)):
                yield from self._grow(placed | {position: name})

    def _connected(self, group):
        reached = group[:1]
        for name in reached:
            near = self.paid[name], self.paid_by[name]
            reached += {o for o in group if o not in reached and (o in near[0] or o in near[1])}
        return len(reached) == len(group)

    def _best(self, groups):
        costs = {}
        for group in groups:
            cost = sum(each[name] for each, name in zip(self.distances, group, strict=True))
            costs[frozenset(group)] = min(cost, costs.get(frozenset(group), cost))
        return heapq.nsmallest(SIZE, costs, key=costs.get)


def _rank_tuples(size):
    """One rank for each list, by rising sum."""
    level = {(0,) * size}
    while True:
        yield from sorted(level)
        level = {(*each[:n], each[n] + 1, *each[n + 1 :]) for each in level for n in range(size)}
