"""A join's matches as rows of keys, with every arrangement of a repeat's copies if wanted."""

from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import chain, islice, permutations

import numpy as np

from p2pmatch.arrays import Floats, Keys
from p2pmatch.jobs.match.algorithm.join.assembly import Assembly
from p2pmatch.jobs.match.algorithm.join.graph import JoinGraph
from p2pmatch.jobs.match.algorithm.join.steps import plan_join
from p2pmatch.jobs.match.algorithm.ranking import Found
from p2pmatch.jobs.match.algorithm.symmetry import Repeat


class Listing:
    def __init__(
        self,
        graph: JoinGraph,
        repeats: Sequence[Repeat],
        order: Sequence[tuple[int, int]],
        arrangements: int | None = 1,
        *,
        any_per_root: bool = False,
    ) -> None:
        """Each match comes in up to so many `arrangements`, and choices of edges if they count.

        With `Pattern.per`, a root's matches end with its cheapest, or else with `any_per_root`.
        """
        self._any = any_per_root
        self._graph, self._repeats, self._order = graph, repeats, order
        self._most = arrangements
        self._assembly: Assembly | None = None

    def exclude(self, keys: Keys) -> None:
        if self._assembly:
            self._assembly.exclude(keys)

    def run(
        self, bound: Callable[[], float], beliefs: list[Floats] | None
    ) -> Generator[tuple[int, Found], None, None]:
        """Again and again, how many partial matches were tried, and the matches found."""
        graph, size = self._graph, self._graph.pattern.chosen
        if graph.empty_link is not None:
            return
        plan = plan_join(graph, self._repeats, self._order, bound())
        assembly = self._assembly = Assembly(graph, plan)
        runs = [assembly.run(bound, beliefs)]
        if graph.pattern.per is not None:
            assembly.ceilings = np.full(len(plan.bounds), np.inf)
            runs.insert(0, assembly.run(bound, beliefs, greedy=True))
        nothing = Found(np.empty((0, size), np.uint64), np.empty(0))
        for work, partial in chain(*runs):
            if not partial:
                yield work, nothing
                continue
            ways = assembly.choosing.finish(partial, bound(), self._most)
            keys = assembly.choosing.keys(partial, ways, range(size))
            found = Found(keys, partial.bounds[ways.owners] + ways.costs)
            if assembly.ceilings is not None:
                roots = partial.numbers[0][ways.owners]
                np.minimum.at(assembly.ceilings, roots, -np.inf if self._any else found.costs)
            if self._most == 1 or not self._repeats:
                yield work, found
                continue
            arrangements = islice(_arrangements(list(range(size)), self._repeats), self._most)
            while found and (some := list(islice(arrangements, graph.block // len(found) + 1))):
                keys = found.keys[:, some].reshape(-1, size)
                yield len(keys), Found(keys, found.costs.repeat(len(some)))
                found = found.where(found.costs < bound())


def _arrangements(columns: list[int], repeats: Sequence[Repeat]) -> Iterator[list[int]]:
    if not repeats:
        yield columns
        return
    for copies in permutations(repeats[0].copies):
        moved = columns.copy()
        for places, copy in zip(repeats[0].copies, copies, strict=True):
            for place, node in zip(places, copy, strict=True):
                moved[place] = node
        yield from _arrangements(moved, repeats[1:])
