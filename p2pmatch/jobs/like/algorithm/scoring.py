"""Each group's best period under the example's model, and what that period costs.

Table 3 needs a window, and the window is what is sought. So Viterbi runs twice: from every start,
on the features that need no window, to choose the period; then over that period, on all of them.
A group's cost depends on its own transactions alone.
"""

from dataclasses import dataclass

import numpy as np

from p2pmatch.arrays import Bools, Floats, Ints, run_heads, spans
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.phase_model import PhaseModel

_ABSENT = 9.0
"""For each transaction too few. It outweighs one out of order, or periods would drop those."""
_VACANT = 1.0
"""For a group that fills none of the example's positions, and in proportion for fewer vacancies."""
_PACE = 0.1
"""For each factor of e by which a period is longer or shorter than the example's."""
_LONGEST = 1.5
"""A period has at most this many times the example's transactions."""
_EFFORT = 50_000
"""Starts times the example's length, for one group. Beyond it not every start is tried."""


@dataclass(frozen=True, eq=False)
class Scores:
    periods: Events
    """Each group's events in its best period."""
    costs: Floats
    """Per transaction, less the example's own."""


def score(model: PhaseModel, events: Events, filled: Bools) -> Scores:
    """`filled` says which positions (columns) each group has. Every group needs an event."""
    shape, example = events.shape, model.example
    uses = np.bincount(shape.kinds[example.link]) / np.bincount(shape.kinds)
    expected = filled[:, shape.links].all(axis=2) * uses[shape.kinds]
    events = events.in_order(model.precedence)
    starts, stops = _likely_periods(model, events, expected.sum(axis=1))
    costs = np.array(
        [
            _costs(model, events.where(spans(*each)[1]), expected)
            for each in zip(starts, stops, strict=True)
        ]
    )
    best = costs.argmin(axis=0), np.arange(events.groups)
    own = _costs(model, example, uses[None, shape.kinds])[0]
    periods = events.where(spans(starts[best], stops[best])[1])
    return Scores(periods, costs[best] + _VACANT * (1 - filled.mean(axis=1)) - own)


def _costs(model: PhaseModel, periods: Events, expected: Floats) -> Floats:
    """`expected` is how often each group (row) should use each link."""
    bounds, wanted = periods.starts, expected.sum(axis=1)
    unused = expected.copy()
    unused[periods.group, periods.link] = 0
    absent = np.maximum(unused.sum(axis=1), wanted - np.diff(bounds))
    totals = model.chain.costs(model.emissions(periods), bounds) + _ABSENT * absent
    durations = periods.time[bounds[1:] - 1] - periods.time[bounds[:-1]]
    costs: Floats = totals / wanted + _pace_costs(model, durations)
    return costs


def _pace_costs(model: PhaseModel, durations: Floats) -> Floats:
    slack = 4 * model.waits.knee
    return _PACE * np.abs(np.log((durations + slack) / (model.duration + slack)))


def _likely_periods(model: PhaseModel, events: Events, wanted: Floats) -> tuple[Ints, Ints]:
    """Where each group's (column) best periods begin and end, in each class of length (row).

    The first class is no longer than wanted. The others have room for 1, 2, 4 and so on unrelated
    transactions, which the first would take in at the price of one that belongs.
    """
    starts, limits = _stretches(events, wanted)
    groups = events.group[starts]
    wanted = wanted[groups]
    classes = 1 + int(max((limits - np.ceil(wanted)).max(), 0)).bit_length()
    best = np.full((classes, len(starts)), np.inf)
    lengths = np.zeros(best.shape, np.intp)
    own = model.own_costs(events)
    sweep = model.chain.sweep(own, own + model.step_costs(events), starts, limits)
    for length, costs in enumerate(sweep, 1):
        going = np.arange(costs.shape[1])
        totals = model.chain.finish(costs) + _ABSENT * np.maximum(wanted[going] - length, 0)
        durations = events.time[starts[going] + length - 1] - events.time[starts[going]]
        totals = totals / wanted[going] + _pace_costs(model, durations)
        rows = np.frexp(np.maximum(length - np.ceil(wanted[going]), 0))[1]
        better = np.flatnonzero(totals < best[rows, going])
        best[rows[better], better], lengths[rows[better], better] = totals[better], length
    orders = np.array([np.lexsort((starts, costs, groups)) for costs in best])
    chosen = orders[:, run_heads(np.sort(groups))]
    taken = np.take_along_axis(lengths, chosen, axis=1)
    # A group with too few events for a class offers its first period again.
    firsts = starts[np.where(taken > 0, chosen, chosen[0])]
    return firsts, firsts + np.where(taken > 0, taken, taken[0])


def _stretches(events: Events, wanted: Floats) -> tuple[Ints, Ints]:
    """Where a period may begin, and how many events it may take; the longest first."""
    bounds = events.starts
    strides = np.ceil(np.diff(bounds) * wanted / _EFFORT).astype(np.intp)
    places = np.arange(len(events)) - bounds[events.group]
    starts = np.flatnonzero(places % strides[events.group] == 0)
    groups = events.group[starts]
    most = np.ceil(_LONGEST * wanted).astype(np.intp)
    limits = np.minimum(bounds[groups + 1] - starts, most[groups])
    order = (-limits).argsort(kind="stable")
    return starts[order], limits[order]
