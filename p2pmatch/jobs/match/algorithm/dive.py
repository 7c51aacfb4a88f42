"""Following the best beliefs past the horizon, to reach a real cost to beat early.

Beliefs here are relative to *par*, a cost that a good match's part stays under. What has not been
asked counts as par, so a candidate gains belief with every good neighbour that turns up, and the
best-believed candidates are the ones deepest in a promising match.

A strict par follows few false leads, but loses the trail of a very noisy match. So when it finds
nothing the dive `relax`es, and from then on only the best-believed candidates may ask (Eq. 23).
"""

from collections.abc import Iterator

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints
from p2pmatch.jobs.match.algorithm.beliefs import Beliefs, lowest
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.shapes import whole_shape
from p2pmatch.jobs.match.algorithm.symmetry import Symmetry
from p2pmatch.query.model import null_cost

_PAR_SHARE = 1 / 6
"""Of a part's greatest cost. Higher tolerates more noise and follows more false leads."""
_MOST_SUPPORT = 6
"""Times the largest slack: the most that one link brings to a relaxed dive. Without a limit, a
good match would lend its belief to chance neighbours many links away."""
_STRONG_SUPPORT = 3
"""Times a node's slack: what its links must bring in under par, for a relaxed dive to trust it."""
_PAR_FLOOR = 1 / 64
"""Makes depth count where every term is required and all costs are 0."""


class Dive:
    def __init__(self, graph: CandidateGraph) -> None:
        self._graph, pattern = graph, graph.pattern
        scales = (*pattern.node_scales, *pattern.edge_scales)
        self._slack = [scale.dearest * _PAR_SHARE + _PAR_FLOOR for scale in scales]
        self.pars = [
            min(profile.least, pattern.ceiling) + slack
            for profile, slack in zip(graph.plan.profiles, self._slack, strict=True)
        ]
        self._links = list(Symmetry(pattern, whole_shape(pattern), graph.plan.anchor).folded.served)
        self._ends = [pattern.ends[2 * link + side] for link in self._links for side in (0, 1)]
        self._ends_at = [
            [
                (n, e)
                for n, e in enumerate(self._ends)
                if e.near == node and not (e.far == node and e.side)
            ]
            for node in range(pattern.size)
        ]
        self._pairs = [(pattern.links[n].source, pattern.links[n].target) for n in self._links]
        self.beliefs = Beliefs(pattern.size, self._pairs, (-sum(self._slack), 2 * pattern.ceiling))
        self._probes = [
            [t for t in topics if pattern.probe(t) and not pattern.end(t).side]
            for topics in graph.topics
        ]
        self._places: int | None = None
        self._late: dict[int, list[tuple[Ints | slice, int]]] = {}

    @property
    def relaxed(self) -> bool:
        return self._places is not None

    def relax(self, places: int) -> None:
        """Double par, and let only so many candidates of each query node ask in a step."""
        if self._places is None:
            self.pars = [par + slack for par, slack in zip(self.pars, self._slack, strict=True)]
            self.beliefs.bounds = -_MOST_SUPPORT * max(self._slack), self.beliefs.bounds[1]
        self._places = places

    @property
    def par(self) -> float:
        """What a belief of 0 stands for."""
        size = self._graph.pattern.size
        return sum(self.pars[:size]) + sum(self.pars[size + link] for link in self._links)

    def note_delay(self, topic: int, numbers: Ints | slice, steps: int) -> None:
        """An answer about these candidates came this many local steps late."""
        if steps:
            self._late.setdefault(topic, []).append((numbers, steps))

    def update(self) -> None:
        graph, size = self._graph, self._graph.pattern.size
        costs = []
        for node in range(size):
            found = graph.node_costs(node)
            above = found.floors - self.pars[node]
            costs.append(np.where(found.exact, above, np.maximum(above, 0.0)))
        arcs = [graph.arcs[link].shifted(-self.pars[size + link]) for link in self._links]
        unlisted = [self._unlisted(end.topic, end.link) for end in self._ends]
        delays = {topic: self._delays(topic) for topic in self._late}
        self._late.clear()
        self.beliefs.sweep(
            costs,
            arcs,
            unlisted,
            {node: delays[node] for node in range(size) if node in delays},
            {n: delays[end.topic] for n, end in enumerate(self._ends) if end.topic in delays},
        )

    def promising(self, node: int, numbers: Ints) -> Bools:
        """Which candidates have good neighbours: some if their own cost is known, else several."""
        own, slack = self.beliefs.costs[node][numbers], self._slack[node]
        support = self.beliefs.current[node][numbers] - own
        priced = self._graph.node_costs(node).exact[numbers]
        return (own < slack) & (support < np.where(priced, 0.0, -2 * slack))

    def budgets(self) -> Iterator[tuple[int, Floats]]:
        """By topic, what each candidate may spend on it and still be believed better than par."""
        graph, beliefs, size = self._graph, self.beliefs, self._graph.pattern.size
        for node, current in enumerate(beliefs.current):
            own, slack = beliefs.costs[node], self._slack[node]
            # A noisy match has a bad part or two, which only its well-supported nodes may cross.
            supported = self.relaxed & (current - own < -_STRONG_SUPPORT * slack)
            believed = (current < 0) & (own < slack * (1 + supported))
            if not believed.any():
                continue
            unsettled = believed & ~graph.node_costs(node).exact
            asking = [self._budget(node, node, unsettled, own - current, 1 + supported)]
            trusted = supported & (own < 0)
            times = 1 + trusted - (own >= slack)
            for number, end in self._ends_at[node]:
                lacking = believed & ((beliefs.messages[number] >= 0) | trusted)
                spare = -beliefs.without(number // 2, end.side)
                asking.append(self._budget(end.topic, size + end.link, lacking, spare, times))
            for topic in self._probes[node]:
                asking.append((topic, np.where(believed, np.inf, 0.0)))
            yield from self._of_the_best(node, [each for each in asking if each])

    def _budget(
        self, topic: int, part: int, chosen: Bools, spare: Floats, times: Ints
    ) -> tuple[int, Floats] | None:
        if not chosen.any():
            return None
        budgets = self.pars[part] + np.minimum(spare, times * self._slack[part])
        return topic, np.where(chosen, budgets, 0.0)

    def _of_the_best(self, node: int, asking: list[tuple[int, Floats]]) -> list[tuple[int, Floats]]:
        """The places go to the best-believed of those that still have something to ask."""
        if self._places is None or not asking:
            return asking
        floors = self._graph.unlisted_floors
        due = np.flatnonzero(np.any([budgets > floors(topic) for topic, budgets in asking], axis=0))
        placed = np.zeros(len(self.beliefs.smoothed[node]), np.bool_)
        placed[due[lowest(self.beliefs.smoothed[node][due], self._places)]] = True
        return [(topic, np.where(placed, budgets, 0.0)) for topic, budgets in asking]

    def _unlisted(self, topic: int, link: int) -> Floats:
        pattern = self._graph.pattern
        floors = self._graph.unlisted_floors(topic)
        if pattern.query.max_missing and not pattern.links[link].required:
            floors = np.minimum(floors, null_cost(pattern.links[link].terms))
        return np.maximum(floors - self.pars[pattern.size + link], 0.0)

    def _delays(self, topic: int) -> Ints:
        delays = np.zeros(self._graph.unlisted[topic].shape[1], np.int64)
        for numbers, steps in self._late[topic]:
            delays[numbers] = np.maximum(delays[numbers], steps)
        return delays
