"""Neighbours go by their keys, so any split of the graph gives the same ones in the same order."""

from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.graph.segment import Segment

_SAMPLE = 1000
"""Neighbours weighed for each node: those with the lowest keys, so a hub sends 8 kB at most."""


def neighbour_keys(segment: Segment, node: int) -> Keys:
    outgoing = slice(*segment.out_starts[node : node + 2])
    incoming = segment.in_edges[slice(*segment.in_starts[node : node + 2])]
    return np.append(segment.keys[segment.target[outgoing]], segment.keys[segment.source[incoming]])


def lowest(parts: Sequence[Keys]) -> Keys:
    return distinct(np.concatenate(parts))[:_SAMPLE]


def rank(neighbours: Sequence[Keys], taken: Keys) -> Keys:
    """New nodes, best first: those that join several of the last hop's, then one each in turn."""
    fresh = [keys[~np.isin(keys, taken)] for keys in neighbours]
    keys, which, shared = np.unique(np.concatenate(fresh), return_inverse=True, return_counts=True)
    turn = np.full(len(keys), _SAMPLE)
    np.minimum.at(turn, which, np.concatenate([np.arange(len(own)) for own in fresh]))
    return keys[np.lexsort((keys, turn, -shared))]
