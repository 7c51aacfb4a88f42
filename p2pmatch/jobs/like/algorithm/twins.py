"""Completing a set of twins, once the matcher has placed the accounts around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, run_heads


class Offers(NamedTuple):
    """Nodes that can serve one link in a group, and at what cost. A node may be offered twice."""

    groups: Ints
    keys: Keys
    costs: Floats

    def where(self, chosen: Ints) -> "Offers":
        return Offers(self.groups[chosen], self.keys[chosen], self.costs[chosen])

    def cheapest(self) -> "Offers":
        """Each node once in each group."""
        offers, firsts = self.ordered()
        return offers.where(firsts)

    def ordered(self) -> tuple["Offers", Ints]:
        """By group, node and cost, and where each node of each group begins."""
        offers = self.where(np.lexsort((self.costs, self.keys, self.groups)))
        return offers, np.flatnonzero(run_heads(offers.groups, offers.keys))


def best_members(placed: Keys, links: Sequence[Offers], count: int) -> tuple[Ints, Ints, Keys]:
    """For each group (row), up to `count` new nodes that serve every link, the cheapest first.

    The three arrays are the group, the place from 0, and the key.
    """
    cheapest = map(Offers.cheapest, links)
    offers, firsts = Offers(*map(np.concatenate, zip(*cheapest, strict=True))).ordered()
    nodes = offers.where(firsts)._replace(costs=np.add.reduceat(offers.costs, firsts))
    serving = np.diff(firsts, append=len(offers.keys)) == len(links)
    nodes = nodes.where(np.flatnonzero(serving))
    nodes = nodes.where(np.flatnonzero((placed[nodes.groups] != nodes.keys[:, None]).all(axis=1)))
    nodes = nodes.where(np.lexsort((nodes.keys, nodes.costs, nodes.groups)))
    places = np.arange(len(nodes.keys)) - nodes.groups.searchsorted(nodes.groups)
    taken = places < count
    return nodes.groups[taken], places[taken], nodes.keys[taken]
