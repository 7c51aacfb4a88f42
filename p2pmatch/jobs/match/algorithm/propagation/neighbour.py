"""One propagator's dealings with another: what each wants, what was sent, and what was heard.

`keep_top` and `quantise` are two ways to shorten a pushed message (D-SPACE 3.3.2).
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from p2pmatch.arrays import Bytes, Floats, Ints, Keys, distinct, locate
from p2pmatch.jobs.match.algorithm.propagation.channels import SILENT, Channels
from p2pmatch.jobs.match.algorithm.propagation.messages import BeliefMessage, Method, Runs

_NO_NODES: Ints = np.empty(0, np.int32)


class Neighbour:
    def __init__(self, channels: Channels, method: Method, short_keys: Keys, lists: int) -> None:
        self._channels, self._method, self._keys = channels, method, short_keys
        self.heard: Bytes = np.full((len(channels.all), len(short_keys)), SILENT, np.uint8)
        """By channel and node."""
        self._asked = np.zeros((lists, len(short_keys)), np.bool_)
        self._mine = [_NO_NODES] * lists
        self._theirs = [_NO_NODES] * lists
        """The two propagators' lists in this shard's node numbers; -1 for a node that it lacks."""
        self._sent: list[Bytes] = [np.empty(0, np.uint8)] * len(channels.all)
        self._quantised: dict[int, int] = {}
        """By channel, a checksum of the values last quantised, which is slow to do again."""

    def write(self, step: int, wanted: Sequence[Ints], own: Bytes) -> BeliefMessage:
        """`own` is what this shard alone says, by channel and node."""
        fresh = [nodes[~asked[nodes]] for nodes, asked in zip(wanted, self._asked, strict=True)]
        for number, nodes in enumerate(fresh):
            self._asked[number, nodes] = True
            self._mine[number] = np.append(self._mine[number], nodes.astype(np.int32))
        offers = []
        if not self._method.push:
            for channel, levels in zip(self._channels.all, own, strict=True):
                offered = levels[fresh[channel.node]]
                offers.append(Runs.single(offered, np.flatnonzero(offered != SILENT)))
        values = [self._moved(number, levels) for number, levels in enumerate(own)]
        return BeliefMessage(step, [self._keys[nodes] for nodes in fresh], offers, values)

    def read(self, message: BeliefMessage) -> list[tuple[int, Ints]]:
        """Take a message in. Returns the channels and nodes that it had news of."""
        fresh = [locate(self._keys, keys).astype(np.int32) for keys in message.wants]
        self._theirs = [np.append(*pair) for pair in zip(self._theirs, fresh, strict=True)]
        news = []
        for lists, section in ((fresh, message.offers), (self._mine, message.values)):
            for channel, runs in enumerate(section):
                if len(runs.starts):
                    listed = lists[self._list_of(channel)]
                    owners, positions = runs.spread(len(listed))
                    here = listed[positions] >= 0
                    nodes = listed[positions[here]]
                    self.heard[channel, nodes] = runs.levels[owners[here]]
                    news.append((channel, nodes))
        return news

    def _list_of(self, channel: int) -> int:
        return 0 if self._method.push else self._channels.all[channel].node

    def _moved(self, channel: int, own: Bytes) -> Runs:
        """Eq. 19 and 20, less what the other propagator has already."""
        nodes, method = self._theirs[self._list_of(channel)], self._method
        levels = np.append(own, np.uint8(SILENT)).take(nodes)
        if method.top_values < 1:
            levels = keep_top(levels, math.ceil(method.top_values * np.count_nonzero(nodes >= 0)))
        sent = np.full(len(nodes), SILENT, np.uint8)
        sent[: len(self._sent[channel])] = self._sent[channel]
        if method.quantise is None:
            self._sent[channel] = levels
            return Runs.single(levels, np.flatnonzero(levels != sent))
        if self._quantised.get(channel) == (checksum := zlib.crc32(levels.tobytes())):
            return Runs.single(levels, _NO_NODES)
        self._quantised[channel], scale = checksum, self._channels.all[channel].levels
        starts, orders, costs = quantise(scale.value(levels), self._channels.heat, method.quantise)
        runs = Runs(starts, orders, scale.level(costs))
        owners = runs.spread(len(nodes))[0]
        self._sent[channel] = runs.levels[owners]
        return runs.where(distinct(owners[self._sent[channel] != sent]))


def keep_top(levels: Bytes, count: int) -> Bytes:
    """Silence all but the `count` best values. Of equal ones the first stay."""
    spoken = np.flatnonzero(levels != SILENT)
    kept = levels.copy()
    kept[spoken[levels[spoken].argsort(kind="stable")[count:]]] = SILENT
    return kept


def quantise(costs: Floats, heat: float, nats: float) -> tuple[Ints, Ints, Floats]:
    """Clusters that each travel as one value: their starts, the log2 of their sizes, their costs.

    The hierarchy halves the positions again and again. From the bottom up, two whole clusters merge
    if giving all their nodes the mean probability adds no more than their share of `nats` to the
    entropy. So the message as a whole gains at most `nats`, and its peaks stay sharp.
    """
    count = len(costs)
    least = costs.min(initial=np.inf)
    if least == np.inf:
        return np.arange(count), np.zeros(count, np.int64), costs
    weights = np.exp((least - costs) / heat)
    total = weights.sum()
    masses = weights / total
    entropies, whole = _entropy(masses, 1), np.ones(count, np.bool_)
    starts, orders, values = [], [], []
    for order in range(count.bit_length()):
        paired, size = len(masses) // 2 * 2, 2 << order
        joint = masses[:paired:2] + masses[1:paired:2]
        entropies = entropies[:paired:2] + entropies[1:paired:2]
        merged = whole[:paired:2] & whole[1:paired:2]
        merged &= _entropy(joint, size) - entropies <= nats * size / count + 1e-12 * joint
        whole[:paired] &= ~merged.repeat(2)
        final = np.flatnonzero(whole)
        starts.append(final << order)
        orders.append(np.full(len(final), order))
        with np.errstate(divide="ignore"):
            means = least - heat * np.log(masses[final] * total / (1 << order))
        values.append(means if order else costs[final])
        masses, whole = joint, merged
    firsts = np.concatenate(starts)
    rising = firsts.argsort()
    return firsts[rising], np.concatenate(orders)[rising], np.concatenate(values)[rising]


def _entropy(masses: Floats, size: int) -> Floats:
    """Of clusters whose mass is spread evenly over `size` nodes."""
    entropies: Floats = -masses * np.log(np.maximum(masses / size, 1e-300))
    return entropies
