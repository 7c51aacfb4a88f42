"""Expectation maximisation on SLBP's beliefs (D-SPACE Eq. 25 to 29).

The E-step is three sweeps, which go on from the messages of the step before. Beliefs let two roles
share a node and count a cycle's costs more than once, so the weights are not read off them
directly: the best-believed arcs are assembled into disjoint instances, and each is weighted by its
probability of being a copy rather than chance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, group_starts, locate, spans
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph, leading
from p2pmatch.jobs.learn.algorithm.fields import Codes
from p2pmatch.jobs.learn.algorithm.parts import WIDE, GraphStatistics, Population, agrees, fits
from p2pmatch.jobs.learn.algorithm.template import RouteStep, Template, TemplateLink
from p2pmatch.jobs.match.algorithm.beliefs import Beliefs
from p2pmatch.jobs.match.algorithm.minplus import Arcs

SWEEPS = 3
_DEAD_END, _DISBELIEF = 100.0, 50.0
"""The message of a candidate with no arc, and the belief past which an arc is not followed."""
_BEAM, _ROWS = 12, 8000
"""Partial instances kept for each root, and about how many for all roots together."""
_LEAST_WEIGHT = 6
"""A rough start may have no likely instance, so this many of the likeliest always count."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A pattern and its instances, which share no node."""

    template: Template
    pool: CodedGraph
    nodes: Ints
    """For each instance and role, a position in the pool; `edges` is the same for links."""
    edges: Ints
    odds: Floats
    """The log odds that each instance is a copy and not chance."""
    share: float
    """How much of the graph they were sought in."""
    own_cost: float
    """Nats to describe the pattern. More in a large graph, where chance does better."""

    def __len__(self) -> int:
        return len(self.odds)

    @property
    def keys(self) -> Ints:
        return self.pool.keys[self.nodes]

    @property
    def weights(self) -> Floats:
        return _probability(self.odds)

    @property
    def gain(self) -> float:
        """Nats that the pattern saves in describing its instances, less its own description."""
        return float(self.odds.sum() - self.own_cost) / self.share

    def where(self, chosen: Ints | Bools) -> "Fit":
        return replace(
            self, nodes=self.nodes[chosen], edges=self.edges[chosen], odds=self.odds[chosen]
        )

    def thinned(self, most: int) -> "Fit":
        """At most so many instances, chosen without regard to their values."""
        kept = self.where(self.nodes[:, 0].argsort()[:most])
        return replace(kept, share=self.share * len(kept) / len(self))

    def summaries(self) -> list[Codes]:
        """For each part, the codes of what plays it in each instance."""
        nodes = [self.pool.nodes[column] for column in self.nodes.T]
        return nodes + [self.pool.edges[column] for column in self.edges.T]


def backgrounds(template: Template, overall: GraphStatistics) -> list[Population]:
    return [overall.nodes] * len(template.roles) + [overall.edges] * len(template.links)


def link_edges(
    pool: CodedGraph, link: TemplateLink, side: int, near: Ints
) -> tuple[Ints, Ints, Ints]:
    """The edges that could serve a link from these nodes: (position in `near`, far node, edge)."""
    found = []
    for way in (side,) if link.directed else (0, 1):
        owners, edges = pool.incident(near, way)
        found.append((owners, pool.ends(1 - way)[edges], edges))
    owners, far, edges = map(np.concatenate, zip(*found, strict=True))
    kept = (near[owners] == far) == (link.source == link.target)
    return owners[kept], far[kept], edges[kept]


def _probability(odds: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(odds / 2))


