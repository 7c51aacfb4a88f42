"""A link's arcs, as a join reads them: listed for some candidates, or looked up by both ends."""

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, blocks, distinct, group_starts, locate, spans
from p2pmatch.jobs.match.algorithm.minplus import Arcs, cheapest_of_each, pair_codes
from p2pmatch.jobs.match.algorithm.paths import Paths

_FILTER_FROM = 2048
"""Look-ups at once from which a filter repays its making."""
_SPREAD_AT_ONCE = 1 << 16
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Table(Protocol):
    """Each pair of candidates appears once, at its cheapest."""

    def sizes(self, near: Ints) -> Ints:
        """For each of some candidates, at least as many arcs as it has."""

    def expand(self, near: Ints) -> tuple[Ints, Ints, Floats]:
        """All their arcs, in order of position in `near`: that position, far end and cost."""

    def find(self, near: Ints, far: Ints) -> tuple[Ints, Floats]:
        """The positions of the pairs that have an arc, and its cost."""


class ArcTable:
    def __init__(
        self,
        arcs: Arcs,
        side: int,
        count: int,
        at_near: Floats | None,
        at_far: Floats | None,
        bound: float,
    ) -> None:
        near, far, costs = arcs.ends[side], arcs.ends[1 - side], arcs.costs
        if at_far is not None:
            costs = costs + at_far[far]
        if not (within := costs < bound).all():
            kept = np.flatnonzero(within)
            near, far, costs = near[kept], far[kept], costs[kept]
        if at_near is not None:
            costs = costs - at_near[near]
        self._pairs, self._costs = cheapest_of_each(pair_codes(near, far), costs)
        self._count = count
        self._shift = np.uint64(max(61 - len(self._pairs).bit_length(), 40))

    def sizes(self, near: Ints) -> Ints:
        return self._starts[near + 1] - self._starts[near]

    def expand(self, near: Ints) -> tuple[Ints, Ints, Floats]:
        rows, arcs = spans(self._starts[near], self._starts[near + 1])
        return rows, self._pairs[arcs] & 0xFFFFFFFF, self._costs[arcs]

    def find(self, near: Ints, far: Ints) -> tuple[Ints, Floats]:
        pairs, likely = pair_codes(near, far), None
        if len(pairs) >= _FILTER_FROM:
            # Most pairs have no arc, and a hash says so far sooner than a binary search.
            likely = np.flatnonzero(self._filter.take(self._hashes(pairs)))
            pairs = pairs[likely]
        places = locate(self._pairs, pairs)
        found = np.flatnonzero(places >= 0)
        return found if likely is None else likely[found], self._costs[places[found]]

    @cached_property
    def _starts(self) -> Ints:
        return group_starts(self._pairs >> 32, self._count)

    @cached_property
    def _filter(self) -> Bools:
        taken = np.zeros(1 << (64 - int(self._shift)), np.bool_)
        taken[self._hashes(self._pairs)] = True
        return taken

    def _hashes(self, pairs: Ints) -> Ints:
        mixed = pairs.view(np.uint64) * _MIXER
        mixed >>= self._shift
        return mixed.view(np.int64)


class PathTable:
    """Works out a candidate's paths when they are wanted, and keeps about `room` of them."""

    def __init__(
        self,
        paths: Paths,
        side: int,
        at_near: Floats | None,
        at_far: Floats | None,
        bound: float,
        unlisted: tuple[Floats, Floats] | None,
        room: int,
    ) -> None:
        """With `unlisted`, only the paths that no edge yet to be heard can undercut."""
        self._edges, self._side, self._places = paths.edges, side, paths.places[side]
        self._at_near, self._at_far, self._bound = at_near, at_far, bound
        self._unlisted, self._room = unlisted, room
        self._far = np.full(paths.edges.size, -1)
        self._far[paths.places[1 - side]] = np.arange(len(paths.places[1 - side]))
        self._effort = paths.edges.effort(side)[self._places]
        self._forget()

    def sizes(self, near: Ints) -> Ints:
        kept = self._stops[near] - self._starts[near]
        return np.where(self._slots[near] < 0, self._effort[near], kept)

    def expand(self, near: Ints) -> tuple[Ints, Ints, Floats]:
        self._load(distinct(near))
        rows, arcs = spans(self._starts[near], self._stops[near])
        return rows, self._pairs[arcs] & 0xFFFFFFFF, self._costs[arcs]

    def find(self, near: Ints, far: Ints) -> tuple[Ints, Floats]:
        costs = np.full(len(near), np.nan)
        for rows in self._loaded(near):
            wanted = pair_codes(self._slots[near[rows]], far[rows])
            places = locate(self._pairs[: self._used], wanted)
            costs[rows[places >= 0]] = self._costs[places[places >= 0]]
        found = np.flatnonzero(~np.isnan(costs))
        return found, costs[found]

    def _loaded(self, near: Ints) -> Iterator[Ints]:
        """Positions in `near`, a group at a time, while their paths are kept."""
        missing = self._slots[near] < 0
        yield np.flatnonzero(~missing)
        rows = np.flatnonzero(missing)
        rows = rows[near[rows].argsort()]
        ordered = near[rows]
        starts = distinct(ordered)
        firsts = np.append(ordered.searchsorted(starts), len(rows))
        for block in blocks(self._effort[starts], _SPREAD_AT_ONCE):
            self._load(starts[block])
            yield rows[firsts[block.start] : firsts[block.stop]]

    def _forget(self) -> None:
        self._slots = np.full(len(self._places), -1)
        self._starts, self._stops = np.zeros_like(self._slots), np.zeros_like(self._slots)
        self._pairs, self._costs = np.empty(0, np.int64), np.empty(0)
        self._used = self._slots_used = 0

    def _load(self, near: Ints) -> None:
        if (self._slots[near] >= 0).all():
            return
        if self._used > self._room:
            self._forget()
        near = near[self._slots[near] < 0]
        for block in blocks(self._effort[near], _SPREAD_AT_ONCE):
            self._keep(near[block])

    def _keep(self, near: Ints) -> None:
        rows, far, costs = self._paths(near)
        pairs, costs = cheapest_of_each(pair_codes(rows + self._slots_used, far), costs)
        starts = self._used + group_starts(rows, len(near))
        self._slots[near] = self._slots_used + np.arange(len(near))
        self._starts[near], self._stops[near] = starts[:-1], starts[1:]
        new = slice(self._used, int(starts[-1]))
        if new.stop > len(self._pairs):
            self._pairs = np.append(self._pairs[: new.start], np.empty(new.stop, np.int64))
            self._costs = np.append(self._costs[: new.start], np.empty(new.stop))
        self._pairs[new], self._costs[new] = pairs, costs
        self._used, self._slots_used = new.stop, self._slots_used + len(near)

    def _paths(self, near: Ints) -> tuple[Ints, Ints, Floats]:
        rows, nodes, costs = self._edges.spread(self._side, self._places[near], self._bound)
        kept = np.flatnonzero(self._far[nodes] >= 0)
        rows, far, costs = rows[kept], self._far[nodes[kept]], costs[kept]
        if self._unlisted:
            floors = self._unlisted[self._side][near][rows], self._unlisted[1 - self._side][far]
            costs[costs > np.maximum(*floors)] = np.inf
        if self._at_far is not None:
            costs += self._at_far[far]
        kept = np.flatnonzero(costs < self._bound)
        rows, far, costs = rows[kept], far[kept], costs[kept]
        return rows, far, costs if self._at_near is None else costs - self._at_near[near][rows]
