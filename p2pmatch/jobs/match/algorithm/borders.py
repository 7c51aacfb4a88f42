"""Which shards mention any of the same nodes, from short hashes of their keys.

Two hashes that agree by chance add a border that is not there. A real one is never missed.
"""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.graph.shard import Shard

_INWARD_SHARE = 0.7


def is_inward(shard: Shard) -> bool:
    """Whether most nodes that a shard mentions are its own, as in a geographic split."""
    own = sum(
        np.count_nonzero(np.diff(segment.row_starts) | np.diff(segment.out_starts))
        for segment in shard.segments
    )
    return bool(own >= _INWARD_SHARE * sum(segment.node_count for segment in shard.segments))


def hash_bits(sizes: Sequence[int]) -> int:
    """Enough for about one false border in every four shards."""
    return min(max((2 * sum(sizes) ** 2 // len(sizes)).bit_length(), 8), 56)


def short_hashes(shard: Shard, bits: int, piece: int, pieces: int) -> Keys:
    """The sorted hashes of the shard's nodes that fall in one of several equal pieces."""
    keys = np.concatenate([np.empty(0, np.uint64), *(segment.keys for segment in shard.segments)])
    hashes = keys >> np.uint64(64 - bits)
    mine: Keys = distinct(hashes[hashes % np.uint64(pieces) == piece] // np.uint64(pieces))
    return mine


def bordering_pairs(hashes: Sequence[Keys]) -> list[list[int]]:
    """The pairs of positions whose arrays share a hash."""
    joined = np.concatenate(hashes)
    order = joined.argsort(kind="stable")
    joined, shards = joined[order], np.arange(len(hashes)).repeat(list(map(len, hashes)))[order]
    borders = np.zeros((len(hashes), len(hashes)), np.bool_)
    for gap in range(1, len(hashes)):
        same = np.flatnonzero(joined[gap:] == joined[:-gap])
        if not len(same):
            break
        borders[shards[same], shards[same + gap]] = True
    pairs: list[list[int]] = np.argwhere(borders).tolist()
    return pairs
