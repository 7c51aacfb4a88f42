"""Where to search from, after a shard has changed.

A match that more data makes has a new edge for one of its links, or a new row for one of its nodes.
Whatever else can make or end a match (a loss, or an edge that an absent link forbids) lies at one
of that match's nodes, so all matches through such a *doubted* node are found again. Where links
may be missing, every new edge is searched in that way.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, Keys, distinct
from p2pmatch.graph.erasing import copies_in, only
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.shard import EMPTY, Change, Shard, joined
from p2pmatch.jobs.match.algorithm.pattern import Pattern, Probe
from p2pmatch.jobs.match.algorithm.pricing import ALL, Pricing
from p2pmatch.jobs.match.algorithm.ranking import Goal
from p2pmatch.jobs.match.algorithm.shapes import shapes_of

_NO_KEYS: Keys = np.empty(0, np.uint64)


@dataclass(frozen=True)
class Starts:
    gained: Segment
    links: list[int]
    """Those that one of its edges can serve."""
    nodes: list[tuple[Keys, Floats]]
    """For each query node, the data nodes to put there, and what their ids cost."""
    doubted: Keys
    touched: Keys
    """Every node of the changes."""

    @property
    def is_empty(self) -> bool:
        return not (self.links or len(self.doubted) or any(len(keys) for keys, _ in self.nodes))


def starts_of(
    pattern: Pattern, goal: Goal, shard: Shard, changes: Sequence[Change], *, endings: bool
) -> Starts | None:
    """None if only a whole search will do. With `endings`, matches that cease matter too."""
    limit, gaps = goal.limit(pattern), bool(pattern.query.max_missing)
    negates = any(link.absent for link in pattern.links)
    # A set may cover a smaller one, and a dear path keep a link from being missing. Either can
    # then make or end a match that has none of the changed nodes.
    paths = any(link.max_hops > 1 for link in pattern.links)
    uncovers = goal.distinct == "sets" and (endings or negates or any(map(_has_lost, changes)))
    if gaps and (paths or uncovers):
        return None
    gains = [change.gained for change in changes]
    losses = [change.lost for change in changes] if endings or negates else []
    if None in (*gains, *losses):
        return None
    gained, lost = (joined(filter(None, parts)) for parts in (gains, losses))
    if any(map(_has_lost, changes[1:])):
        gained = joined(only(each, copies_in(each, gained)) for each in (EMPTY, *shard.segments))
    new, old = Pricing(pattern, gained), Pricing(pattern, lost)
    links, doubted = [], [_NO_KEYS]
    for number, link in enumerate(pattern.links):
        if isinstance(link, Probe) and link.attribute:
            # A condition may hold only while a node has no value.
            doubted += [
                _with(lost, link.attribute),
                _with(gained, link.attribute)[: None if endings else 0],
            ]
            continue
        making, ending = (old, new) if link.absent else (new, old)
        makes, ends = (np.flatnonzero(p.edge_costs(number, ALL) < limit) for p in (making, ending))
        ends = ends if endings else ends[:0]
        if link.max_hops > 1 and (len(makes) or len(ends)):
            return None  # An edge in the middle of a path touches none of the match's nodes.
        both = isinstance(link, Probe)
        doubted.append(_ends(ending.segment, ends, shard, both=both))
        if link.absent or gaps:
            doubted.append(_ends(making.segment, makes, shard, both=both))
        elif len(makes):
            links.append(number)
    if endings:
        doubted += (_helped(old, node, limit) for node in range(pattern.size))
    if any(not shape.served and shape.penalty < limit for shape in shapes_of(pattern)):
        doubted += [gained.keys, lost.keys]  # A mere mention makes a match of a lone node.
    doubts, touched = distinct(np.concatenate(doubted)), joined([gained, lost])
    if endings and pattern.per is not None and len(doubts):
        return None  # A node may keep its place by a match that has none of the doubted nodes.
    pins, nodes = Pricing(pattern, touched), []
    for node in range(pattern.size):
        keys = distinct(np.append(doubts, _helped(new, node, limit)))
        costs = pins.pin_costs(node)
        costs = np.zeros(len(keys)) if costs is None else costs[touched.find(keys)]
        nodes.append((keys[costs < limit], costs[costs < limit]))
    return Starts(gained, links, nodes, doubts, touched.keys)


def _has_lost(change: Change) -> bool:
    return change.lost is None or bool(change.lost.node_count)


def _with(segment: Segment, attribute: str) -> Keys:
    """The nodes that have a value for it."""
    column = segment.node_columns.get(attribute)
    return segment.keys[segment.row_node[column.codes != 0]] if column else _NO_KEYS


def _helped(pricing: Pricing, node: int, limit: float) -> Keys:
    """The data nodes with a row that could lend this query node a cheap term, or a value."""
    pattern, segment = pricing.pattern, pricing.segment
    helps: Bools = np.zeros(segment.row_count, np.bool_)
    if pattern.row_terms[node]:
        helps = np.logical_or.reduce(pricing.term_costs(node, ALL) < limit, axis=1)
    probes = (link for link in pattern.links if isinstance(link, Probe) and link.source == node)
    valued = (_with(segment, probe.attribute) for probe in probes if probe.attribute)
    return np.concatenate([segment.keys[segment.row_node[helps]], *valued])


def _ends(segment: Segment, edges: Ints, shard: Shard, *, both: bool) -> Keys:
    """A match has both ends of its edges, so the less busy one is enough to find it by."""
    source, target = segment.keys[segment.source[edges]], segment.keys[segment.target[edges]]
    if both or not len(edges):
        return np.append(source, target)
    return np.where(_degrees(shard, source) <= _degrees(shard, target), source, target)


def _degrees(shard: Shard, keys: Keys) -> Ints:
    degrees = np.zeros(len(keys), np.int64)
    for segment in shard.segments:
        at = segment.find(keys)
        for starts in (segment.out_starts, segment.in_starts):
            degrees += (starts[at + 1] - starts[at]) * (at >= 0)
    return degrees
