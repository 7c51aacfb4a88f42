"""Growing a pattern link by link, and joining it with others (D-SPACE 3.4.4, Figure 13).

Each instance is collapsed to one group, and the edges that leave it are clustered by the role they
leave from. A cluster that most instances have is one more link. One that only some have splits the
instances, and each side grows on its own, so that rival ways of joining are never averaged.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints, distinct
from p2pmatch.jobs.learn.algorithm.candidate_cache import CandidateCache
from p2pmatch.jobs.learn.algorithm.clusters import Cluster, CodeTable, Grids, fit_cluster
from p2pmatch.jobs.learn.algorithm.em import Fit, backgrounds
from p2pmatch.jobs.learn.algorithm.fields import Codes
from p2pmatch.jobs.learn.algorithm.parts import agrees
from p2pmatch.jobs.learn.algorithm.source import NOTHING
from p2pmatch.jobs.learn.algorithm.template import Template, TemplateLink, alike

_MOST = 0.8
"""A link that this share of the instances have is taken without looking for a better."""
_SOME = 0.2
"""The least share of the first instances that a branch may have."""
_LINKS_A_NODE = 1.5
"""A pattern that is denser than this stops growing sooner, as a clique must."""
_UNUSUAL = 2.0
"""A user's pattern gains a branch only if it has it this many times as often as others do."""
_GRIDS, _FITS = 12, 3
_ROWS_AN_INSTANCE = 64


class _Addition(NamedTuple):
    template: Template
    instances: Ints
    far: Ints
    """The keys of the nodes that it adds."""
    gain: float


def prune(cache: CandidateCache, fit: Fit) -> Fit:
    """Drop the leaves that any neighbour could play. A shard's few instances suggest some."""
    overall = cache.overall
    while len(fit) and len(fit.template.links) > 1:
        template, roles = fit.template, len(fit.template.roles)
        triples = zip(backgrounds(template, overall), template.parts, fit.summaries(), strict=True)
        evidence = [table.evidence(part, codes).mean() for table, part, codes in triples]
        for role in range(roles):
            own = [roles + at for at, link in enumerate(template.links) if role in link[:2]]
            if len(own) == 1 and evidence[role] + evidence[own[0]] < math.log(overall.degree) + 1:
                fit = cache.refit(template.without(role), fit.keys, fit.share)
                break
        else:
            break
    return fit


