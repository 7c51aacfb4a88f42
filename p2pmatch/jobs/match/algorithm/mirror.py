"""A shard's costs, whole: what a searcher fetches once asking has become dearer than that.

A mirror has the ids, the edges' ends, and what each term of one pattern costs in each row and edge.
It has no attribute: values that cost the same for every term become one anonymous class.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Floats, Ints
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings, keys_of
from p2pmatch.jobs.match.algorithm.holder import Holder
from p2pmatch.jobs.match.algorithm.pattern import Pattern
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.query.costs import Lookup
from p2pmatch.query.model import Term


@dataclass(frozen=True)
class Mirror:
    """Of one segment."""

    ids: Strings
    row_node: Ints
    source: Ints
    target: Ints
    classes: list[tuple[Ints, Floats]]
    """For each of `term_groups`: the class of each row, and a column of costs for each term."""


def term_groups(pattern: Pattern) -> list[tuple[bool, list[Term]]]:
    """The pattern's distinct terms, grouped by whether they are on edges and what they read."""
    groups: defaultdict[tuple[bool, tuple[str, ...]], dict[Term, None]] = defaultdict(dict)
    for on_edges, parts in ((False, pattern.row_terms), (True, [n.terms for n in pattern.links])):
        for term in (term for terms in parts for term in terms):
            groups[on_edges, term.attributes][term] = None
    return [(on_edges, list(terms)) for (on_edges, _), terms in groups.items()]


def mirror_of(pricing: Pricing) -> Mirror:
    classes: list[tuple[Ints, Floats]] = []
    for on_edges, terms in term_groups(pricing.pattern):
        prices = [pricing.prices(term, on_edges=on_edges) for term in terms]
        codes = prices[0].codes
        if all(each.codes is codes for each in prices):
            costs = np.column_stack([each.table for each in prices])
        else:
            costs = np.column_stack([each.table[each.codes] for each in prices])
            codes = np.arange(len(codes))
        _, firsts, inverse = np.unique(
            costs.view(np.int64), axis=0, return_index=True, return_inverse=True
        )
        # Classes keep the order of their values, in which costs change smoothly and so compress.
        renumbered = firsts.argsort().argsort()[inverse.ravel()]
        classes.append((renumbered[codes], costs[np.sort(firsts)]))
    segment = pricing.segment
    return Mirror(segment.ids, segment.row_node, segment.source, segment.target, classes)


def holder_of(pattern: Pattern, mirrors: list[Mirror]) -> Holder:
    pricings = []
    for mirror in mirrors:
        keys = keys_of(mirror.ids.tolist())
        rows, edges = mirror.row_node, (mirror.source, mirror.target)
        pricing = Pricing(pattern, Segment.indexed(b"", keys, mirror.ids, (rows, {}), (*edges, {})))
        for (on_edges, terms), (codes, costs) in zip(
            term_groups(pattern), mirror.classes, strict=True
        ):
            for term, table in zip(terms, costs.T, strict=True):
                pricing.remember(term, Lookup(codes, table.copy()), on_edges=on_edges)
        pricings.append(pricing)
    return Holder(pattern, pricings)
