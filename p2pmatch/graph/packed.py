"""A batch of cells as one run of bytes, so that a large file never becomes Python strings."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from p2pmatch.arrays import Bytes, Ints
from p2pmatch.graph.strings import Strings

LINE_END = ord("\n")


class Packed(Sequence[str]):
    """Cell i is `utf8[offsets[i] : offsets[i + 1]]`, less the line end that closes it."""

    def __init__(self, utf8: Bytes, offsets: Ints) -> None:
        self.utf8, self.offsets = utf8, offsets

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Packed":
        if isinstance(cells, Packed):
            return cells
        utf8 = np.frombuffer("\n".join([*cells, ""]).encode(), np.uint8)
        stops = np.flatnonzero(utf8 == LINE_END) + 1
        if len(stops) != len(cells):
            stops = np.cumsum([len(cell.encode()) + 1 for cell in cells])
        return cls(utf8, np.concatenate([[0], stops]))

    @classmethod
    def cut(cls, utf8: Bytes, starts: Ints, stops: Ints) -> "Packed":
        """The cells at these ranges. The last byte of each range is taken for its end."""
        offsets = np.zeros(len(starts) + 1, np.int64)
        lengths = stops - starts
        lengths.cumsum(out=offsets[1:])
        positions = (starts - offsets[:-1]).repeat(lengths)
        positions += np.arange(len(positions))
        cells = utf8.take(positions)
        cells[offsets[1:] - 1] = LINE_END
        return cls(cells, offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, position: Any) -> Any:
        return self._cells[position]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def take(self, positions: Ints) -> "Packed":
        return Packed.cut(self.utf8, self.offsets[positions], self.offsets[positions + 1])

    def strings(self) -> Strings:
        content = np.ones(len(self.utf8), np.bool_)
        content[self.offsets[1:] - 1] = False
        return Strings(self.utf8[content], self.offsets - np.arange(len(self.offsets)))

    @cached_property
    def text(self) -> str:
        return self.utf8.tobytes().decode()

    @cached_property
    def _cells(self) -> list[str]:
        cells = self.text.split("\n")[:-1]
        return cells if len(cells) == len(self) else self.strings().tolist()
