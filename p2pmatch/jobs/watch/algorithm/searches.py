"""One ordinary `Search` for each start, all run in step so that they share their frames.

A search from a link takes that link's edges from the gained rows alone, which stand as one more
shard. So a new edge at a hub does not bring up the hub's old ones.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Keys, locate
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.match.algorithm.asking import Asked
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.profile import RANKS, Profile
from p2pmatch.jobs.match.algorithm.questions import Seeds, Share
from p2pmatch.jobs.match.algorithm.ranking import Found, Goal, Ranking
from p2pmatch.jobs.match.algorithm.search import Search
from p2pmatch.jobs.watch.algorithm.starts import Starts

# Told that one part is rare and the rest are everywhere, a schedule seeds only that part.
_RARE, _EVERYWHERE = Profile(0, b""), Profile(0, bytes(len(RANKS)))


class ChangeSearches:
    """Finds every match that has one of the starts. Shard 0 is this peer's own."""

    def __init__(
        self, own: Holder, goal: Goal, starts: Starts, strangers: Sequence[Keys], memory: int
    ) -> None:
        """`strangers` has, for each shard, the touched nodes that it does not mention."""
        self._pattern, self._goal, self._strangers = own.pattern, goal, strangers
        self._own, self._memory = own, memory
        self._nobody = Holder.of(own.pattern, Shard())
        self._gained = Holder.of(own.pattern, Shard((starts.gained,)), memory)
        self._searches = [*map(self._from_link, starts.links), *self._from_nodes(starts)]

    @property
    def finished(self) -> bool:
        return all(search.resting for search in self._searches)

    def step(self) -> list[tuple[Search, Asked]]:
        """What only other peers can answer. Each reply must be heard before the next step."""
        remote = []
        for search in self._searches:
            for asked in () if search.resting else search.step():
                if holder := self._holder_for(asked):
                    search.hear(asked, holder.reply(asked.request))
                else:
                    remote.append((search, asked))
        return remote

    def found(self) -> Found:
        """A match that was not new may be listed at more than its cost."""
        ranking = Ranking(self._pattern, None, self._goal.distinct, self._pattern.width)
        for search in self._searches:
            if found := search.news():
                ranking.add(found)
        return ranking.listed()

    def _holder_for(self, asked: Asked) -> Holder | None:
        if asked.shard == len(self._strangers):
            return self._gained
        if asked.shard == 0:
            return self._own
        strangers, request = self._strangers[asked.shard], asked.request
        unknown = all((locate(strangers, each.keys) >= 0).all() for each in request.questions)
        return self._nobody if unknown and not request.seeds else None

    def _from_link(self, number: int) -> Search:
        link, part = self._pattern.links[number], self._pattern.size + number
        others = [other for other in range(self._pattern.parts) if other != part]
        barren = [*([part] for _ in self._strangers), others]
        return self._search(part, {link.source, link.target}, barren)

    def _from_nodes(self, starts: Starts) -> Iterator[Search]:
        for node, (keys, costs) in enumerate(starts.nodes):
            exists = np.any([locate(each, keys) < 0 for each in self._strangers], axis=0)
            if exists.any():
                search = self._search(node, {node}, [[] for _ in self._strangers])
                seeds = Seeds(keys[exists], costs[exists], np.inf)
                search.graph.hear_seeds(node, [(n, 0, seeds) for n in range(len(self._strangers))])
                yield search

    def _search(self, part: int, nodes: set[int], barren: list[list[int]]) -> Search:
        pattern = copy(self._pattern)
        # The start's nodes can neither trade places nor be left unmatched.
        pattern.fixed = pattern.fixed | nodes
        kept = (
            replace(n, required=True) if at in nodes else n
            for at, n in enumerate(pattern.query.nodes)
        )
        pattern.query = replace(pattern.query, nodes=tuple(kept))
        profiles = [_RARE if each == part else _EVERYWHERE for each in range(pattern.parts)]
        # No survey says whose rows have gaps. Given seeds are not rows, and must still be priced.
        ragged = [n for n, terms in enumerate(pattern.row_terms) if len(terms) > (n != part)]
        plan = Plan(profiles, ragged, [0] * pattern.size, [1] * len(barren), barren)
        return Search(pattern, plan, self._goal, Share(), self._memory // pattern.parts)
