"""What a graph holds: its labels, its attributes and their ranges. Summaries add up."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, distinct, spans
from p2pmatch.graph.cells import read_numbers, read_times, split_labels
from p2pmatch.graph.column import Column
from p2pmatch.graph.numbering import Numbering, steps
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import keys_of

MOST_LABELS = 1000
"""Some files give every node a label of its own; a summary keeps the commonest."""
_FORWARD, _BACKWARD, _LOOP = 0, 1, 2
_WAY = np.uint64(3)


@dataclass(frozen=True)
class Span:
    """The cells that can be read as numbers, or as times."""

    count: int
    low: float
    high: float

    @classmethod
    def of(cls, readings: Floats, counts: Ints) -> "Span | None":
        known = ~np.isnan(readings)
        if not known.any():
            return None
        return cls(int(counts[known].sum()), float(np.nanmin(readings)), float(np.nanmax(readings)))

    @classmethod
    def union(cls, parts: Iterable["Span | None"]) -> "Span | None":
        held = [part for part in parts if part]
        if not held:
            return None
        low, high = min(part.low for part in held), max(part.high for part in held)
        return cls(sum(part.count for part in held), low, high)


@dataclass(frozen=True)
class Attribute:
    count: int
    """Rows or edges that have a value."""
    distinct: int
    """Over several shards, the most that one of them holds."""
    numbers: Span | None
    times: Span | None

    @classmethod
    def of(cls, column: Column) -> "Attribute":
        counts = np.bincount(column.codes, minlength=len(column.values))
        numbers, times = np.full((2, len(counts)), np.nan)
        for step in steps(len(counts)):
            numbers[step] = read_numbers(column.values.take(step))
            others = step[np.isnan(numbers[step])]
            times[others] = read_times(column.values.take(others))
        filled = int(counts[1:].sum())
        return cls(filled, len(counts) - 1, Span.of(numbers, counts), Span.of(times, counts))

    @classmethod
    def union(cls, parts: list["Attribute"]) -> "Attribute":
        return cls(
            sum(part.count for part in parts),
            max(part.distinct for part in parts),
            Span.union(part.numbers for part in parts),
            Span.union(part.times for part in parts),
        )


@dataclass(frozen=True)
class TableSummary:
    """Of the nodes, or of the edges."""

    labels: dict[str, int]
    """The commonest first."""
    attributes: dict[str, Attribute]

    @classmethod
    def of(cls, columns: Mapping[str, Column], owners: Ints) -> "TableSummary":
        """`owners` tells apart the things that the rows describe."""
        labels = _count_labels(columns["label"], owners) if "label" in columns else {}
        return cls(labels, {name: Attribute.of(column) for name, column in columns.items()})

    @classmethod
    def union(cls, parts: list["TableSummary"]) -> "TableSummary":
        labels = sum((Counter(part.labels) for part in parts), Counter[str]())
        attributes = {
            name: Attribute.union([p.attributes[name] for p in parts if name in p.attributes])
            for name in sorted({name for part in parts for name in part.attributes})
        }
        commonest = sorted(labels.items(), key=lambda pair: (-pair[1], pair[0]))
        return cls(dict(commonest[:MOST_LABELS]), attributes)

    @classmethod
    def unpack(cls, packed: Any) -> "TableSummary":
        """The inverse of `dataclasses.astuple`."""
        labels, attributes = packed
        return cls(
            dict(labels),
            {
                name: Attribute(count, values, numbers and Span(*numbers), times and Span(*times))
                for name, (count, values, numbers, times) in attributes.items()
            },
        )


def _count_labels(column: Column, owners: Ints) -> dict[str, int]:
    labels = [list(map(str.strip, split_labels(cell))) for cell in column.values.tolist()]
    starts = np.cumsum([0, *map(len, labels)])
    kinds = Numbering()
    codes = kinds.encode([kind for cell in labels for kind in cell])
    rows, places = spans(starts[:-1][column.codes], starts[1:][column.codes])
    pairs = distinct(owners[rows].astype(np.int64) * len(kinds) + codes[places])
    counts = np.bincount(pairs % len(kinds), minlength=len(kinds))
    commonest = np.argsort(-counts, kind="stable")[: MOST_LABELS + 1]
    named = zip(kinds.held().take(commonest), counts[commonest].tolist(), strict=True)
    return {kind: count for kind, count in named if kind}


def edge_prints(segment: Segment) -> Keys:
    """Sorted hashes of the edges, equal on every peer. A reverse differs in the last bits only."""
    source, target = segment.keys[segment.source], segment.keys[segment.target]
    ways = np.full(len(source), _FORWARD, np.uint8)
    ways[source > target], ways[source == target] = _BACKWARD, _LOOP
    prints = _mix(np.minimum(source, target)) + np.maximum(source, target)
    for name, column in segment.edge_columns.items():
        hashes = np.concatenate([keys_of(column.values.take(s)) for s in steps(len(column.values))])
        hashes = _mix(hashes ^ keys_of([name]))
        hashes[0] = 0
        prints += hashes[column.codes]
    return np.sort(_mix(prints) & ~_WAY | ways)


def is_undirected(prints: Keys) -> bool:
    """Whether each of these distinct, sorted edges has its reverse, with the same attributes."""
    forward, backward = (prints[prints & _WAY == way] for way in (_FORWARD, _BACKWARD))
    return len(forward) > 0 and np.array_equal(forward | np.uint64(_BACKWARD), backward)


def _mix(values: Keys) -> Keys:
    mixed = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed ^ (mixed >> np.uint64(29))
