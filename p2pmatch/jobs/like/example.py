"""The example of several accounts: fetched, checked and learned."""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, run_heads
from p2pmatch.errors import InputError
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.filters import Sieve
from p2pmatch.jobs.like.algorithm.model import Model
from p2pmatch.jobs.like.algorithm.profiles import standardise
from p2pmatch.jobs.like.algorithm.scales import Scale
from p2pmatch.jobs.like.algorithm.shape import Shape
from p2pmatch.jobs.like.model import Likeness, Phase, Transaction
from p2pmatch.jobs.like.shards import Shards
from p2pmatch.jobs.like.survey import ALWAYS, NoExampleError, Survey, list_ids
from p2pmatch.query.limits import MAX_LINKS
from p2pmatch.query.model import Query

MOST_TRANSACTIONS = 5_000


@dataclass(frozen=True, eq=False)
class Example:
    ids: Sequence[str]
    """By seat. Sorted, so that the order in which they were given makes no difference."""
    survey: Survey
    scales: Sequence[Scale]
    features: Floats
    model: Model

    @classmethod
    async def fetch(
        cls, shards: Shards, ids: Sequence[str], period: tuple[float, float]
    ) -> "Example":
        ids = sorted(ids)
        keys, pairs = keys_of(ids), np.argwhere(np.ones((len(ids), len(ids))))
        questions: list[Awaitable[Any]] = [
            shards.scales(),
            shards.features(keys),
            shards.transactions(keys, pairs, np.tile(period, (len(pairs), 1))),
        ]
        scales, features, (rows, times, amounts) = await gather(questions)
        used, link = np.unique(rows, return_inverse=True)
        shape = Shape(np.isin(np.arange(len(pairs)), used).reshape(len(ids), -1))
        _check(shape, ids, len(rows), shards.survey, period)
        usual = features[shape.links[link, ::-1], (0, 1)]
        amount_scale = scales[-1]
        group = np.zeros(len(link), np.intp)
        events = Events(
            shape, 1, group, link, times, amounts, amount_scale(amounts), amount_scale(usual)
        )
        return cls(ids, shards.survey, scales, features, Model.learn(events))

    @property
    def shape(self) -> Shape:
        return self.model.example.shape

    def query(self, sieve: Sieve) -> Query:
        return sieve.query(standardise(self.features, self.scales), self.model.example)

    def itself(self) -> Likeness:
        states = np.arange(len(self.model.bounds) - 1).repeat(np.diff(self.model.bounds))
        phases = self._phases(self.model.example, states, self.ids)
        return Likeness(0.0, dict(zip(self.ids, self.ids, strict=True)), phases)

    def likeness(
        self, ids: Sequence[str | None], period: Events, cost: float, rank: int
    ) -> Likeness:
        """A group as it is listed, from its ids by seat and the events of its best period."""
        model = self.model
        phases = self._phases(period, model.chain.path(model.emissions(period)), ids)
        seats = self.shape.align(_acting_order(model.example, self.ids), _acting_order(period, ids))
        nodes = {name: ids[seat] for name, seat in zip(self.ids, seats, strict=True)}
        return Likeness(round(max(cost, 0.0), 9), nodes, phases, rank)

    def _phases(self, events: Events, states: Ints, ids: Sequence[str | None]) -> tuple[Phase, ...]:
        survey = self.survey
        transactions = [
            Transaction(
                ids[sender] or "",
                ids[receiver] or "",
                survey.write(time),
                amount if survey.columns.amount else None,
            )
            for (sender, receiver), time, amount in zip(
                self.shape.links[events.link].tolist(),
                events.time.tolist(),
                events.amount.tolist(),
                strict=True,
            )
        ]
        starts = np.flatnonzero(run_heads(states)).tolist()
        runs = [transactions[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
        return tuple(
            Phase(int(states[start]) + 1, run[0].time, run[-1].time, _kind(run), tuple(run))
            for start, run in zip(starts, runs, strict=True)
        )


def _check(
    shape: Shape, ids: Sequence[str], count: int, survey: Survey, period: tuple[float, float]
) -> None:
    if not count:
        lack = "none of the example's accounts pays another"
        raise survey.nothing_in(
            period, f"the example is not connected: {lack}" if period == ALWAYS else lack
        )
    joined = max((shape.reached(seat) for seat in range(shape.size)), key=len)
    if len(joined) < shape.size:
        apart = list_ids([name for seat, name in enumerate(ids) if seat not in joined])
        when = "" if period == ALWAYS else " in that period"
        raise NoExampleError(
            f"the example is not connected: no transaction{when} joins {apart} to "
            f"{list_ids([ids[seat] for seat in joined])}; add the accounts between them"
            + ("" if period == ALWAYS else ", or widen the period")
        )
    if count > MOST_TRANSACTIONS or len(shape.links) > MAX_LINKS:
        raise InputError(
            f"the example has {count:,} transactions between {len(shape.links):,} pairs, and the "
            f"limits are {MOST_TRANSACTIONS:,} and {MAX_LINKS}; narrow it with --from and --until"
        )


def _acting_order(events: Events, ids: Sequence[str | None]) -> list[int]:
    """Every seat, by its first transaction; those without one come last."""
    acting = events.shape.links[events.link].ravel().tolist()
    idle = sorted(range(len(ids)), key=lambda seat: (ids[seat] is None, ids[seat]))
    return list(dict.fromkeys([*acting, *idle]))


def _kind(run: Sequence[Transaction]) -> str:
    several = len({each.source for each in run}) > 1, len({each.target for each in run}) > 1
    return [["transfer", "fan-out"], ["fan-in", "mixed"]][several[0]][several[1]]
