"""The edges between the nodes of an expected match, whether or not they serve its links."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.match.algorithm.pricing import Pricing


class NearMiss(NamedTuple):
    link: int
    backward: bool
    """It runs from the link's target to its source."""
    cells: dict[str, str]
    """Those that the link's terms read."""
    faults: int
    """How many of the terms rule it out. For an absent link, how many it differs in."""


def keys_with_gaps(ids: Sequence[str | None]) -> Keys:
    """0 stands for no node."""
    keys = keys_of([name or "" for name in ids])
    keys[[not name for name in ids]] = 0
    return keys


def edges_between(pricing: Pricing, keys: Keys) -> Iterator[NearMiss]:
    """For each link and direction, the edge with the fewest faults."""
    segment = pricing.segment
    nodes = segment.find(keys)
    for number, link in enumerate(pricing.pattern.links):
        source, target = nodes[[link.source, link.target]].tolist()
        if min(source, target) < 0:
            continue
        read = {name for term in link.terms for name in term.attributes}
        for backward, (near, far) in enumerate([(source, target), (target, source)]):
            edges = np.arange(*segment.out_starts[near : near + 2])
            edges = edges[segment.target[edges] == far]
            if not len(edges):
                continue
            faults = np.zeros(len(edges), np.int64)
            for prices in pricing.edge_prices(number):
                faults += np.isinf(prices.filled.take(prices.codes[edges]))
            cells = segment.edge(int(edges[faults.argmin()]))
            cells = {name: cell for name, cell in cells.items() if name in read}
            yield NearMiss(number, bool(backward), cells, int(faults.min()))
