"""Floors under every match that a searcher owns, and the questions that they leave open.

Min-plus messages run along a spanning tree of a shape, so no cost counts twice; the other links
add only their cheapest edge, at one end. A match's floor is the horizon of its seed (see
`schedule`) plus whatever each part costs above its cut-off. Only a floor discards a candidate.

That floor is strong for late seeds, which are most. Within a good match it is weak, since parts
under their cut-offs add nothing. There the plain sum of the costs is the better floor, and `both`
takes the higher of the two.

Of a repeat (see `symmetry`) the tree has one copy. Its message to the hub is the sum over as many
different heads as there are copies, and the seed may lie in any of them.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Floats
from p2pmatch.jobs.match.algorithm.candidates import CandidateGraph
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.pattern import End, Pattern
from p2pmatch.jobs.match.algorithm.schedule import Schedule
from p2pmatch.jobs.match.algorithm.shapes import Shape, depths, ends_by_node
from p2pmatch.jobs.match.algorithm.symmetry import Repeat


@dataclass(frozen=True)
class Tree:
    order: list[int]
    """The nodes, each after its parent."""
    branches: dict[int, list[End]]
    """Each node's tree links, the one to its parent first."""
    checks: list[End]
    """The other served links, each from the end at which it counts."""
    copies: dict[int, int]
    """For the topic from a repeat's hub to its head, how many copies there are."""


def spanning_tree(
    pattern: Pattern,
    shape: Shape,
    root: int | None,
    rarity: list[int],
    repeats: Sequence[Repeat] = (),
) -> Tree:
    """A shallow tree, since each level costs round trips. Lower `rarity[part]` is rarer."""
    within = {node: repeat for repeat in repeats for node in repeat.copies[0]}
    entries = {repeat.link: len(repeat.copies) for repeat in repeats}
    # A repeat hangs from its hub by one link, and no other part of the tree hangs from it.
    ends = [
        [end for end in each if within.get(end.near) is within.get(end.far) or end.link in entries]
        for each in ends_by_node(pattern, shape.served)
    ]
    if root is None:
        root = min(shape.nodes, key=lambda node: max(depths(ends, node).values()))
    depth = depths(ends, within[root].hub if root in within else root)
    branches: dict[int, list[End]] = {node: [] for node in depth}
    copies = {}
    for node in list(depth)[1:]:
        upward = min(
            (end for end in ends[node] if depth[end.far] < depth[node]),
            key=lambda end: rarity[pattern.size + end.link] + rarity[end.far],
        )
        branches[node].append(upward)
        branches[upward.far].append(pattern.end(upward.opposite))
        if upward.link in entries:
            copies[upward.opposite] = entries[upward.link]
    in_tree = {end.link for each in branches.values() for end in each}
    checks = [
        min(pattern.ends[2 * n : 2 * n + 2], key=lambda e: (e.near not in within, depth[e.near]))
        for n in shape.served
        if n not in in_tree
    ]
    return Tree(list(depth), branches, checks, copies)


@dataclass(frozen=True)
class OpenQuestion:
    """For each candidate, what a topic may cost if a match is still to beat the horizon."""

    topic: int
    budgets: Floats
    floors: Floats
    """Under every match that a question on this topic could reveal. Infinite where none is due."""


def both(one: Iterable[OpenQuestion], other: Iterable[OpenQuestion]) -> Iterator[OpenQuestion]:
    """What two kinds of floor both leave open."""
    others = {question.topic: question for question in other}
    for question in one:
        if second := others.get(question.topic):
            floors = np.maximum(question.floors, second.floors)
            if floors.min() < np.inf:
                yield OpenQuestion(
                    question.topic, np.minimum(question.budgets, second.budgets), floors
                )


