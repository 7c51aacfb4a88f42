"""Numbers data nodes in the order in which a search first hears of them."""

import numpy as np

from p2pmatch.arrays import Ints, Keys, locate, run_heads


class Numbering:
    def __init__(self) -> None:
        self.keys: Keys = np.empty(0, np.uint64)
        self._sorted: Keys = self.keys
        self._numbers: Ints = np.empty(0, np.intp)

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, keys: Keys) -> Ints:
        """Each key's number, or -1."""
        found = locate(self._sorted, keys)
        return np.where(found >= 0, self._numbers[found], -1) if len(self.keys) else found

    def add(self, keys: Keys) -> tuple[Ints, Ints]:
        """Each key's number, and for each new number the position of a key that has it."""
        order = keys.argsort()
        ordered = keys[order]
        heads = run_heads(ordered)
        unique = ordered[heads]
        numbers = self.find(unique)
        fresh = np.flatnonzero(numbers < 0)
        if len(fresh):
            numbers[fresh] = np.arange(len(self.keys), len(self.keys) + len(fresh))
            self.keys = np.concatenate([self.keys, unique[fresh]])
            both = np.concatenate([self._sorted, unique[fresh]])
            merge = both.argsort(kind="stable")
            self._sorted = both[merge]
            self._numbers = np.concatenate([self._numbers, numbers[fresh]])[merge]
        result = np.empty(len(keys), np.intp)
        result[order] = numbers[heads.cumsum() - 1]
        return result, order[heads][fresh]
