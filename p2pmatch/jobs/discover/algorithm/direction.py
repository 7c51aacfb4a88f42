"""Tells from a little of each partition whether the direction of edges means anything."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.summary import edge_prints, is_undirected

_SKETCHED = 256
_ORDER_CHECKED = 512


def sketch(segment: Segment, attribute: str) -> Keys:
    """The smallest hashes of its edges. An edge and its reverse hash alike, on any peer."""
    columns = {name: column for name, column in segment.edge_columns.items() if name == attribute}
    return merged([edge_prints(replace(segment, edge_columns=columns))])


def merged(sketches: Iterable[Keys]) -> Keys:
    return distinct(np.concatenate([np.empty(0, np.uint64), *sketches]))[:_SKETCHED].copy()


def stored_both_ways(prints: Keys) -> bool:
    """Whether every edge of a sketch has its reverse."""
    if len(prints) == _SKETCHED:
        prints = prints[prints >> np.uint64(2) < prints[-1] >> np.uint64(2)]
    return is_undirected(prints)


def follows_ids(segment: Segment) -> bool:
    """Whether edges run from the lower id to the higher, as undirected ones often do.

    Edges with times are events, whose ids grow because they came one after another.
    """
    if any("time" in name or "date" in name for name in segment.edge_columns):
        return False
    edges = np.arange(0, segment.edge_count, segment.edge_count // _ORDER_CHECKED + 1)
    sources, targets = (segment.ids.take(end[edges]) for end in (segment.source, segment.target))
    return all((len(a), a) <= (len(b), b) for a, b in zip(sources, targets, strict=True))
