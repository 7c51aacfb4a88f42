"""Guesses at which of an example's transactions are the scheme, and which are ordinary payments.

Each guess still joins all the accounts. None is trusted: the one that recurs elsewhere is taken.
"""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.shape import ExampleShape

_CLUSTERS, _CHAINS = 3, 3
"""The most guesses by amount, by time, and by who passed money on."""
_MOST_SCHEMES = 16
_MOST_SPLITS, _MOST_STEPS = 64, 20_000


def likely_schemes(example: Events) -> list[Ints]:
    """Each as positions in `example`, which must be in order of time. None is the whole of it."""
    shape, uses = example.shape, np.bincount(example.link)[example.link]
    senders, receivers = shape.links[example.link].T
    guesses = [
        *_clusters(example, example.size),
        *_clusters(example, example.time),
        *_chains(example),
        *_fans(example),
        np.flatnonzero(uses > 1),
        np.flatnonzero(shape.without_strays().pays[senders, receivers]),
    ]
    joining = (
        guess for guess in guesses if len(guess) < len(example) and _joins_all(example, guess)
    )
    distinct = dict.fromkeys(tuple(sorted(guess.tolist())) for guess in joining)
    return list(map(np.array, distinct))[:_MOST_SCHEMES]


def part_of(example: Events, chosen: Ints) -> Events:
    """These transactions as an example of their own."""
    used, link = np.unique(example.link[chosen], return_inverse=True)
    kept = example.where(chosen)
    shape = ExampleShape(_pays(example, used))
    return Events(shape, 1, kept.group, link, kept.time, kept.amount, kept.size, kept.usual)


def _pays(example: Events, links: Ints) -> Bools:
    pays = np.zeros_like(example.shape.pays)
    pays[tuple(example.shape.links[links].T)] = True
    return pays


def _joins_all(example: Events, chosen: Ints) -> bool:
    return len(ExampleShape(_pays(example, example.link[chosen])).reached(0)) == example.shape.size


def _clusters(example: Events, values: Floats) -> list[Ints]:
    """The parts most set apart, as the values are cut at their widest gap again and again."""
    found, pending = list[tuple[float, Ints]](), [values.argsort(kind="stable")]
    while pending and len(found) < _MOST_SPLITS:
        members = pending.pop()
        gaps = np.diff(values[members])
        if gaps.any():
            for side in np.split(members, [gaps.argmax() + 1]):
                if _joins_all(example, side):
                    found.append((np.diff(values[side]).max(initial=0) / gaps.max(), side))
                    pending.append(side)
    return [side for _, side in sorted(found, key=lambda pair: pair[0])[:_CLUSTERS]]


def _fans(example: Events) -> Iterator[Ints]:
    """One account pays all the others, or all pay one, or both with the rest in between."""
    pays, (senders, receivers) = example.shape.pays, example.shape.links[example.link].T
    payers, payees = (np.flatnonzero(pays.sum(axis) >= len(pays) - 2) for axis in (1, 0))
    yield from (np.flatnonzero(senders == payer) for payer in payers)
    yield from (np.flatnonzero(receivers == payee) for payee in payees)
    for payer, payee in islice(product(payers, payees), _MOST_SPLITS):
        between = np.flatnonzero(pays[payer] & pays[:, payee])
        if payer != payee and len(between) == len(pays) - 2:
            yield np.flatnonzero((senders == payer) ^ (receivers == payee))


def _chains(example: Events) -> list[Ints]:
    """Money that goes through every account in turn. Rings come first, then the evenest amounts."""
    ends, size = example.shape.links[example.link].tolist(), example.shape.size

    def extend(chain: list[int], visited: list[int]) -> Iterator[list[int]]:
        yield chain
        for later in range(chain[-1] + 1, len(ends)):
            sender, receiver = ends[later]
            if sender == visited[-1] and receiver not in visited:
                yield from extend([*chain, later], [*visited, receiver])
            elif [sender, receiver] == [visited[-1], visited[0]] and len(visited) == size:
                yield [*chain, later]

    tried = (chain for first, pair in enumerate(ends) for chain in extend([first], pair))
    chains = [chain for chain in islice(tried, _MOST_STEPS) if len(chain) >= size - 1]
    chains.sort(key=lambda chain: (-len(chain), example.size[chain].std()))
    return list(map(np.array, chains[:_CHAINS]))
