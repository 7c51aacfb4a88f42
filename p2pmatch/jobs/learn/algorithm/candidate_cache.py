"""Gathers the candidates of one pattern from a source, and fits the pattern to them."""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Ints, distinct, locate
from p2pmatch.jobs.learn.algorithm.coded_graph import CodedGraph, leading
from p2pmatch.jobs.learn.algorithm.em import Fit, Fitter, link_edges
from p2pmatch.jobs.learn.algorithm.fields import Codes
from p2pmatch.jobs.learn.algorithm.parts import NARROW, WIDE, GraphStatistics, fits, misfit
from p2pmatch.jobs.learn.algorithm.source import NOTHING, SummarySource
from p2pmatch.jobs.learn.algorithm.template import Template, TemplateLink

_FAN = 48
"""Edges fetched at one node. A hub has more, so its instance may be missed."""
_RIVALS = 6
"""Candidates kept for the next role at one node."""
_STEP_SLACK = WIDE + 2
"""Misfit allowed in an edge and its far node together."""
_FIRST_ROOTS, _MOST_ROOTS = 400, 200_000
_ROUGH_EFFORT = 10_000
_ENOUGH, _PERSISTENCE = 24, 6
"""Until it has this many instances, a scan may make this many times its effort."""
_TELLING, _MOST_PROMISED = 16, 100
"""So many instances would show. A proposal's count may hold chance ones, so it is capped."""
_STEPS, _SETTLING = 12, 2
"""The most steps of EM from a rough start, and from a good one."""


