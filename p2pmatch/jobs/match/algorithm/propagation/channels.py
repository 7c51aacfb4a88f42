"""What shards tell each other about a data node, and the one byte in which each value travels.

Values are relative to *par*, a cost that a good match's part stays under. A message of 0 says that
nothing better than par is known beyond a link. That is also what a message counts as until it
comes, so only good news is ever sent, and a lost or filtered message harms no other.
"""

from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bytes, Floats
from p2pmatch.jobs.match.algorithm.pattern import End, Pattern
from p2pmatch.jobs.match.algorithm.plan import Plan

SILENT = 255
"""The level that stands for a value that was never sent."""
_PAR_SHARE = 1 / 3
"""Of a part's greatest cost. Higher tolerates more noise, and sends more."""
_PAR_FLOOR = 1 / 64
"""Makes depth count where every term is required and all costs are 0."""
_HOPS_OF_SUPPORT = 3
"""A message stops growing at this many perfect hops, or a cycle would feed it for ever."""
_HEAT_SHARE = 0.3


class Levels:
    """Even steps from `low` to `high`. These only rank, so they round to the nearest."""

    def __init__(self, low: float, high: float, silence: float) -> None:
        self._low, self._step = low, max(high - low, 2.0**-30) / (SILENT - 1)
        self._values = np.append(low + np.arange(SILENT) * self._step, silence)

    def level(self, values: Floats) -> Bytes:
        steps = np.rint((values - self._low) / self._step)
        levels: Bytes = steps.clip(0, SILENT - 1).astype(np.uint8)
        levels[values >= self._values[SILENT] - self._step / 2] = SILENT
        return levels

    def value(self, levels: Bytes) -> Floats:
        return self._values.take(levels)


@dataclass(frozen=True)
class Channel:
    """One value for each data node as `node`. Several shards' values combine by minimum."""

    node: int
    levels: Levels
    terms: slice | None = None
    """The row terms whose cost it carries; None for a forward or backward message."""


class Channels:
    """The same on every shard: the messages in the order of `Beliefs.messages`, then the costs."""

    def __init__(self, pattern: Pattern, plan: Plan) -> None:
        self.slack = slacks(pattern)
        self.pars = [
            min(profile.least, pattern.ceiling) + slack
            for profile, slack in zip(plan.profiles, self.slack, strict=True)
        ]
        self.heat = heat_of(pattern)
        self.ends: list[End] = [
            end
            for end in pattern.ends
            if end.near != end.far and not pattern.links[end.link].absent
        ]
        hop = max(self.slack[: pattern.size]) + max(self.slack[pattern.size :], default=0.0)
        self.lowest = -_HOPS_OF_SUPPORT * hop
        messages = Levels(self.lowest, 0.0, 0.0)
        self.all = [Channel(end.near, messages) for end in self.ends]
        for node, terms in enumerate(pattern.row_terms):
            # Where rows have gaps, each term may be at its best on another peer.
            apart = [slice(term, term + 1) for term in range(len(terms))]
            for some in apart if node in plan.ragged or not terms else [slice(None)]:
                dearest = sum(term.weight for term in terms[some] if not term.required)
                levels = Levels(0.0, dearest, float(pattern.blanks[node][some].sum()))
                self.all.append(Channel(node, levels, some))


def slacks(pattern: Pattern) -> list[float]:
    """For each part, how far par is above its least cost."""
    scales = (*pattern.node_scales, *pattern.edge_scales)
    return [scale.dearest * _PAR_SHARE + _PAR_FLOOR for scale in scales]


def heat_of(pattern: Pattern) -> float:
    """The difference in cost that makes a candidate e times less likely (Eq. 10)."""
    return _HEAT_SHARE * float(np.mean(slacks(pattern)))
