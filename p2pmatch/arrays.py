"""Array types, and the few grouping operations that every layer needs."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Keys: TypeAlias = NDArray[np.uint64]
Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]


def spans(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Every position in the ranges `starts[i]:stops[i]`, as (its i, the position)."""
    counts = stops - starts
    owners = np.arange(len(counts)).repeat(counts)
    return owners, np.arange(len(owners)) + (stops - counts.cumsum())[owners]


def blocks(sizes: Ints, most: int) -> Iterator[slice]:
    """Consecutive ranges of items whose sizes add up to `most` at most, or else of one item."""
    ends, start = sizes.cumsum(), 0
    if len(ends) and ends[-1] <= most:
        yield slice(0, start := len(ends))
    while start < len(ends):
        stop = int(ends.searchsorted(ends[start] - sizes[start] + most, "right"))
        yield slice(start, start := max(stop, start + 1))


def group_starts(groups: Ints, count: int) -> Ints:
    """Where each of `count` groups begins once `groups` is sorted, and where the last ends."""
    starts = np.zeros(count + 1, np.int64)
    np.bincount(groups, minlength=count).cumsum(out=starts[1:])
    return starts


def run_heads(*columns: NDArray[Any]) -> Bools:
    """Mark each position at which any column differs from the position before."""
    heads = np.ones(len(columns[0]), np.bool_)
    heads[1:] = columns[0][1:] != columns[0][:-1]
    for column in columns[1:]:
        heads[1:] |= column[1:] != column[:-1]
    return heads


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """The distinct values in order; several times quicker than `np.unique` on integers."""
    ordered = np.sort(values)
    return ordered[run_heads(ordered)]


def locate(ordered: NDArray[Any], wanted: NDArray[Any]) -> Ints:
    """The position of each wanted value in a sorted array, or -1."""
    if not len(ordered):
        return np.full(len(wanted), -1)
    found = np.minimum(ordered.searchsorted(wanted), len(ordered) - 1)
    return np.where(ordered[found] == wanted, found, -1)


def shortened(keys: Keys, bits: int) -> Keys:
    """Each key with all but its first `bits` bits cleared."""
    return keys >> np.uint64(64 - bits) << np.uint64(64 - bits)


def scramble(values: Ints, salt: int = 0) -> Keys:
    """A hash of each value. Sums of these name sets."""
    mixed: Keys = (values.astype(np.uint64) + np.uint64(salt << 40 | 1)) * np.uint64(
        0xBF58476D1CE4E5B9
    )
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(29)
    return mixed
