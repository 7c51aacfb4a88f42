"""What tells edges and values apart: the cells that conditions compare, and hashes of the others.

A cell's *mark* is a hash of its attribute and text, and marks add up. So a holder sends only the
sum for the cells that do not travel, which is often the same for every edge. An edge's *identity*
is a hash of its ends and of that sum with the rest added, and is the same on every peer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Ints, Keys, scramble, spans
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.query.values import Values


@dataclass(frozen=True)
class Details:
    """Of some edges, or of some values of nodes."""

    cells: tuple[Values, ...]
    """For each attribute that is compared."""
    marks: Keys
    """The sum for the other cells, where every edge must be told from every other; else 0."""
    backward: Bools
    """Whether the edge is stored from the far end to the near one."""

    @classmethod
    def of_values(cls, rows: int, *cells: Values) -> "Details":
        return cls(cells, np.zeros(rows, np.uint64), np.zeros(rows, np.bool_))

    @classmethod
    def concatenate(cls, parts: Sequence["Details"]) -> "Details":
        return cls(
            tuple(map(Values.concatenate, zip(*(part.cells for part in parts), strict=True))),
            np.concatenate([part.marks for part in parts]),
            np.concatenate([part.backward for part in parts]),
        )

    def __getitem__(self, rows: Ints | Bools | slice) -> "Details":
        cells = tuple(values[rows] for values in self.cells)
        return Details(cells, self.marks[rows], self.backward[rows])

    def identities(self, pattern: Pattern, link: int, near: Keys, far: Keys) -> Keys:
        total, whole = self.marks, np.zeros(len(near), np.uint64)
        for attribute, values in zip(pattern.compared[link], self.cells, strict=True):
            total = total + (marks := marks_of(attribute, values))
            if attribute in pattern.telling or link not in pattern.told_apart:
                whole += marks
        source, target = np.where(self.backward, far, near), np.where(self.backward, near, far)
        mixed = scramble(scramble(shortened(pattern, total)) + whole)
        return scramble(scramble(mixed + source) + target) | np.uint64(1)


def shortened(pattern: Pattern, marks: Keys) -> Keys:
    """As sums of marks travel. They still add up."""
    return marks & np.uint64((1 << pattern.mark_bits) - 1)


def add_marks(marks: Keys, cells: Iterable[tuple[str, Values]]) -> Keys:
    for attribute, values in cells:
        marks = marks + marks_of(attribute, values)
    return marks


def marks_of(attribute: str, values: Values) -> Keys:
    """0 for no value."""
    values = values.compact()
    offsets = values.cells.offsets
    cells, positions = spans(offsets[:-1], offsets[1:])
    letters = ((positions - offsets[cells]) << 8 | values.cells.utf8).astype(np.uint64)
    sums = np.append(np.uint64(0), scramble(letters + keys_of([attribute])).cumsum())
    marks: Keys = np.where(np.diff(offsets) > 0, scramble(np.diff(sums[offsets])), 0)
    return marks[values.codes]