class Floors:
    """The floors of one shape at one horizon. With no `openings`, all under it has been heard."""

    def __init__(
        self,
        graph: CandidateGraph,
        shape: Shape,
        tree: Tree,
        schedule: Schedule,
        horizon: float,
        *,
        plain: bool = False,
    ) -> None:
        self._graph, self._shape, self._tree, self.horizon = graph, shape, tree, horizon
        self.cutoffs = schedule.cutoffs(horizon)
        self._plain, self._free = plain, {} if plain else self.cutoffs
        self._arcs = {link: self._excess_arcs(link) for link in shape.served}
        self._own = {n: self._excess(n, graph.node_costs(n).floors) for n in shape.nodes}
        self._totals = {node: own.copy() for node, own in self._own.items()}
        self._messages: dict[int, Floats] = {}
        """By topic: a floor under all that lies beyond a link; for a repeat, its dearest copy."""
        self._seeded = self._seed_horizons(schedule)
        self._via: dict[int, Floats] = {}
        """By topic: what a candidate's total gains if the match's seed lies beyond the link."""
        self._grounded: dict[int, Floats] = {}
        for end in tree.checks:
            self._receive(end, None)
        outward = [tree.branches[node][0] for node in tree.order[1:]]
        for end in (*(graph.pattern.end(up.opposite) for up in reversed(outward)), *outward):
            self._pass(end)
        self.through = {n: self._totals[n] + self._cheapest_seed(n, None) for n in shape.nodes}
        """For each candidate, a floor under the searcher's matches that have reached it."""

    def openings(self) -> Iterator[OpenQuestion]:
        """Whatever must still be asked before the matches under the horizon are all known."""
        graph, size = self._graph, self._graph.pattern.size
        for node in self._shape.nodes:
            if not len(through := self.through[node]) or through.min() >= self.horizon:
                continue
            unsettled = np.where(graph.node_costs(node).exact, np.inf, through)
            yield from self._opening(node, node, unsettled - self._own[node], self._own[node])
            for end in self._tree.branches[node]:
                yield from self._link_opening(end, self._reaching(end))
        for end in self._tree.checks:
            yield from self._link_opening(end, self.through[end.near] - self._messages[end.topic])
        for link in self._shape.unserved:
            topic, through = size + 2 * link, self.through[graph.pattern.links[link].source]
            unsure = (through < self.horizon) & (graph.unlisted_floors(topic) < np.inf)
            if unsure.any():
                yield OpenQuestion(
                    topic, np.where(unsure, np.inf, 0.0), np.where(unsure, through, np.inf)
                )

    def _link_opening(self, end: End, spent: Floats) -> Iterator[OpenQuestion]:
        part = self._graph.pattern.size + end.link
        unlisted = self._excess(part, self._graph.unlisted_floors(end.topic))
        return self._opening(end.topic, part, spent, unlisted)

    def _opening(
        self, topic: int, part: int, spent: Floats, unlisted: Floats
    ) -> Iterator[OpenQuestion]:
        floors = spent + unlisted
        if (due := floors < self.horizon).any():
            left = self.horizon + self._free.get(part, 0.0) - spent
            yield OpenQuestion(topic, np.where(due, left, 0.0), np.where(due, floors, np.inf))

    def _pass(self, end: End) -> None:
        """Send both kinds of message over a tree link, to `end.near`."""
        beyond = self._totals[end.far]
        if end.opposite in self._messages:
            beyond = beyond - self._messages[end.opposite]
        if end.topic in self._tree.copies:
            self._pass_copies(end, beyond)
            return
        message = self._receive(end, beyond)
        reached = np.full(len(message), np.inf)
        if len(self._arcs[end.link]):
            reaching = self._reaching(self._graph.pattern.end(end.opposite))
            self._arcs[end.link].product(end.side, reaching, reached)
        self._via[end.topic] = reached - message

    def _pass_copies(self, end: End, beyond: Floats) -> None:
        arcs, part = self._arcs[end.link], self._graph.pattern.size + end.link
        unlisted = self._excess(part, self._graph.unlisted_floors(end.topic))
        total, dearest = arcs.several(end.side, beyond, unlisted, self._tree.copies[end.topic])
        self._totals[end.near] += total
        self._messages[end.topic] = dearest
        # The seed's copy is among those counted, or else takes the place of the dearest.
        seeds = self._cheapest_seed(end.far, self._graph.pattern.end(end.opposite))
        via = arcs.product(end.side, seeds + beyond, np.full(len(total), np.inf)) - dearest
        if len(arcs.costs):
            among = Arcs(arcs.ends, np.zeros(len(arcs)))
            np.maximum(via, among.product(end.side, seeds, np.full(len(total), np.inf)), out=via)
        self._via[end.topic] = via

    def _receive(self, end: End, beyond: Floats | None) -> Floats:
        unlisted = self._excess(
            self._graph.pattern.size + end.link, self._graph.unlisted_floors(end.topic)
        )
        message = self._messages[end.topic] = self._arcs[end.link].product(
            end.side, beyond, unlisted
        )
        self._totals[end.near] += message
        return message

    def _reaching(self, end: End) -> Floats:
        """For each candidate, a floor under a match up to this link, with its seed on this side."""
        if end.topic not in self._grounded:
            spent = self._totals[end.near] + self._cheapest_seed(end.near, end)
            if end.topic in self._messages:
                spent -= self._messages[end.topic]
            self._grounded[end.topic] = spent
        return self._grounded[end.topic]

    def _cheapest_seed(self, node: int, avoiding: End | None) -> Floats:
        cheapest = self._seeded[node]
        for end in self._tree.branches[node]:
            if avoiding is None or end.topic != avoiding.topic or end.topic in self._tree.copies:
                cheapest = np.minimum(cheapest, self._via[end.topic])
        return cheapest

    def _seed_horizons(self, schedule: Schedule) -> dict[int, Floats]:
        graph = self._graph
        horizons = {node: np.full(len(own), np.inf) for node, own in self._own.items()}
        for part, cutoff in self.cutoffs.items():
            if (costs := graph.seed_floors(part)) is not None:
                node = graph.pattern.seeded_node(part)
                if part == node:
                    costs = np.maximum(costs, graph.node_costs(node).floors)
                start = self._shape.penalty if self._plain else schedule.floors(part, costs)
                reached = np.where(costs < cutoff, start, np.inf)
                np.minimum(horizons[node], reached, out=horizons[node])
        return horizons

    def _excess(self, part: int, costs: Floats) -> Floats:
        """The cost above the cut-off. Capping it at the horizon keeps differences finite."""
        excess = costs - self._free.get(part, 0.0)
        np.maximum(excess, 0.0, out=excess)
        return np.minimum(excess, self.horizon, out=excess)

    def _excess_arcs(self, link: int) -> Arcs:
        arcs = self._graph.arcs[link]
        if not len(arcs.costs):
            return arcs
        return Arcs(arcs.ends, self._excess(self._graph.pattern.size + link, arcs.costs))