class CandidateCache:
    """Asks for no node's summary twice, and holds whatever any `Fit` of its making refers to."""

    def __init__(self, source: SummarySource, overall: GraphStatistics, memory: int) -> None:
        self._source, self.overall, self._memory = source, overall, memory
        self._nodes = self._pool = source.schema.blank()
        self._unmerged: list[CodedGraph] = []
        self._described = self._opened = NOTHING
        self.fixed: Template | None = None
        """What every fit from now on begins with, and keeps to."""

    @property
    def pool(self) -> CodedGraph:
        """Everything that was gathered."""
        if self._unmerged:
            self._pool = CodedGraph.merge([self._pool, self._nodes, *self._unmerged])
            self._unmerged = []
        return self._pool

    async def fit_rough(self, template: Template, wanted: int, promised: float = 0.0) -> Fit:
        """Fit a rough pattern to about `wanted` instances, in order of their rarest node's key.

        If the graph was `promised` to hold so many, a part of it that bears none out is enough.
        """
        doubt = _TELLING / min(promised, _MOST_PROMISED) if promised else 1.0
        fit, _ = await self._scan(template, wanted, _ROUGH_EFFORT, _STEPS, doubt)
        return fit

    async def fit_known(self, template: Template, wanted: int, effort: int) -> Fit:
        """Fit a pattern that is known well, and find its odd instances too.

        Once it has some instances, it stops after about `effort` candidates.
        """
        fit, spent = await self._scan(template, wanted, effort, _SETTLING)
        if fit.share < 1 or 2 * spent > effort or not len(fit) or len(template.roles) == 1:
            return fit
        # An instance that is odd in the first role can only be reached from another.
        root = self._rarest(template)[1]
        anchors, _ = await self._anchors(fit.template, root, 0, 2 * wanted)
        reached = await self.walk(fit.template, root, np.setdiff1d(anchors, fit.keys))
        candidates = _union(list(fit.keys.T), reached)
        return self._fitter(fit.template, candidates).maximise(1.0, _SETTLING)

    async def _scan(
        self, template: Template, wanted: int, effort: int, steps: int, doubt: float = 1.0
    ) -> tuple[Fit, int]:
        """Gives up once this `doubt` share of the graph has shown nothing beyond chance."""
        root, limit = self._rarest(template)[0], self._source.schema.key_limit
        candidates, start, batch = [NOTHING] * len(template.roles), 0, min(3 * wanted, _FIRST_ROOTS)
        while True:
            anchors, start = await self._anchors(template, root, start, batch)
            candidates = _union(candidates, await self.walk(template, root, anchors))
            share, spent = max(start, 1) / limit, sum(map(len, candidates))
            fit = self._fitter(template, candidates).maximise(share, steps)
            room = effort / (spent + 1) * (1 if len(fit) >= _ENOUGH else _PERSISTENCE)
            growth = min(wanted / (len(fit) + 1), room, 8)
            if fit.gain <= 0 and doubt < 1:
                growth = min(growth, 1.5 * doubt / share)
            if start == limit or growth < 1.5 or self._is_full(batch):
                return fit, spent
            batch = int(batch * growth)

    def refit(self, template: Template, keys: Ints, share: float) -> Fit:
        """EM among these nodes, any of which may take any role that it suits."""
        keys = distinct(keys.ravel())
        codes, fields = self.pool.nodes[self.pool.find(keys)], self.overall.nodes.fields
        candidates = [keys[fits(role, fields, codes, WIDE)] for role in template.roles]
        return self._fitter(template, candidates).maximise(share, _SETTLING)

    async def count_at(self, template: Template, role: int, anchors: Ints, share: float) -> int:
        """How many of these nodes play the role in an instance of the pattern as it stands."""
        if not len(anchors):
            return 0
        candidates = await self.walk(template, role, anchors)
        return len(self._fitter(template, candidates).maximise(share, 0))

    def _fitter(self, template: Template, candidates: Sequence[Ints]) -> Fitter:
        return Fitter(template, self.pool, candidates, self.overall, self.fixed)

    async def walk(self, template: Template, root: int, anchors: Ints) -> list[Ints]:
        """Each role's candidates: those reached from the anchors along edges that fit."""
        reached = [anchors if role == root else NOTHING for role in range(len(template.roles))]
        for step in template.route(root):
            link, near = template.links[step.link], reached[step.near]
            if not len(near):
                break
            graph = await self._edges_for(link, step.side, near)
            owners, far, edges = link_edges(graph, link, step.side, graph.find(near))
            costs = misfit(link.part, self.overall.edges.fields, graph.edges[edges])
            near, far = graph.keys[graph.find(near)][owners], graph.keys[far]
            if step.closes:
                kept = np.flatnonzero(locate(reached[step.far], far) >= 0)
            else:
                self._note(graph)
                role = template.roles[step.far]
                costs += misfit(role, self.overall.nodes.fields, await self._summaries(far))
                kept = np.flatnonzero(costs <= _STEP_SLACK + len(role) + len(link.part))
                kept = kept[leading(near[kept], costs[kept], _RIVALS)]
                kept = kept[np.argsort(costs[kept], kind="stable")[: _RIVALS * len(anchors)]]
            self._unmerged.append(graph.cut(NOTHING, edges[kept]))
            reached[step.near], reached[step.far] = distinct(near[kept]), distinct(far[kept])
        return reached

    async def open(self, keys: Ints, sides: Sequence[int]) -> None:
        """Fetch the neighbourhoods of these nodes."""
        keys = np.setdiff1d(keys, self._opened)
        if len(keys):
            asked = (self._source.edges_at(keys, side, (), _FAN) for side in sides)
            graph = CodedGraph.merge([await each for each in asked])
            self._opened = np.union1d(self._opened, keys)
            self._unmerged.append(graph)
            self._note(graph)
            await self._summaries(graph.keys)
        await self._source.pause()

    async def _edges_for(self, link: TemplateLink, side: int, near: Ints) -> CodedGraph:
        sides = (side,) if link.directed else (0, 1)
        graphs = [await self._source.edges_at(near, way, link.part, _FAN) for way in sides]
        return graphs[0] if link.directed else CodedGraph.merge(graphs)

    async def _summaries(self, keys: Ints) -> Codes:
        """Of nodes that have been noted. Whatever another shard may hold is asked for first."""
        wanted = distinct(keys)
        lacking = ~self._nodes.nodes[self._nodes.find(wanted)].all(axis=1)
        wanted = wanted[lacking & (locate(self._described, wanted) < 0)]
        if len(wanted):
            self._note(await self._source.describe(wanted))
            self._described = distinct(np.append(self._described, wanted))
        return self._nodes.nodes[self._nodes.find(keys)]

    def _note(self, graph: CodedGraph) -> None:
        self._nodes = CodedGraph.merge(
            [self._nodes, graph.cut(np.arange(len(graph.keys)), NOTHING)]
        )
        self._unmerged.append(self._source.schema.blank())

    def _is_full(self, batch: int) -> bool:
        """The next batch may be several times all before it, and merging takes as much again."""
        return batch > _MOST_ROOTS or self.pool.nbytes * 48 > self._memory

    def _rarest(self, template: Template) -> list[int]:
        """The roles, beginning with the one that the fewest nodes suit."""
        nodes = self.overall.nodes

        def rarity(role: int) -> tuple[int, int]:
            part = template.roles[role]
            return int(fits(part, nodes.fields, nodes.sample, NARROW).sum()), -len(part)

        return sorted(range(len(template.roles)), key=rarity)

    async def _anchors(
        self, template: Template, root: int, start: int, most: int
    ) -> tuple[Ints, int]:
        part = template.roles[root]
        graph, stop = await self._source.nodes_like(part, start, most)
        keys = graph.keys[graph.keys < stop]
        self._note(graph)
        codes = await self._summaries(keys)
        return keys[fits(part, self.overall.nodes.fields, codes, NARROW)], stop


def _union(one: Sequence[Ints], other: Sequence[Ints]) -> list[Ints]:
    return [distinct(np.append(*pair)) for pair in zip(one, other, strict=True)]
