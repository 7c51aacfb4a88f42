"""One shard's steps towards the entity features of the whole graph.

Each step takes a payload from every shard, and gives one for every shard. A step depends on nothing
but the data, so a replica or a restarted peer gives the same payloads.

1. One shard, chosen by an account's key, hears how many of its transactions each shard has,
2. and names the shard with most as its *home*. So a split by community moves only its border.
3. A sender's home hears the fingerprints of its transactions,
4. and tells each shard which of them another already counts.
5. An account's home merges its summaries,
6. and all shards merge the histograms of the features, for the quantiles.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, run_heads
from p2pmatch.graph.segment import Segment
from p2pmatch.jobs.like.algorithm.feature_table import FeatureTable
from p2pmatch.jobs.like.algorithm.histograms import (
    FEATURES,
    SIZE_BITS,
    AccountSummary,
    Histograms,
    TimeGrid,
    bin_sizes,
    size_bins,
)
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.transactions import Transactions

Payload: TypeAlias = Sequence[Ints]
MergeStep: TypeAlias = Callable[[Sequence[Payload]], list[Payload]]
_AMOUNTS = len(FEATURES)


class Merger:
    """After the last step, each transaction counts on one shard, and each account has one home."""

    def __init__(
        self, segment: Segment, transactions: Transactions, grid: TimeGrid, own: int, shards: int
    ) -> None:
        self._segment, self._transactions, self._grid = segment, transactions, grid
        self._own, self._shards = own, range(shards)
        self._homes = np.full(segment.node_count, -1)
        self._asked: list[Ints] = []
        """For each shard, what the last question to it was about."""

    @property
    def steps(self) -> list[MergeStep]:
        """In order; the first takes no payloads, and `finish` takes those of the last."""
        return [
            self._claim,
            _choose_homes,
            self._fingerprint,
            self._find_repeats,
            self._summarise,
            self._merge,
        ]

    def finish(self, payloads: Sequence[Payload]) -> FeatureTable:
        merged = Histograms.merged([Histograms(cells, n, SIZE_BITS) for cells, n in payloads])
        rows = [merged.rows == row for row in range(_AMOUNTS + 1)]
        scales = [QuantileScale.of(bin_sizes(merged.bins[row]), merged.counts[row]) for row in rows]
        residents = self._transactions.keys[self._homes == self._own]
        return FeatureTable(
            self._transactions, self._grid, scales, residents, self._features, self._times
        )

    def _claim(self, _: Sequence[Payload]) -> list[Payload]:
        keys, degrees = self._transactions.keys, self._transactions.degrees()
        choosers = keys % np.uint64(len(self._shards))
        self._asked = [np.flatnonzero((choosers == s) & (degrees > 0)) for s in self._shards]
        return [(keys[nodes], degrees[nodes]) for nodes in self._asked]

    def _fingerprint(self, payloads: Sequence[Payload]) -> list[Payload]:
        for nodes, (homes,) in zip(self._asked, payloads, strict=True):
            self._homes[nodes] = homes
        if len(self._shards) == 1:  # A shard holds no edge twice.
            return [(np.empty(0, np.uint64),)]
        prints = self._transactions.fingerprints(self._segment)
        order = prints.argsort()
        homes = self._homes[self._transactions.source[order]]
        self._asked = [order[homes == shard] for shard in self._shards]
        return [(prints[edges],) for edges in self._asked]

    def _find_repeats(self, payloads: Sequence[Payload]) -> list[Payload]:
        """The home's own copy counts before any other, since its summary need not travel."""
        prints = np.concatenate([held.view(np.uint64) for (held,) in payloads])
        senders = _senders(payloads)
        order = np.lexsort((senders != self._own, prints))
        repeated = np.empty(len(prints), np.bool_)
        repeated[order] = ~run_heads(prints[order])
        return [(np.flatnonzero(repeated[senders == shard]),) for shard in self._shards]

    def _summarise(self, payloads: Sequence[Payload]) -> list[Payload]:
        counted = np.ones(len(self._transactions), np.bool_)
        for edges, (repeats,) in zip(self._asked, payloads, strict=True):
            counted[edges[repeats]] = False
        own = self._transactions = self._transactions.where(counted)
        summary, active = AccountSummary.of(own, self._grid), own.degrees() > 0
        homed = [active & (self._homes == shard) for shard in self._shards]
        return [(own.keys[each], *summary.moved(_places(each)).arrays()) for each in homed]

    def _merge(self, payloads: Sequence[Payload]) -> list[Payload]:
        residents = self._transactions.keys[self._homes == self._own]
        places = (residents.searchsorted(keys.view(np.uint64)) for keys, *_ in payloads)
        parts = (AccountSummary.from_arrays(arrays) for _, *arrays in payloads)
        summary = AccountSummary.merged(list(map(AccountSummary.moved, parts, places)))
        self._features, self._times = summary.features(len(residents), self._grid), summary.times
        counted = _feature_histograms(self._features, summary)
        return [(counted.cells, counted.counts)] * len(self._shards)


def _feature_histograms(features: Floats, summary: AccountSummary) -> Histograms:
    """A histogram of each feature, and last one of the amounts. Those of all peers merge."""
    accounts, columns = np.nonzero(~np.isnan(features))
    of_features = Histograms.of(columns, size_bins(features[accounts, columns]), SIZE_BITS)
    debits = summary.amounts.rows % 2 == 1
    cells, counts = _AMOUNTS << SIZE_BITS | summary.amounts.bins, summary.amounts.counts
    return Histograms.merged([of_features, Histograms(cells[debits], counts[debits], SIZE_BITS)])


def _choose_homes(payloads: Sequence[Payload]) -> list[Payload]:
    keys = np.concatenate([held.view(np.uint64) for held, _ in payloads])
    senders = _senders(payloads)
    order = np.lexsort((-np.concatenate([degrees for _, degrees in payloads]), keys))
    heads, homes = run_heads(keys[order]), np.empty_like(senders)
    homes[order] = senders[order[heads]][heads.cumsum() - 1]
    return [(homes[senders == shard],) for shard in range(len(payloads))]


def _senders(payloads: Sequence[Payload]) -> Ints:
    """The shard that sent each entry of the payloads' first arrays, laid end to end."""
    return np.arange(len(payloads)).repeat([len(payload[0]) for payload in payloads])


def _places(chosen: Bools) -> Ints:
    return np.where(chosen, chosen.cumsum() - 1, -1)