class Grower:
    """Each step keeps enough instances, and no pattern grows past the limit on nodes."""

    def __init__(
        self,
        cache: CandidateCache,
        components: Sequence[Template],
        limits: tuple[int, int],
        random: np.random.Generator,
        on_step: Callable[[Fit], None],
        missing_share: float = 0.0,
    ) -> None:
        """`limits` are the fewest instances and the most nodes that a pattern may have.

        Where copies lack a `missing_share` of their links, one without a link is no rival.
        """
        self._gappy, self._most = missing_share > 0, max(_MOST - 1.5 * missing_share, 0.5)
        self._cache, self._overall, self._random = cache, cache.overall, random
        self._components = [each for each in components if len(each.links) > 1]
        self._fewest, self._most_nodes = limits
        self._on_step = on_step
        self._sides = (0,) if self._overall.symmetric else (0, 1)

    async def grow(self, first: Fit) -> list[Fit]:
        """The largest patterns that contain the first: one for each rival way of going on."""
        if not self._gappy:
            self._fewest = max(self._fewest, math.ceil(_SOME * len(first)))
        branches, grown = [first], []
        while branches:
            fit = branches.pop()
            barren: set[tuple[int, int]] = set()
            while larger := await self._enlarge(fit, barren):
                rest = fit.where(np.flatnonzero(~np.isin(fit.keys, larger.keys).any(axis=1)))
                if len(rest) >= self._fewest and not self._gappy:
                    branches.append(rest)
                    barren.clear()
                fit = larger
                self._on_step(fit)
            grown.append(fit)
        return grown

    async def _enlarge(self, fit: Fit, barren: set[tuple[int, int]]) -> Fit | None:
        await self._cache.open(distinct(fit.keys.ravel()), self._sides)
        doubtful = []
        for addition in self._additions(fit, barren):
            if len(addition.instances) < self._most * len(fit):
                doubtful.append(addition)
            elif larger := await self._adopt(fit, addition):
                return larger
        for addition in sorted(doubtful, key=lambda each: -each.gain)[:_FITS]:
            larger = await self._adopt(fit, addition)
            # It must pay for the instances that it gives up, unless they have rivals to turn to.
            if larger and (
                larger.gain > fit.gain or _rivalled(addition, doubtful) >= _MOST * len(fit)
            ):
                return larger
        return None

    async def _adopt(self, fit: Fit, addition: _Addition) -> Fit | None:
        keys = np.append(fit.keys[addition.instances], addition.far)
        larger = self._cache.refit(addition.template, keys, fit.share)
        if len(larger) < max(self._fewest, len(addition.instances) / 2):
            return None
        return (await self._compose(larger) if len(addition.far) else None) or larger

    async def _compose(self, fit: Fit) -> Fit | None:
        """If the newest role belongs to a pattern learned elsewhere, join the whole of that."""
        *older, newest = fit.template.roles
        for other in self._components:
            shared = [at for at, part in enumerate(other.roles) if part and alike(part, newest)]
            apart = not any(part and alike(part, own) for part in other.roles for own in older)
            if newest and shared and apart and len(older) + len(other.roles) <= self._most_nodes:
                whole = fit.template.joined(len(older), other, shared[0])
                anchors = distinct(fit.keys[:, -1])
                reached = await self._cache.walk(other, shared[0], anchors)
                keys = np.concatenate([fit.keys.ravel(), *reached])
                joined = self._cache.refit(whole, keys, fit.share)
                if len(joined) >= _MOST * len(fit) and joined.gain > fit.gain:
                    return prune(self._cache, joined)
        return None

    def _additions(self, fit: Fit, barren: set[tuple[int, int]]) -> Iterator[_Addition]:
        keys = fit.keys
        nodes = self._cache.pool.find(keys.ravel()).reshape(keys.shape)
        closings = list(self._closings(fit.template, nodes))
        if len(usual := [c for c in closings if len(c.instances) >= _MOST * len(fit)]) > 1:
            links = (*fit.template.links, *(each.template.links[-1] for each in usual))
            instances = reduce(np.intersect1d, (each.instances for each in usual))
            yield _Addition(Template(fit.template.roles, links), instances, NOTHING, 0.0)
        yield from closings
        size = max(len(fit.template.roles), len(fit.template.links) / _LINKS_A_NODE)
        if size >= self._most_nodes:
            return
        for role in range(len(fit.template.roles)):
            for side in (side for side in self._sides if (role, side) not in barren):
                found = list(self._branches(fit.template, nodes, role, side))
                if not found:
                    barren.add((role, side))
                yield from sorted(found, key=lambda each: -each.gain)

    def _closings(self, template: Template, nodes: Ints) -> Iterator[_Addition]:
        """Links between roles that the pattern already has."""
        pool, overall = self._cache.pool, self._overall
        linked = set(template.ends)
        if overall.symmetric:
            linked |= {(target, source) for source, target in linked}
            linked |= set(combinations(range(nodes.shape[1]), 2))
        chance = min(overall.degree / overall.nodes.count, 1.0)
        for source in range(nodes.shape[1]):
            owners, edges = pool.incident(nodes[:, source], 0)
            hits = nodes[owners] == pool.target[edges][:, None]
            for target in np.flatnonzero(hits.sum(axis=0) >= self._fewest).tolist():
                inside = owners[hits[:, target]]
                instances = distinct(inside)
                gain = len(instances) * (math.log(len(instances) / len(nodes) / chance) - 1)
                if (source, target) not in linked and len(instances) >= self._fewest and gain > 0:
                    weights = 1 / np.bincount(inside)[inside]
                    part = overall.edges.fit(pool.edges[edges[hits[:, target]]], weights)
                    links = (*template.links, TemplateLink(source, target, part))
                    yield _Addition(Template(template.roles, links), instances, NOTHING, gain)

    def _branches(
        self, template: Template, nodes: Ints, role: int, side: int
    ) -> Iterator[_Addition]:
        """Links from one role to a new one."""
        pool, overall = self._cache.pool, self._overall
        owners, edges = pool.incident(nodes[:, role], side, _ROWS_AN_INSTANCE)
        far = pool.ends(1 - side)[edges]
        rows = np.flatnonzero((nodes[owners] != far[:, None]).all(axis=1))
        owners, edges, far = owners[rows], edges[rows], far[rows]
        if len(distinct(owners)) < self._fewest:
            return
        tables = [
            CodeTable(overall.nodes, pool.nodes[far]),
            CodeTable(overall.edges, pool.edges[edges]),
        ]
        grids = Grids(tables, self._random)
        cells = [cell for _ in range(_GRIDS) for cell in grids.fullest(_FITS)[0]]
        choices = max(len(rows) / len(nodes), 1.0)
        tried, fits = np.zeros(len(rows), np.bool_), 0
        starts = [cell.rows for cell in sorted(cells, key=lambda each: -each.surprise)]
        # More of what the user asked for is the likeliest way for their pattern to go on.
        for link in self._cache.fixed.links if self._cache.fixed else ():
            like = np.flatnonzero(agrees(link.part, overall.edges.fields, tables[1].codes))
            if link.part and len(distinct(owners[like])) >= self._fewest:
                starts.insert(0, like)
        for start in starts:
            if tried[start].mean() > 0.3 or (fits := fits + 1) > _FITS:
                continue
            cluster = fit_cluster(tables, start, owners, len(nodes), choices)
            tried[start] = tried[cluster.weights > 0.2] = True
            instances = np.flatnonzero(np.bincount(owners, cluster.weights) > 0.5)
            members = np.isin(owners, instances) & (cluster.weights > 0.05)
            reached = distinct(far[members])
            if self._cache.fixed and self._is_usual(
                cluster, side, choices, len(instances) / len(nodes), tables
            ):
                continue
            if cluster.gain > 0 and min(len(instances), len(reached)) >= self._fewest:
                new = len(template.roles)
                link = TemplateLink(*((new, role) if side else (role, new)), cluster.parts[1])
                larger = Template((*template.roles, cluster.parts[0]), (*template.links, link))
                yield _Addition(larger, instances, pool.keys[reached], cluster.gain)

    def _is_usual(
        self, cluster: Cluster, side: int, choices: float, share: float, tables: list[CodeTable]
    ) -> bool:
        """Whether any node with so many edges would have such a branch nearly as often."""
        nodes, edges = self._overall.nodes, self._overall.edges
        sampled = np.split(nodes.sample, 2)[1 - side], edges.sample

        def evidence(far: Codes, link: Codes) -> Floats:
            return nodes.evidence(cluster.parts[0], far) + edges.evidence(cluster.parts[1], link)

        members = evidence(*(table.codes for table in tables))[cluster.weights > 0.05]
        if not len(members) or not len(edges.sample):
            return False
        alike = float((evidence(*sampled) >= np.quantile(members, 0.1)).mean())
        return bool(share < _UNUSUAL * (1 - (1 - alike) ** choices))


def _rivalled(addition: _Addition, others: Sequence[_Addition]) -> int:
    """How many instances have this addition, or else one that hardly ever goes with it."""
    covered = addition.instances
    for other in others:
        if len(np.intersect1d(covered, other.instances)) < _SOME * len(other.instances):
            covered = np.union1d(covered, other.instances)
    return len(covered)
