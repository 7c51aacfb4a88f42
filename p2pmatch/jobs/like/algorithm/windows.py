"""The graph on which the matcher finds the shortlist.

A node is one account during one window of time, and its row is that account's features. Windows
are two strides long and begin every stride. So the accounts of a match were active together, and
whatever happened within one stride lies whole in some window.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from p2pmatch.arrays import Floats, Ints, Keys, distinct, spans
from p2pmatch.graph.column import Column
from p2pmatch.graph.segment import Segment
from p2pmatch.graph.strings import Strings
from p2pmatch.jobs.like.algorithm.feature_table import FeatureTable
from p2pmatch.jobs.like.algorithm.histograms import FEATURES, TIME_BITS, TimeGrid
from p2pmatch.jobs.like.algorithm.scales import REACH
from p2pmatch.jobs.like.algorithm.transactions import mix
from p2pmatch.query.limits import MAX_NODES

AMOUNT = "dev_pop"
TIE_BREAK = "lot"
"""A number drawn from the node's key. It breaks ties, which the matcher may settle any way."""
COUNTS = "credits", "debits"
"""Within the window. Too few rule a node out of a role before any of its edges is looked at."""
ALL_TIME = TIME_BITS
"""A stride is 2 ** level ticks. At this level one window holds everything."""
_STEPS = 32
"""Values in a standard unit. The matcher prices each distinct value once, so few is quick."""
_WINDOW_BITS = TIME_BITS + 1
_TIE_VALUES = 2 * REACH * _STEPS


def level_for(duration: float, grid: TimeGrid) -> int:
    """The shortest stride that is not shorter than the duration."""
    return min(math.ceil(math.log2(max(duration / grid.tick, 1))), ALL_TIME)


def period_of(window: int, level: int, grid: TimeGrid) -> tuple[float, float]:
    """A window with a stride more on either side, for activity that it cuts through."""
    stride = grid.tick * 2**level
    return grid.origin + (window - 2) * stride, grid.origin + (window + 2) * stride


def rounded(standard: Floats) -> Floats:
    """Standardised values as this graph holds them."""
    return np.round(standard * _STEPS) / _STEPS


@dataclass(frozen=True, eq=False)
class Windows:
    segment: Segment
    pairs: Ints
    """For each node, its account's position in the transactions' keys, and its window."""

    @classmethod
    def of(cls, table: FeatureTable, level: int) -> "Windows":
        transactions, times = table.transactions, table.times
        ticks = table.grid.ticks(transactions.time)
        homes = transactions.keys.searchsorted(table.residents)
        mentions = [
            _pairs(homes[times.rows // 2], times.bins, level),
            _pairs(transactions.source, ticks, level),
            _pairs(transactions.target, ticks, level),
        ]
        pairs = distinct(np.concatenate(mentions))
        keys = mix(transactions.keys[pairs >> _WINDOW_BITS] + _windows(pairs).astype(np.uint64))
        order = keys.argsort()
        numbers = np.empty(len(order), np.int32)
        numbers[order] = np.arange(len(order))
        row_node, source, target = (numbers[pairs.searchsorted(each)] for each in mentions)
        keys, pairs = keys[order], pairs[order]

        sides = 2 * row_node.astype(np.int64) + np.resize(times.rows % 2, len(row_node))
        counts = np.bincount(sides, np.resize(times.counts, len(sides)), 2 * len(keys))
        row_node = distinct(row_node)
        residents = homes.searchsorted(pairs[row_node] >> _WINDOW_BITS)
        rows = {
            name: Column(_codes(values)[residents], _values())
            for name, values in zip(FEATURES, table.standard.T, strict=True)
        }
        for name, counted in zip(COUNTS, counts.reshape(-1, 2)[row_node].T, strict=True):
            rows[name] = Column(np.minimum(counted, MAX_NODES).astype(np.uint8) + 1, _counts())
        # From the first bits of the account's key, which a gathered graph has too.
        heads = table.residents[residents] >> np.uint64(32) << np.uint64(32)
        drawn = mix(heads + _windows(pairs[row_node]).astype(np.uint64)) % _TIE_VALUES + 1
        rows[TIE_BREAK] = Column(drawn.astype(np.uint16), _values())
        edges = (source.astype(np.int64) << 32 | target).argsort()
        amounts = np.resize(_codes(table.scales[-1](transactions.amount)), len(edges))
        links = source[edges], target[edges], {AMOUNT: Column(amounts[edges], _values())}
        nameless = Strings(np.empty(0, np.uint8), np.broadcast_to(0, len(keys) + 1))
        return cls(Segment.indexed(b"", keys, nameless, (row_node, rows), links), pairs)

    @property
    def nbytes(self) -> int:
        segment = self.segment
        return 28 * segment.node_count + 28 * segment.row_count + 14 * segment.edge_count

    def partners(self, keys: Keys, *, paid: bool) -> tuple[Ints, Keys, Floats]:
        """Whom these nodes paid, or were paid by: which node, the partner, the standard amount."""
        segment = self.segment
        nodes = segment.find(keys)
        starts = segment.out_starts if paid else segment.in_starts
        asked, edges = spans(starts[nodes.clip(0)], starts[nodes + 1])
        edges = edges if paid else segment.in_edges[edges]
        amounts = segment.edge_columns[AMOUNT]
        partners = (segment.target if paid else segment.source)[edges]
        return asked, segment.keys[partners], amounts.numbers[amounts.codes[edges]]

    def resolve(self, nodes: Ints) -> tuple[Ints, Ints]:
        """The account and the window of each node."""
        return self.pairs[nodes] >> _WINDOW_BITS, _windows(self.pairs[nodes])


def _pairs(accounts: Ints, ticks: Ints, level: int) -> Ints:
    """Each moment lies in two windows: the first halves, then the second halves."""
    earlier = accounts.astype(np.int64) << _WINDOW_BITS | ticks >> level
    return earlier if level == ALL_TIME else np.append(earlier, earlier + 1)


def _windows(pairs: Ints) -> Ints:
    return pairs & (1 << _WINDOW_BITS) - 1


def _codes(standard: Floats) -> Ints:
    return ((rounded(standard) + REACH) * _STEPS + 1).astype(np.uint16)


@cache
def _counts() -> Strings:
    return Strings.of(["", *map(str, range(MAX_NODES + 1))])


@cache
def _values() -> Strings:
    return Strings.of(["", *(str(step / _STEPS - REACH) for step in range(_TIE_VALUES + 1))])
