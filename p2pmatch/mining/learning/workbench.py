"""Gathers the candidates of one pattern from a source, asking for no node's summary twice."""

import asyncio
from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Ints, distinct, locate
from p2pmatch.mining.learning.em import Fit, link_edges, maximise
from p2pmatch.mining.learning.parts import NARROW, WIDE, World, fits, misfit
from p2pmatch.mining.learning.piece import Piece, leading
from p2pmatch.mining.learning.source import NOTHING, Source
from p2pmatch.mining.learning.template import Template

_FAN = 48
"""Edges fetched at one node. A hub has more, so its instance may be missed."""
_RIVALS = 6
"""Candidates kept for the next role at one node."""
_MOST_ROOTS = 200_000


class Workbench:
    def __init__(self, source: Source, world: World, memory: int) -> None:
        self._source, self.world, self.pool = source, world, source.schema.blank()
        # Merging and assembling take several times what the pool itself does.
        self._room = memory // 8
        self._described, self._opened = NOTHING, [NOTHING, NOTHING]

    async def survey(self, template: Template, wanted: int, *, thorough: bool = False) -> Fit:
        """Fit a pattern to about `wanted` instances, taken in order of their rarest node's key.

        If `thorough`, a second role is searched from too, for instances that are odd in the first.
        """
        roots = self._rarest(template)
        limit = self._source.schema.key_limit
        candidates, start, batch = [NOTHING] * len(template.roles), 0, wanted
        while True:
            anchors, start = await self._anchors(template, roots[0], start, batch)
            candidates = _union(candidates, await self.walk(template, roots[0], anchors))
            fit = maximise(template, self.pool, candidates, self.world, max(start, 1) / limit)
            if start == limit or len(fit) >= wanted * 0.7 or self._spent(batch):
                break
            batch = int(batch * min(wanted / (len(fit) + 1), 6))
        if thorough and start == limit and len(fit) and len(roots) > 1:
            anchors, _ = await self._anchors(fit.template, roots[1], 0, 2 * batch)
            more = await self.walk(fit.template, roots[1], np.setdiff1d(anchors, fit.keys))
            fit = maximise(fit.template, self.pool, _union(candidates, more), self.world, 1.0)
        return fit

    def refit(self, template: Template, keys: Ints, share: float) -> Fit:
        """EM among these nodes, any of which may take any role that it suits."""
        keys = distinct(keys.ravel())
        codes, fields = self.pool.nodes[self.pool.find(keys)], self.world.nodes.fields
        candidates = [keys[fits(role, fields, codes, WIDE)] for role in template.roles]
        return maximise(template, self.pool, candidates, self.world, share)

    async def walk(self, template: Template, root: int, anchors: Ints) -> list[Ints]:
        """Each role's candidates: those reached from the anchors along edges that fit."""
        reached = [anchors if role == root else NOTHING for role in range(len(template.roles))]
        for step in template.route(root):
            link, near = template.links[step.link], reached[step.near]
            if not len(near):
                break
            sides = (step.side,) if link.directed else (0, 1)
            self.add([await self._source.edges_at(near, side, link.part, _FAN) for side in sides])
            if step.closes:
                continue
            owners, far, edges = link_edges(self.pool, link, step.side, self.pool.find(near))
            codes, fields = self.pool.edges[edges], self.world.edges.fields
            suited = fits(link.part, fields, codes, WIDE)
            owners, keys = owners[suited], self.pool.keys[far[suited]]
            costs = misfit(link.part, fields, codes[suited])
            await self.describe(keys)
            role, codes = template.roles[step.far], self.pool.nodes[self.pool.find(keys)]
            costs += misfit(role, self.world.nodes.fields, codes)
            kept = np.flatnonzero(costs <= WIDE + (len(role) + len(link.part)))
            kept = kept[leading(owners[kept], costs[kept], _RIVALS)]
            kept = kept[np.argsort(costs[kept], kind="stable")[: _RIVALS * len(anchors)]]
            reached[step.near] = near[distinct(owners[kept])]
            reached[step.far] = distinct(keys[kept])
        return reached

    async def open(self, keys: Ints, sides: Sequence[int]) -> None:
        """Fetch the neighbourhoods of these nodes."""
        fresh = {side: np.setdiff1d(keys, self._opened[side]) for side in sides}
        asked = (self._source.edges_at(fresh[s], s, (), _FAN) for s in sides if len(fresh[s]))
        pieces = await asyncio.gather(*asked)
        for side in sides:
            self._opened[side] = np.union1d(self._opened[side], keys)
        if pieces:
            self.add(pieces)
            await self.describe(np.concatenate([piece.keys for piece in pieces]))

    async def describe(self, keys: Ints) -> None:
        keys = distinct(keys)
        lacking = ~self.pool.nodes[self.pool.find(keys)].all(axis=1)
        keys = keys[lacking & (locate(self._described, keys) < 0)]
        if len(keys):
            self.add([await self._source.describe(keys)])
            self._described = distinct(np.append(self._described, keys))

    def add(self, pieces: Sequence[Piece]) -> None:
        self.pool = Piece.merge([self.pool, *pieces])

    def _spent(self, batch: int) -> bool:
        return batch > _MOST_ROOTS or self.pool.nbytes * 6 > self._room

    def _rarest(self, template: Template) -> list[int]:
        """The roles, beginning with the one that the fewest nodes suit."""
        nodes = self.world.nodes

        def rarity(role: int) -> tuple[int, int]:
            part = template.roles[role]
            return int(fits(part, nodes.fields, nodes.sample, NARROW).sum()), -len(part)

        return sorted(range(len(template.roles)), key=rarity)

    async def _anchors(
        self, template: Template, root: int, start: int, most: int
    ) -> tuple[Ints, int]:
        part = template.roles[root]
        piece, stop = await self._source.nodes_like(part, start, most)
        keys = piece.keys[piece.keys < stop]
        self.add([piece])
        await self.describe(keys)
        codes = self.pool.nodes[self.pool.find(keys)]
        return keys[fits(part, self.world.nodes.fields, codes, NARROW)], stop


def _union(one: Sequence[Ints], other: Sequence[Ints]) -> list[Ints]:
    return [distinct(np.append(*pair)) for pair in zip(one, other, strict=True)]
