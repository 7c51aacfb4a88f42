"""Subdue's beam search: keep the few best motifs of each size, and extend each by one link.

Common edges fill that beam, and hide a motif that is rarer but no accident. So *dives* follow: very
narrow searches from the edges that depart most from chance, which go where the excess is.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pmatch.arrays import Ints, scramble
from p2pmatch.jobs.discover.algorithm import chance
from p2pmatch.jobs.discover.algorithm.hierarchy import with_block
from p2pmatch.jobs.discover.algorithm.instances import Instances
from p2pmatch.jobs.discover.algorithm.join import Effort, Joiner
from p2pmatch.jobs.discover.algorithm.length import Measure, motif_length, saving
from p2pmatch.jobs.discover.algorithm.motif import Motif, MotifLink
from p2pmatch.jobs.discover.algorithm.moves import Move, best_moves, first_kinds
from p2pmatch.jobs.discover.algorithm.subgraph import Subgraph
from p2pmatch.query.limits import MAX_LINKS, MAX_NODES

_TRIES = 3
"""Moves tried for each place in the beam."""
_FIRST_BEAM = 3
"""The first beam is this many times wider: one link says little of what it can grow into."""
_PATIENCE = 4
"""The search ends after this many sizes that bring nothing better."""
_CELLS_PER_PLACE = 12_000_000
"""The work that each place in the beam buys, a second or two."""
_DIVES, _DIVE_WIDTH, _DIVE_TRIES, _DIVE_PATIENCE = 10, 2, 4, 3
_SURPRISES = 48
"""Of each sort. Most are skipped, as parts of what an earlier dive found."""
_DIVES_SHARE = 0.5
"""The work allowed to the dives, beside the beam's."""


