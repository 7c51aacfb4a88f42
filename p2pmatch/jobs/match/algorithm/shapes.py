"""The ways in which a pattern may be matched when links may be missing.

Each is a connected part of the pattern, matched in full, plus a fixed penalty. Every match has
exactly one shape. Without `max_missing` the pattern itself is the only one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

from p2pmatch.errors import InputError
from p2pmatch.jobs.match.algorithm.pattern import End, Pattern

MOST_SHAPES = 20_000


@dataclass(frozen=True)
class Shape:
    nodes: tuple[int, ...]
    served: tuple[int, ...]
    """The links that an edge or path must serve."""
    unserved: tuple[int, ...]
    """The absent and missing links between matched nodes, which nothing may serve."""
    penalty: float


def shapes_of(pattern: Pattern) -> list[Shape]:
    """Every shape, by rising penalty."""
    present = [n for n, link in enumerate(pattern.links) if not link.absent]
    optional = [n for n in present if not pattern.links[n].required]
    sizes = range(min(pattern.query.max_missing, len(optional)) + 1)
    ways = sum(math.comb(len(optional), size) for size in sizes)
    if ways > MOST_SHAPES:
        raise InputError(
            f"max_missing {pattern.query.max_missing} leaves {ways:,} ways to drop links, and the "
            f"limit is {MOST_SHAPES:,}; lower it, or mark more links as required"
        )
    shapes = [
        shape
        for size in sizes
        for missing in combinations(optional, size)
        for shape in _without(pattern, present, missing)
    ]
    return sorted(shapes, key=lambda shape: shape.penalty)


def whole_shape(pattern: Pattern) -> Shape:
    """The shape with nothing missing."""
    present = [n for n, link in enumerate(pattern.links) if not link.absent]
    return next(_without(pattern, present, ()))


def _without(pattern: Pattern, present: list[int], missing: tuple[int, ...]) -> Iterator[Shape]:
    links, nodes = pattern.links, pattern.query.nodes
    served = tuple(n for n in present if n not in missing)
    touched = {node for n in served for node in (links[n].source, links[n].target)}
    for matched in [touched] if served else [{node} for node in range(pattern.size)]:
        left_out = [node for number, node in enumerate(nodes) if number not in matched]
        if pattern.per is not None and pattern.per not in matched:
            continue
        if any(node.required or any(term.required for term in node.terms) for node in left_out):
            continue
        if len(depths(ends_by_node(pattern, served), min(matched))) < len(matched):
            continue
        unserved = tuple(
            n
            for n, link in enumerate(links)
            if n not in served and link.source in matched and link.target in matched
        )
        dropped = [*(links[n].terms for n in missing), *(node.terms for node in left_out)]
        yield Shape(tuple(sorted(matched)), served, unserved, sum(map(pattern.null, dropped)))


def ends_by_node(pattern: Pattern, links: tuple[int, ...]) -> list[list[End]]:
    """For each query node, these links as seen from it. Self-loops are left out."""
    ends: list[list[End]] = [[] for _ in range(pattern.size)]
    for link in links:
        for end in pattern.ends[2 * link : 2 * link + 2]:
            if end.near != end.far:
                ends[end.near].append(end)
    return ends


def depths(ends: list[list[End]], root: int, avoiding: int = -1) -> dict[int, int]:
    """How many links away each node is that can be reached without one link, nearest first."""
    found, queue = {root: 0}, [root]
    for node in queue:
        for end in ends[node]:
            if end.far not in found and end.link != avoiding:
                found[end.far] = found[node] + 1
                queue.append(end.far)
    return found
