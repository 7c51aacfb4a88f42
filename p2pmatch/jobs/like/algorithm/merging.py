"""One shard's steps towards the entity features of the whole graph.

Each step takes a parcel from every shard, and gives one for every shard. A step depends on nothing
but the data, so a replica or a restarted peer gives the same parcels.

1. An account's *registrar*, chosen by its key, hears how many of its transactions each shard has,
2. and names the shard with most as its *home*. So a split by community moves only its border.
3. A sender's home hears the fingerprints of its transactions,
4. and tells each shard which of them another already counts.
5. An account's home merges its summaries,
6. and all shards merge the histograms of the features, for the quantiles.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from p2pmatch.arrays import Bools, Ints, run_heads
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.like.algorithm.profiles import Profiles, census, scales_of
from p2pmatch.jobs.like.algorithm.tallies import SIZE_BITS, Clock, Summary, Tally
from p2pmatch.jobs.like.algorithm.transactions import Ledger

Parcel: TypeAlias = Sequence[NDArray[Any]]
Step: TypeAlias = Callable[[Sequence[Parcel]], list[Parcel]]


class Merger:
    def __init__(self, segment: Segment, ledger: Ledger, clock: Clock, seat: int, seats: int):
        self._segment, self._ledger, self._clock = segment, ledger, clock
        self._seat, self._seats = seat, range(seats)
        self._homes = np.full(segment.node_count, -1)
        self._asked: list[Ints] = []
        """For each shard, what the last question to it was about."""

    @property
    def steps(self) -> list[Step]:
        """In order; the first takes no parcels, and `finish` takes those of the last."""
        return [
            self._claim,
            _choose_homes,
            self._fingerprint,
            self._find_repeats,
            self._summarise,
            self._merge,
        ]

    def finish(self, parcels: Sequence[Parcel]) -> Profiles:
        tallies = [Tally(cells, counts, SIZE_BITS) for cells, counts in parcels]
        scales = scales_of(Tally.merged(tallies))
        residents = self._ledger.keys[self._homes == self._seat]
        return Profiles(self._ledger, self._clock, scales, residents, self._features, self._times)

    def _claim(self, _: Sequence[Parcel]) -> list[Parcel]:
        keys, degrees = self._ledger.keys, self._ledger.degrees()
        registrars = keys % np.uint64(len(self._seats))
        self._asked = [np.flatnonzero((registrars == s) & (degrees > 0)) for s in self._seats]
        return [(keys[nodes], degrees[nodes]) for nodes in self._asked]

    def _fingerprint(self, parcels: Sequence[Parcel]) -> list[Parcel]:
        for nodes, (homes,) in zip(self._asked, parcels, strict=True):
            self._homes[nodes] = homes
        if len(self._seats) == 1:  # A shard holds no edge twice.
            return [(np.empty(0, np.uint64),)]
        prints = self._ledger.fingerprints(self._segment)
        order = prints.argsort()
        homes = self._homes[self._ledger.source[order]]
        self._asked = [order[homes == seat] for seat in self._seats]
        return [(prints[edges],) for edges in self._asked]

    def _find_repeats(self, parcels: Sequence[Parcel]) -> list[Parcel]:
        """The home's own copy counts before any other, since its summary need not travel."""
        prints = np.concatenate([held.view(np.uint64) for (held,) in parcels])
        seats = _senders(parcels)
        order = np.lexsort((seats != self._seat, prints))
        repeated = np.empty(len(prints), np.bool_)
        repeated[order] = ~run_heads(prints[order])
        return [(np.flatnonzero(repeated[seats == seat]),) for seat in self._seats]

    def _summarise(self, parcels: Sequence[Parcel]) -> list[Parcel]:
        counted = np.ones(len(self._ledger), np.bool_)
        for edges, (repeats,) in zip(self._asked, parcels, strict=True):
            counted[edges[repeats]] = False
        self._ledger = self._ledger.where(counted)
        summary, active = Summary.of(self._ledger, self._clock), self._ledger.degrees() > 0
        lots = [active & (self._homes == seat) for seat in self._seats]
        return [(self._ledger.keys[lot], *summary.moved(_places(lot)).arrays()) for lot in lots]

    def _merge(self, parcels: Sequence[Parcel]) -> list[Parcel]:
        residents = self._ledger.keys[self._homes == self._seat]
        summary = Summary.merged(
            [
                Summary.from_arrays(arrays).moved(residents.searchsorted(keys.view(np.uint64)))
                for keys, *arrays in parcels
            ]
        )
        self._features, self._times = summary.features(len(residents), self._clock), summary.times
        counted = census(self._features, summary)
        return [(counted.cells, counted.counts)] * len(self._seats)


def _choose_homes(parcels: Sequence[Parcel]) -> list[Parcel]:
    keys, seats = np.concatenate([held.view(np.uint64) for held, _ in parcels]), _senders(parcels)
    order = np.lexsort((-np.concatenate([degrees for _, degrees in parcels]), keys))
    heads, homes = run_heads(keys[order]), np.empty_like(seats)
    homes[order] = seats[order[heads]][heads.cumsum() - 1]
    return [(homes[seats == seat],) for seat in range(len(parcels))]


def _senders(parcels: Sequence[Parcel]) -> Ints:
    """The shard that sent each entry of the parcels' first arrays, laid end to end."""
    return np.arange(len(parcels)).repeat([len(parcel[0]) for parcel in parcels])


def _places(chosen: Bools) -> Ints:
    return np.where(chosen, chosen.cumsum() - 1, -1)
