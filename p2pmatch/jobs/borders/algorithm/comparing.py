"""Finding the nodes that several shards mention, from short hashes of their keys."""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Keys, run_heads
from p2pmatch.jobs.borders.algorithm.mentions import ANY_ROLE, EVERYONE, Mentions, Sharers

SAMPLED_KEYS = 48
SAMPLE_BITS = 32
_SPARE_BITS = 9
"""One node in 2**9 is taken for shared by chance. Each bit costs an eighth of a byte a node."""
_MOST_SHARERS = 64
"""A hub that more shards mention counts as everyone's, or its entries would grow as a square."""


def hash_bits(mentions: int) -> int:
    return min(mentions.bit_length() + _SPARE_BITS, 60)


def slice_of(mentions: Mentions, number: int, of: int) -> Mentions:
    """One of several equal ranges of keys. The limits have 16 bits, so no hash straddles one."""
    limits = [(n << 16) // of for n in (number, number + 1)]
    start, stop = (mentions.keys >> np.uint64(48)).searchsorted(np.array(limits, np.uint64))
    return mentions.where(slice(start, stop))


def compare(hashes: Sequence[Mentions]) -> list[Sharers]:
    """For each shard, the other shards' entries for the hashes that it has."""
    table = Sharers.union([Sharers.of(shard, each) for shard, each in enumerate(hashes)])
    runs = run_heads(table.keys).cumsum() - 1
    counts = np.bincount(runs)[runs]
    hubs = table.keys[(counts > _MOST_SHARERS) & run_heads(table.keys)]
    everyone = Sharers.of(EVERYONE, Mentions(hubs, np.full(len(hubs), ANY_ROLE, np.uint8)))
    table = Sharers.union([table.where((counts > 1) & (counts <= _MOST_SHARERS)), everyone])
    found = (table.about(each.keys) for each in hashes)
    return [each.where(each.shards != shard) for shard, each in enumerate(found)]


def shared_fraction(samples: Sequence[Keys]) -> float:
    """Of the nodes that a shard mentions, the share that another does too.

    Each sample is a shard's lowest keys, so below the lowest of their ends all are complete.
    """
    ends = [sample[-1] for sample in samples if len(sample) >= SAMPLED_KEYS]
    keys = np.concatenate(samples)
    counts = np.unique(keys[keys <= min(ends)] if ends else keys, return_counts=True)[1]
    return float(counts[counts > 1].sum() / max(counts.sum(), 1))
