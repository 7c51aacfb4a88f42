"""One shard's part in collaborative belief propagation (D-SPACE 3.2.4): messages in, messages out.

It keeps beliefs for the nodes that its shard mentions, and makes messages over its own edges.
On a tree, a belief settles at the least that any connected part of a match through the candidate
costs over par.
"""

import math
from collections.abc import Collection

import numpy as np

from p2pmatch.arrays import Bytes, Floats, Ints, Keys, distinct
from p2pmatch.jobs.match.algorithm.beliefs import Beliefs, lowest
from p2pmatch.jobs.match.algorithm.minplus import Arcs
from p2pmatch.jobs.match.algorithm.pattern import End, MemoryLimitError
from p2pmatch.jobs.match.algorithm.plan import Plan
from p2pmatch.jobs.match.algorithm.pricing import Pricing
from p2pmatch.jobs.match.algorithm.propagation.channels import SILENT, Channel, Channels
from p2pmatch.jobs.match.algorithm.propagation.messages import BeliefMessage, Method
from p2pmatch.jobs.match.algorithm.propagation.neighbour import Neighbour

_SPARE_KEY_BITS = 8
"""About one node in 2**8 shares its short key with another, which can only blur a belief."""
_STILL = 1e-3


class ShardPropagator:
    def __init__(
        self, pricing: Pricing, plan: Plan, method: Method, others: Collection[int], memory: int
    ) -> None:
        pattern, keys = pricing.pattern, pricing.segment.keys
        self._pricing, self._pattern, self._method, self._keys = pricing, pattern, method, keys
        self.channels = channels = Channels(pattern, plan)
        self._memory, self._plan = memory, plan
        self._candidates: list[Ints] = [np.empty(0, np.intp)] * pattern.size
        self._check_memory(others)
        bits = min(max(plan.sizes).bit_length() + _SPARE_KEY_BITS, 48)
        short_keys, lists = keys >> np.uint64(64 - bits), 1 if method.push else pattern.size
        self.borders = {other: Neighbour(channels, method, short_keys, lists) for other in others}
        self._places = math.ceil(method.active * len(keys))
        self._numbers = np.full((pattern.size, len(keys)), -1, np.int32)
        """For each query node, the candidate number of each data node."""
        self._own: Bytes = np.full((len(channels.all), len(keys)), SILENT, np.uint8)
        for number, channel in enumerate(channels.all):
            if channel.terms:
                self._own[number] = channel.levels.level(self._row_costs(channel))
        self._heard: Bytes = np.full_like(self._own, SILENT)
        self._news: dict[int, list[tuple[Ints, int]]] = {}
        """By channel: the nodes heard of since the last step, and how many steps late."""
        pairs = [(end.near, end.far) for end in channels.ends[::2]]
        self.beliefs = Beliefs(pattern.size, pairs, (channels.lowest, pattern.ceiling))
        self.active: list[Ints] = [np.empty(0, np.intp)] * pattern.size
        """For each query node, the data nodes that made messages in the last step."""
        self.still = False
        """The last step moved no belief."""
        for node in range(pattern.size):
            self._admit_cheapest(node)

    def read(self, sender: int, message: BeliefMessage) -> None:
        if sender in self.borders:
            late = max(self.beliefs.steps - message.step, 0)
            for channel, nodes in self.borders[sender].read(message):
                self._news.setdefault(channel, []).append((nodes, late))

    def withdraw(self, other: int) -> None:
        """Take another propagator's messages back out, as if they had never come."""
        if border := self.borders.pop(other, None):
            for channel, levels in enumerate(border.heard):
                nodes = np.flatnonzero(levels != SILENT)
                self._news.setdefault(channel, []).append((nodes, self.beliefs.steps))

    def step(self) -> None:
        """Steps 2 and 3 of the paper: Eq. 5 to 8 around the active nodes."""
        nodes, ends, before = (
            range(self._pattern.size),
            self.channels.ends,
            self.beliefs.smoothed[:],
        )
        self._take_news()
        hopes = [self._activate(node) for node in nodes]
        arcs = [self._arcs(ends[n : n + 2], hopes) for n in range(0, len(ends), 2)]
        self._check_memory(self.borders, sum(map(len, arcs)))
        unlisted = [
            self.channels.all[n].levels.value(self._heard[n, self._candidates[end.near]])
            for n, end in enumerate(ends)
        ]
        costs = [self._costs(node, self._candidates[node]) for node in nodes]
        self.beliefs.sweep(costs, arcs, unlisted, *self._delays())
        for number, end in enumerate(ends if self.borders else ()):
            candidates, beyond = self._candidates[end.near], number // 2
            far = self.beliefs.without(beyond, 1 - end.side)
            message = arcs[beyond].product(end.side, far, np.zeros(len(candidates)))
            self._own[number, candidates] = self.channels.all[number].levels.level(message)
        self.still = all(
            len(old) == len(new) and np.abs(old - new).max(initial=0) < _STILL
            for old, new in zip(before, self.beliefs.smoothed, strict=True)
        )

    def write(self, receivers: Collection[int]) -> dict[int, BeliefMessage]:
        """Step 4 of the paper."""
        if not receivers:
            return {}
        wanted = [np.arange(len(self._keys))] if self._method.push else self.active
        return {
            to: self.borders[to].write(self.beliefs.steps, wanted, self._own) for to in receivers
        }

    def best(self, count: int) -> list[tuple[Keys, Floats]]:
        """For each query node, its best-believed candidates and their beliefs (Eq. 12)."""
        found = []
        for candidates, beliefs in zip(self._candidates, self.beliefs.smoothed, strict=True):
            chosen = lowest(beliefs, count)
            found.append((self._keys[candidates[chosen]], beliefs[chosen]))
        return found

    def _row_costs(self, channel: Channel) -> Floats:
        segment = self._pricing.segment
        totals = np.zeros(segment.row_count)
        for prices in self._pricing.row_prices(channel.node)[channel.terms or slice(0)]:
            totals += prices.filled.take(prices.codes)
        costs = np.full(segment.node_count, np.inf)
        np.minimum.at(costs, segment.row_node, totals)
        return costs

    def _costs(self, node: int, nodes: Ints | slice) -> Floats:
        """Over par. A row that nobody has told of counts as blank."""
        costs = np.full(len(self._keys[nodes]), -self.channels.pars[node])
        for number, channel in enumerate(self.channels.all):
            if channel.terms and channel.node == node:
                levels = np.minimum(self._own[number, nodes], self._heard[number, nodes])
                costs += channel.levels.value(levels)
        pins = self._pricing.pin_costs(node)
        return costs if pins is None else costs + pins[nodes]

    def _admit(self, node: int, nodes: Ints) -> Ints:
        numbers, known = self._numbers[node], self._candidates[node]
        fresh = distinct(nodes[numbers[nodes] < 0])
        numbers[fresh] = np.arange(len(known), len(known) + len(fresh))
        self._candidates[node] = np.append(known, fresh)
        admitted: Ints = numbers[nodes]
        return admitted

    def _admit_cheapest(self, node: int) -> None:
        """Messages only lower a belief, so no other node can earn a place without one."""
        self._admit(node, lowest(self._costs(node, slice(None)), self._places))

    def _take_news(self) -> None:
        repriced = set()
        for number, news in self._news.items():
            channel = self.channels.all[number]
            self._heard[number] = SILENT
            for border in self.borders.values():
                np.minimum(self._heard[number], border.heard[number], out=self._heard[number])
            if channel.terms:
                repriced.add(channel.node)
            else:
                self._admit(channel.node, np.concatenate([nodes for nodes, _ in news]))
        for node in repriced:
            self._admit_cheapest(node)

    def _delays(self) -> tuple[dict[int, Ints], dict[int, Ints]]:
        """For `Beliefs.sweep`: how late the news of costs was, and that of messages."""
        costs: dict[int, Ints] = {}
        messages: dict[int, Ints] = {}
        for number, news in self._news.items():
            channel = self.channels.all[number]
            table, name = (costs, channel.node) if channel.terms else (messages, number)
            for nodes, late in (item for item in news if item[1]):
                count = len(self._candidates[channel.node])
                delays = table.setdefault(name, np.zeros(count, np.int64))
                numbers = self._numbers[channel.node, nodes]
                np.maximum.at(delays, numbers[numbers >= 0], late)
        self._news.clear()
        return costs, messages

    def _activate(self, node: int) -> Floats:
        """Give the places to the best-believed (Eq. 23). Returns the beliefs of `active[node]`.

        A place stays idle if even a perfect edge would leave its node's message at par or above.
        """
        candidates, beliefs = self._candidates[node], self.beliefs
        priorities = self._costs(node, candidates)
        known = len(beliefs.costs[node])
        priorities[:known] += beliefs.current[node] - beliefs.costs[node]
        chosen = lowest(priorities, self._places)
        chosen = chosen[priorities[chosen] < max(self.channels.slack[self._pattern.size :] or [0])]
        chosen = chosen[candidates[chosen].argsort()]
        self.active[node] = candidates[chosen]
        return priorities[chosen]

    def _arcs(self, ends: list[End], hopes: list[Floats]) -> Arcs:
        """A link's edges at active nodes that could carry a message under par."""
        par, pieces = self.channels.pars[self._pattern.size + ends[0].link], []
        for end in ends:
            nodes = self.active[end.near]
            asked, edges, near, far = self._pricing.edges_at(end, nodes, nodes + 1)
            costs = self._pricing.edge_costs(end.link, edges) - par
            kept = np.flatnonzero((costs + hopes[end.near][asked] < 0) & (near != far))
            pair = self._numbers[end.near, near[kept]], self._admit(end.far, far[kept])
            pieces.append((pair[end.side], pair[1 - end.side], costs[kept]))
        sources, targets, costs = map(np.concatenate, zip(*pieces, strict=True))
        return Arcs((sources, targets), costs)

    def _check_memory(self, others: Collection[int], arcs: int = 0) -> None:
        size, width = self._pattern.size, len(self.channels.all)
        tables = len(self._keys) * (4 * size + 3 * width + len(others) * (width + size + 4))
        if self._method.push:
            tables += (width + 4) * sum(self._plan.sizes[other] for other in others)
        beliefs = sum(24 * len(self._candidates[channel.node]) for channel in self.channels.all)
        if tables + beliefs + 32 * (sum(map(len, self._candidates)) + arcs) > self._memory:
            raise MemoryLimitError(
                f"the beliefs need more than the limit of {self._memory >> 20} MB; "
                "lower --active, or use the proven search"
            )
