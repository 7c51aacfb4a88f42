"""Counts the distinct sets of nodes among a stream of matches, in bounded memory.

A set is known by two sums of its nodes' keys, which are hashes: 128 bits in all. Where all the
matches of a set have one root, they are forgotten as soon as the join leaves that root. Whenever
too many must be held, the join keeps to a part of the range of sums, and is run again for the rest.
"""

from collections.abc import Callable, Generator, Iterator

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, distinct, run_heads
from p2pmatch.jobs.match.algorithm.join.partials import Partial

_RANGE_BITS = 16
_FEWEST_SORTED = 1 << 16
_MOST_HELD = 1 << 23


class SetCounter:
    def __init__(self, memory: int, contested: Callable[[Keys], Bools] | None) -> None:
        """A set with a node that is `contested` is not counted, but has its hash listed."""
        self._room, self.contested = max(min(memory // 128, _MOST_HELD), 1), contested
        self._hashes: list[Keys] = [np.empty(0, np.uint64)]
        self._held: list[Keys] = []
        self._range = range(1 << _RANGE_BITS)
        self._done = np.zeros(1 << _RANGE_BITS, np.int64)
        """For each value of the sums' first bits, the sets that were counted and forgotten."""
        self._settled = self._sure = 0

    @property
    def nbytes(self) -> int:
        """With the copies that sorting takes."""
        return 4 * sum(each.nbytes for each in (*self._hashes, *self._held))

    def hashes(self) -> Keys:
        """Those of the contested sets, in order."""
        self._hashes = [distinct(np.concatenate(self._hashes))]
        return self._hashes[0]

    def count(
        self, join: Callable[[], Iterator[tuple[int, Partial | None]]], keys: Keys, by_root: bool
    ) -> Generator[tuple[int, int], None, None]:
        """The join's keys are positions in `keys`. Yields its work, and the count so far."""
        second = (keys ^ keys >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
        second ^= second >> np.uint64(32)
        contested = self.contested(keys) if self.contested else None
        while self._range:
            for work, partial in join():
                if partial:
                    nodes = partial.keys.view(np.int64)
                    sums = np.stack([keys[nodes].sum(axis=0), second[nodes].sum(axis=0)])
                    own: Bools = np.ones(len(partial), np.bool_)
                    if contested is not None:
                        own &= ~contested[nodes].any(axis=0)
                        if not self._range.start:
                            self._list(sums[0, ~own])
                    # The sets before the block's last root are complete.
                    last = int((nodes[0] == nodes[0, -1]).argmax()) if by_root else 0
                    self._hold(sums[:, :last], own[:last])
                    if last and self._holding >= min(_FEWEST_SORTED, self._room):
                        self._forget()
                    self._hold(sums[:, last:], own[last:])
                    if self._holding > min(max(2 * self._settled, _FEWEST_SORTED), self._room):
                        self._settle()
                yield work, self._sure
            self._forget()
            self._range = range(self._range.stop, 1 << _RANGE_BITS)
        yield 0, self._sure

    @property
    def _holding(self) -> int:
        return sum(each.shape[1] for each in self._held)

    def _list(self, hashes: Keys) -> None:
        self._hashes.append(hashes)
        if sum(map(len, self._hashes)) > 2 * len(self._hashes[0]) + _FEWEST_SORTED:
            self.hashes()

    def _hold(self, sums: Keys, own: Bools) -> None:
        parts = _parts(sums)
        kept = own & (parts >= self._range.start) & (parts < self._range.stop)
        if kept.any():
            self._held.append(sums if kept.all() else sums[:, kept])

    def _distinct(self) -> Keys:
        sums: Keys = np.concatenate([np.empty((2, 0), np.uint64), *self._held], axis=1)
        self._held = []
        sums = sums.take(sums[0].argsort(), axis=1)
        if (run_heads(*sums) != run_heads(sums[0])).any():
            sums = sums[:, np.lexsort(sums[::-1])]
        unique: Keys = sums.compress(run_heads(*sums), axis=1)
        return unique

    def _forget(self) -> None:
        self._done += np.bincount(_parts(self._distinct()), minlength=len(self._done))
        self._settled, self._sure = 0, int(self._done.sum())

    def _settle(self) -> None:
        """Drop the repeated sets, and halve the range if the rest take too much room."""
        sums = self._distinct()
        while 4 * sums.shape[1] > 3 * self._room and len(self._range) > 1:
            self._range = self._range[: len(self._range) // 2]
            self._done[self._range.stop :] = 0
            sums = sums[:, _parts(sums) < self._range.stop]
        self._held, self._settled = [sums], sums.shape[1]
        self._sure = int(self._done.sum()) + self._settled


def _parts(sums: Keys) -> Ints:
    parts: Ints = (sums[0] >> np.uint64(64 - _RANGE_BITS)).view(np.int64)
    return parts