@dataclass(frozen=True)
class BeamRules:
    measure: Measure = "size"
    beam: int = 8
    max_links: int = 20
    max_cost: int = 0
    layers: Sequence[Motif] = ()
    """The winners of earlier rounds, whose instances are blocks now."""

    def allowance(self, motif: Motif) -> int:
        """What an instance may cost. With a large share of it wrong, anything would be one."""
        return min(self.max_cost, motif.size // 4)


@dataclass(frozen=True, eq=False)
class ScoredMotif:
    motif: Motif
    chosen: Instances
    saving: float
    gain: float
    """The saving less the motif's own length. Eq. 1 falls as this rises."""
    excess: float = 0.0
    """In a dive: about the share of its instances that chance would not give."""

    @property
    def interest(self) -> float:
        return chance.interest(_size_gain(self), self.excess)


@dataclass(frozen=True, eq=False)
class _Parent:
    find: ScoredMotif
    table: Instances


class BeamSearch:
    """Between steps, `best` holds the best motifs so far, each with real, disjoint instances."""

    def __init__(self, graph: Subgraph, rules: BeamRules, effort: Effort, keep: int) -> None:
        self._graph, self._rules, self._effort, self._keep = graph, rules, effort, keep
        self._joiner = Joiner(graph, effort, rules.max_cost)
        self._seen: set[Motif] = set()
        self._cells = _CELLS_PER_PLACE * max(rules.beam, BeamRules.beam)
        self._last_cell = effort.cells + self._cells
        self.best: list[ScoredMotif] = []
        self.dived: list[ScoredMotif] = []
        """The best of each dive, the most interesting first."""
        self.links = 0
        self.exhausted = False
        """Whether the search ran out of work allowed."""

    def steps(self) -> Iterator[None]:
        """Search, pausing after each motif."""
        yield from self._beam()
        yield from self._dives()

    def _dives(self) -> Iterator[None]:
        graph, effort = self._graph, self._effort
        if not len(graph.source):
            return
        self._last_cell = effort.cells + int(_DIVES_SHARE * self._cells)
        by_chance = chance.stand_ins(graph, effort.random)
        yield
        starts = chance.surprises(graph, by_chance, _SURPRISES)
        # Where labels say nothing, only cycles can surprise, and any common edge leads to them.
        plain = [_first_arc(find.motif) for find in self.best[:1]]
        begun: set[chance.ArcType] = set()
        for arcs in [*starts, *((arc,) for arc in plain)]:
            known = any(_has_all(find.motif, arcs) for find in self.dived)
            full = len(begun) >= _DIVES and arcs[0] not in plain
            if not (known or full or arcs[0] in begun or effort.cells > self._last_cell):
                begun.add(arcs[0])
                yield from self._dive(arcs[0], by_chance)

    def _dive(self, arc: chance.ArcType, by_chance: Ints) -> Iterator[None]:
        self._seen, root = set(), self._single(arc.near)
        first = Move(root.find.motif.orbits[0], arc.inward, arc.kind, arc.far, 0)
        best, stale, moves = root.find, 0, [(root, first)]
        for _ in range(self._rules.max_links):
            children = []
            for parent, move in moves:
                for child in self._children(parent, move):
                    found = replace(child.find, excess=_excess_after(parent.find, move))
                    children += [_Parent(found, child.table)] * (len(found.chosen) > 1)
                    yield
            children = sorted(children, key=lambda each: -each.find.interest)[:_DIVE_WIDTH]
            stale += 1
            if children and (best is root.find or children[0].find.interest > best.interest):
                best, stale = children[0].find, 0
            if stale >= _DIVE_PATIENCE or self._effort.cells > self._last_cell:
                break
            hopes = [
                (chance.interest(hope, _excess_after(parent.find, move)), parent, move)
                for child in children
                for hope, parent, move in self._moves(child, _DIVE_TRIES, by_chance)
            ]
            hopes.sort(key=lambda entry: -entry[0])
            moves = [(parent, move) for _, parent, move in hopes[:_DIVE_TRIES]]
        if best is not root.find and self._is_worth_counting(best):
            self.dived = sorted([*self.dived, best], key=lambda find: -find.interest)

    def _is_worth_counting(self, find: ScoredMotif) -> bool:
        """Any dive ends somewhere, and a long motif makes every partition pull a wide border."""
        count, links = len(find.chosen), len(find.motif.outer_links)
        surprising = chance.excess(count, count * (1 - find.excess), links) > 0
        rivals_best = all(2 * find.gain >= best.gain for best in self.best[-1:])
        return (surprising or rivals_best) and all(find.motif != f.motif for f in self.dived)

    def _beam(self) -> Iterator[None]:
        width, stale = self._rules.beam * _FIRST_BEAM, 0
        parents = [self._single(kind) for kind in first_kinds(self._graph, width)]
        while parents and self.links < self._rules.max_links and stale < _PATIENCE:
            self.links += 1
            leader, moves = self.best[:1], []
            for parent in parents:
                moves += self._moves(parent, width * _TRIES)
                yield
            moves.sort(key=lambda entry: -entry[0])
            parents = []
            yield from self._fill(parents, moves, width)
            stale = stale + 1 if self.best[:1] == leader else 0
            width = self._rules.beam

    def _fill(
        self, beam: list[_Parent], moves: list[tuple[float, _Parent, Move]], width: int
    ) -> Iterator[None]:
        tried = 0
        for hope, parent, move in moves:
            self.exhausted = self._effort.cells > self._last_cell
            if self.exhausted:
                beam.clear()
            full = len(beam) == width and hope < _size_gain(beam[-1].find)
            if self.exhausted or full or tried >= width * _TRIES:
                return
            for child in self._children(parent, move):
                tried += 1
                if len(child.find.chosen) > 1:
                    beam[:] = sorted([*beam, child], key=lambda p: -p.find.gain)[:width]
                    self.best = sorted([*self.best, child.find], key=lambda f: -f.gain)
                    del self.best[self._keep :]
                yield

    def _moves(
        self, parent: _Parent, most: int, by_chance: Ints | None = None
    ) -> list[tuple[float, _Parent, Move]]:
        """Each with the gain in size that it hopes for."""
        motif, chosen = parent.find.motif, parent.find.chosen
        if not len(chosen):
            return []
        moves = best_moves(
            self._graph, motif, (parent.table, chosen), self._effort, most, by_chance
        )
        return [
            ((move.promise - 1) * (motif.size + isinstance(move.to, str)), parent, move)
            for move in moves
        ]

    def _single(self, kind: str) -> _Parent:
        motif = with_block(Motif((kind,), (), self._graph.directed), self._rules.layers)
        table = self._joiner.start(self._graph.having(kind))
        return self._judge(motif, self._complete(table, motif, 0))

    def _children(self, parent: _Parent, move: Move) -> Iterator[_Parent]:
        motif = parent.find.motif
        ways: defaultdict[Motif, list[tuple[Motif, MotifLink, list[int]]]] = defaultdict(list)
        linked = {link[:2] for link in motif.links}
        for link in move.links(motif):
            if self._rules.max_cost and link[:2] in linked:
                continue  # One edge could serve both links, and would be saved twice.
            if isinstance(move.to, str):
                grown = with_block(motif.plus([move.to], [link]), self._rules.layers)
            else:
                grown = motif.plus([], [link])
            if len(grown.kinds) <= MAX_NODES and len(grown.links) <= MAX_LINKS:
                child, order = grown.canonical()
                ways[child].append((grown, link, order))
        for child in [child for child in ways if child not in self._seen]:
            self._seen.add(child)
            # Instances are kept once each, so every symmetric place to extend them is tried.
            share = parent.table.least_crowded(
                2 * self._effort.most // len(ways[child]) + 1, self._effort.random
            )
            self._effort.sampled |= share is not parent.table
            table = Instances.none(len(child.kinds))
            for grown, link, order in ways[child]:
                part = self._extend(share, motif, grown, link).arranged(order)
                table = Instances.joined([table, part])
                if len(table) > 3 * self._effort.most:
                    table = self._joiner.bounded(table)
            yield self._judge(child, table)

    def _extend(self, table: Instances, motif: Motif, grown: Motif, link: MotifLink) -> Instances:
        source, target, kind = link
        new = len(motif.kinds)
        if new not in (source, target):
            return self._joiner.close(table, link, optional=True)
        fits = self._graph.having(grown.kinds[new])
        table = self._joiner.grow(table, min(source, target), source == new, kind, fits)
        return self._complete(table, grown, len(motif.links) + 1)

    def _complete(self, table: Instances, motif: Motif, links_done: int) -> Instances:
        """Add the rest of the block that the table's last node lies in, if any."""
        if links_done == len(motif.links):
            return table
        fits = [self._graph.having(kind) for kind in motif.kinds]
        placed = range(len(table.nodes))
        return self._joiner.finish(table, motif, placed, motif.links[links_done:], fits)

    def _judge(self, motif: Motif, table: Instances) -> _Parent:
        graph, rules, effort = self._graph, self._rules, self._effort
        table = self._joiner.bounded(_one_per_subgraph(motif, table))
        chosen = table.where(table.costs <= rules.allowance(motif)).disjoint(effort.random)
        effort.cells += 2 * table.nodes.size + (rules.measure == "bits") * len(graph.source)
        saved = saving(rules.measure, graph, motif, chosen)
        gain = saved - motif_length(rules.measure, motif, graph.labels)
        return _Parent(ScoredMotif(motif, chosen, saved, gain), table)


def _excess_after(find: ScoredMotif, move: Move) -> float:
    """An instance is there by chance only if the motif and the new link both are."""
    return 1 - (1 - find.excess) * (1 - move.excess)


def _first_arc(motif: Motif) -> chance.ArcType:
    source, target, kind = motif.outer_links[0]
    return chance.ArcType(motif.kinds[source], False, kind, motif.kinds[target])


def _has_all(motif: Motif, arcs: Sequence[chance.ArcType]) -> bool:
    """Whether one of its nodes has these arcs."""
    for near, around in zip(motif.kinds, motif.around, strict=True):
        own = (chance.ArcType(near, way, kind, motif.kinds[far]) for far, way, kind in around)
        if Counter(arcs) <= Counter(own):
            return True
    return False


def _size_gain(find: ScoredMotif) -> float:
    return (len(find.chosen) - 1) * (find.motif.size - 1) - 2 * int(find.chosen.costs.sum())


def _one_per_subgraph(motif: Motif, table: Instances) -> Instances:
    salts = motif.all_kinds
    ends = [
        scramble(row, salts.index(kind)) for row, kind in zip(table.nodes, motif.kinds, strict=True)
    ]
    names = ends[0] * np.uint64(not motif.links)
    for source, target, kind in motif.links:
        pair = ends[source] * np.uint64(1 + 2 * motif.directed) + ends[target]
        names += scramble(pair, salts.index(kind))
    return table.one_each(names)