class Fitter:
    """Candidates and arcs stay the same from step to step, so that messages carry over."""

    def __init__(
        self,
        start: Template,
        pool: CodedGraph,
        keys: Sequence[Ints],
        overall: GraphStatistics,
        fixed: Template | None = None,
    ) -> None:
        """`keys` are each role's candidates, ascending.

        `fixed` has traits for the first roles and links, which no instance may go against.
        """
        fixed = fixed or Template((), ())
        nodes = self._nodes = [pool.find(each) for each in keys]
        for role, part in enumerate(fixed.roles):
            nodes[role] = nodes[role][agrees(part, overall.nodes.fields, pool.nodes[nodes[role]])]
        self._start, self._pool, self._overall = start, pool, overall
        self._ends: list[tuple[Ints, Ints]] = []
        self._edges: list[Ints] = []
        for number, link in enumerate(start.links):
            sources, far, edges = link_edges(pool, link, 0, nodes[link.source])
            targets = locate(nodes[link.target], far)
            kept = (targets >= 0) & fits(link.part, overall.edges.fields, pool.edges[edges], WIDE)
            if number < len(fixed.links):
                kept &= agrees(fixed.links[number].part, overall.edges.fields, pool.edges[edges])
            self._ends.append((sources[kept], targets[kept]))
            self._edges.append(edges[kept])
        self._codes = [pool.nodes[each] for each in nodes] + [pool.edges[e] for e in self._edges]
        self._beliefs = Beliefs(len(nodes), start.ends, (0.0, _DEAD_END))

    def maximise(self, share: float, steps: int) -> Fit:
        """EM, where the candidates were drawn from a `share` of the graph."""
        template = self._start
        fit = self._expect(template, share, None)
        for _ in range(steps):
            if len(fit) < 2:
                break
            cut = np.sort(fit.odds)[-min(_LEAST_WEIGHT, len(fit))] - 1
            weights = _probability(fit.odds - min(cut, 0))
            pairs = zip(backgrounds(template, self._overall), fit.summaries(), strict=True)
            template = template.with_parts([each.fit(codes, weights) for each, codes in pairs])
            before = np.maximum(fit.odds, 0).sum()
            fit = self._expect(template, share, float(weights.sum()))
            if abs(np.maximum(fit.odds, 0).sum() - before) < 0.01 * before:
                break
        return fit.where(fit.odds > 0)

    def _expect(self, template: Template, share: float, expected: float | None) -> Fit:
        """The E-step. `expected` is the number of copies, as the step before had it."""
        roles, tables = len(template.roles), backgrounds(template, self._overall)
        triples = list(zip(tables, template.parts, self._codes, strict=True))
        evidence = [table.evidence(part, codes) for table, part, codes in triples]
        # A usual member costs less than nothing, or messages would pile up around every cycle.
        costs = [
            each.max(initial=0) - 1 - len(part) - each
            for each, part in zip(evidence, template.parts, strict=True)
        ]
        arcs = [Arcs(ends, cost) for ends, cost in zip(self._ends, costs[roles:], strict=True)]
        for _ in range(SWEEPS):
            self._beliefs.sweep(costs[:roles], arcs)
        rows = self._assemble(template, costs, arcs)
        totals = np.sum([each[rows[:, at]] for at, each in enumerate(evidence)], axis=0)
        places = [each[rows[:, at]] for at, each in enumerate((*self._nodes, *self._edges))]
        found = np.stack(places, axis=1)
        chosen = _disjoint(found[:, :roles], -totals, len(self._pool.keys))
        copies = (expected or len(chosen) + 1) / share
        odds = totals[chosen] + math.log(copies) - self._chance(template)
        for (table, part, _), own in zip(triples, evidence, strict=True):
            odds -= table.overstatement(part, own, np.full(len(own), 1 / share))
        own_cost = sum(map(len, template.parts)) * math.log(self._overall.nodes.count) / 2
        nodes, edges = found[chosen, :roles], found[chosen, roles:]
        return Fit(template, self._pool, nodes, edges, odds, share, own_cost)

    def _chance(self, template: Template) -> float:
        """The log of how often a random graph like this one holds the pattern's bare shape."""
        pairs = len(set(template.ends))
        nodes, degree = math.log(self._overall.nodes.count), math.log(self._overall.degree)
        return (len(template.roles) - pairs) * nodes + pairs * degree

    def _assemble(self, template: Template, costs: list[Floats], arcs: list[Arcs]) -> Ints:
        """A few whole instances for each believed root: a candidate or arc for every part."""
        roles, smoothed = len(template.roles), self._beliefs.smoothed
        root = min(range(roles), key=lambda role: int((smoothed[role] < _DISBELIEF).sum()))
        starts = np.flatnonzero(smoothed[root] < _DISBELIEF)
        rows = np.zeros((len(starts), len(costs)), np.int32)
        rows[:, root], spent, placed = starts, costs[root][starts], [root]
        beam = min(_ROWS // (len(starts) + 1) + 2, _BEAM)
        for step in template.route(root):
            own = arcs[step.link]
            beliefs = self._beliefs.of_arcs(step.link, own)
            owners, taken = self._follow(rows, step, own, beliefs, beam)
            far = own.ends[1 - step.side][taken]
            if not step.closes:
                nodes = self._nodes[step.far][far]
                new = np.all([self._nodes[r][rows[owners, r]] != nodes for r in placed], axis=0)
                owners, taken, far = owners[new], taken[new], far[new]
                placed.append(step.far)
            spent = spent[owners] + own.costs[taken] + (0 if step.closes else costs[step.far][far])
            best = leading(rows[owners, root], spent + beliefs[taken], beam)
            rows, spent = rows[owners[best]], spent[best]
            rows[:, step.far], rows[:, roles + step.link] = far[best], taken[best]
        return rows

    def _follow(
        self, rows: Ints, step: RouteStep, arcs: Arcs, beliefs: Floats, beam: int
    ) -> tuple[Ints, Ints]:
        """The believed arcs that continue each row, as (row, arc)."""
        near, far = (arcs.ends[side].astype(np.int64) for side in (step.side, 1 - step.side))
        believed = np.flatnonzero(beliefs < _DISBELIEF)
        pairs = near << 32 | far
        believed = believed[leading(pairs[believed], beliefs[believed], 1)]
        if step.closes:
            wanted = rows[:, step.near].astype(np.int64) << 32 | rows[:, step.far]
            found = locate(pairs[believed], wanted)
            return np.flatnonzero(found >= 0), believed[found[found >= 0]]
        believed = believed[leading(near[believed], beliefs[believed], beam + 6)]
        starts = group_starts(near[believed], len(self._nodes[step.near]))
        owners, taken = spans(starts[rows[:, step.near]], starts[rows[:, step.near] + 1])
        return owners, believed[taken]


def _disjoint(nodes: Ints, costs: Floats, node_count: int) -> Ints:
    """In order of cost, each row that shares no node with one taken before it."""
    left, chosen = costs.argsort(kind="stable"), [np.empty(0, np.intp)]
    used = np.zeros(node_count, np.bool_)
    while len(left):
        ranks, first = np.arange(len(left)), np.full(node_count, len(left))
        np.minimum.at(first, nodes[left].ravel(), ranks.repeat(nodes.shape[1]))
        chosen.append(left[(first[nodes[left]] == ranks[:, None]).all(axis=1)])
        used[nodes[chosen[-1]]] = True
        left = left[~used[nodes[left]].any(axis=1)]
    return np.concatenate(chosen)
