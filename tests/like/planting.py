"""Transactions with planted fan-out-then-fan-in groups, and decoys in another order."""

from dataclasses import dataclass

import numpy as np

from p2pmatch.graph.builder import SegmentBuilder
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.like.model import LikeOptions

HOUR, DAY, EPOCH = 3600, 86_400, 1_700_000_000


@dataclass(frozen=True)
class Setting:
    accounts: int = 3000
    background: int = 20_000
    days: int = 120
    hubs: bool = False
    """Some accounts take part in far more of the background than others."""
    groups: int = 11
    """With the example."""
    decoys: int = 40
    middlemen: tuple[int, int] = (4, 4)
    amount: float = 2000
    """What a middleman typically gets. The background's median is 150."""
    spread: float = 0.2
    """Groups differ in amount, and in pace, by about this many factors of e."""
    jitter: float = 0.1
    """And so do the amounts within a group."""
    interleaved: bool = False
    """Each middleman passes the money on after his own delay, rather than all after a pause."""
    chatter: int = 0
    """Unrelated transactions along each link of a group, at any time."""
    strays: int = 0
    """Unrelated transactions between members of the example, within its period."""
    step: int = 1
    """Times are rounded down to this many seconds."""


@dataclass(frozen=True)
class Planted:
    rows: list[tuple[str, str, float, int]]
    """Source, target, amount and time."""
    groups: list[list[str]]
    """The first is the example. Each is its source, its middlemen and its sink."""
    periods: list[tuple[int, int]]

    @property
    def options(self):
        return LikeOptions(tuple(self.groups[0]), *self.periods[0], gather=False)

    def precision(self, found, places=10):
        """The share of the ten other planted groups that the first places hold."""
        hits = {
            number
            for ids in list(found)[:places]
            for number, group in enumerate(self.groups[1:])
            if (members := set(ids) - {None}) <= set(group) and {group[0], group[-1]} <= members
        }
        return len(hits) / 10


def shard_of(rows, columns=("amount", "time")):
    builder = SegmentBuilder()
    if rows:
        sources, targets, *cells = (
            [str(cell) for cell in each] for each in zip(*rows, strict=True)
        )
        builder.add_edges(sources, targets, dict(zip(columns, cells, strict=True)))
    return Shard((builder.build(),))


def plant(setting, seed):
    random = np.random.default_rng(seed)
    span = setting.days * DAY
    weights = np.arange(1, setting.accounts + 1) ** (-0.7 if setting.hubs else 0.0)
    ends = random.choice(setting.accounts, (2, setting.background), p=weights / weights.sum())
    amounts = random.lognormal(5, 1, setting.background)
    rows = list(zip(*ends, amounts, random.uniform(0, span, setting.background), strict=True))
    free, groups, periods = random.permutation(setting.accounts).tolist(), [], []
    for number in range(setting.groups + setting.decoys):
        size = random.integers(setting.middlemen[0], setting.middlemen[1] + 1)
        source, *middle, sink = members = [free.pop() for _ in range(size + 2)]
        pairs = [(source, each) for each in middle] + [(each, sink) for each in middle]
        paid = setting.amount * random.lognormal(
            random.normal(0, setting.spread), setting.jitter, size
        )
        times = _times(random, size, setting.interleaved) * random.lognormal(0, setting.spread)
        if number >= setting.groups:
            times = _disordered(random, times, number % 3)
        times += random.uniform(0, span - times.max())
        rows += zip(*zip(*pairs, strict=True), np.append(paid, 0.97 * paid), times, strict=True)
        rows += [
            (*p, random.lognormal(5, 1), random.uniform(0, span)) for p in pairs * setting.chatter
        ]
        for _ in range(setting.strays * (number == 0)):
            stray = random.choice(members, 2, replace=False)
            rows.append((*stray, random.lognormal(5, 1), random.uniform(times.min(), times.max())))
        if number < setting.groups:
            groups.append([f"a{each}" for each in members])
            periods.append((_stamp(times.min(), setting), _stamp(times.max(), setting)))
    rows = [(f"a{a}", f"a{b}", round(float(x), 2), _stamp(t, setting)) for a, b, x, t in rows]
    return Planted(rows, groups, periods)


def _stamp(time, setting):
    return EPOCH + int(time) // setting.step * setting.step


def _times(random, size, interleaved):
    """Of the payments to the middlemen, and then of theirs."""
    out = random.uniform(0, 10 * HOUR, size)
    delays = random.uniform(HOUR, 8 * HOUR, size)
    return np.append(out, out + delays if interleaved else 24 * HOUR + delays)


def _disordered(random, times, way):
    """The same times with the halves swapped, or run backwards, or shuffled."""
    size = len(times) // 2
    if way < 2:
        return [np.roll(times, size), times.max() - times][way]
    while (times[:size] < times[size:]).all():
        times = random.permutation(times)
    return times
