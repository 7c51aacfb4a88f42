"""Groups' transactions in order, and the features of Graph QuBE's Tables 2 and 3.

Every deviation is a difference of standardised amounts, so none depends on the other groups.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Floats, Ints, group_starts, run_heads
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.shape import ExampleShape


@dataclass(frozen=True, eq=False)
class Events:
    """The transactions of many groups along the example's links, one group after another."""

    shape: ExampleShape
    groups: int
    group: Ints
    link: Ints
    time: Floats
    amount: Floats
    size: Floats
    """The standardised amount."""
    usual: Floats
    """In the same units, two columns: the receiver's mean credit and the sender's mean debit."""

    def __len__(self) -> int:
        return len(self.time)

    def where(self, chosen: Ints) -> "Events":
        values = (column[chosen] for column in (self.time, self.amount, self.size, self.usual))
        return Events(self.shape, self.groups, self.group[chosen], self.link[chosen], *values)

    def in_order(self, precedence: Floats) -> "Events":
        """By group and time. Within one moment, links go by `precedence`, as in the example."""
        ties = *self.usual.T, self.amount, self.shape.kinds[self.link], precedence[self.link]
        return self.where(np.lexsort((*ties, self.time, self.group)))

    @cached_property
    def starts(self) -> Ints:
        return group_starts(self.group, self.groups)

    def own_features(self) -> dict[str, Floats]:
        """Table 2: each amount beside all others, and beside its two accounts' whole history."""
        credit_dev, debit_dev = self.size - self.usual.T
        return {"dev_pop": self.size, "credit_dev": credit_dev, "debit_dev": debit_dev}

    def gaps(self) -> Floats:
        return self._steps(self.time)

    def step_features(self, waits: QuantileScale) -> dict[str, Floats]:
        """The part of Table 3 that looks at the transaction before; NaN for the first."""
        return {"t_since_previous": waits(self.gaps()), "rel_amt": self._steps(self.size)}

    def window_features(self) -> dict[str, Floats]:
        """The rest of Table 3, where a group's window is all its events, and three on flow.

        Those compare the amount with what the sender receives in the window, and say how much of
        that it has by then, and how much of what the receiver pays it has paid. They tell passing
        money on from paying it first, however the accounts' turns interleave.
        """
        senders, receivers = self.group * self.shape.size + self.shape.links[self.link].T
        return {
            "dev_pop_window": self._beside_others(self.group),
            "dev_own_credits": self._beside_others(receivers),
            "dev_own_debits": self._beside_others(senders),
            "passed_on": self.size - self._mean_of(receivers, senders),
            "sender_paid": _share_before(receivers, senders),
            "receiver_spent": _share_before(senders, receivers),
        }

    def _steps(self, values: Floats) -> Floats:
        return np.where(run_heads(self.group), np.nan, np.diff(values, prepend=0))

    def _mean_of(self, owners: Ints, askers: Ints) -> Floats:
        """For each event, the mean size of its asker's events in `owners`; NaN if none."""
        accounts = self.groups * self.shape.size
        totals, counts = (np.bincount(owners, each, accounts) for each in (self.size, None))
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)[askers]

    def _beside_others(self, owners: Ints) -> Floats:
        others = np.bincount(owners)[owners] - 1
        totals = np.bincount(owners, self.size)[owners] - self.size
        return np.where(others > 0, self.size - totals / np.maximum(others, 1), 0.0)


def _share_before(owners: Ints, askers: Ints) -> Floats:
    """For each event, the share of its asker's events in `owners` that precede it; NaN if none."""
    count, places = len(owners), np.arange(len(owners))
    marks = np.sort(owners * count + places)
    first, now, last = (marks.searchsorted(askers * count + at) for at in (0, places, count))
    return np.where(last > first, (now - first) / np.maximum(last - first, 1), np.nan)
