"""The example of several accounts: fetched, checked and learned."""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from p2pmatch.arrays import Floats, Ints, run_heads
from p2pmatch.errors import InputError
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.like.algorithm.events import Events
from p2pmatch.jobs.like.algorithm.feature_table import standardise
from p2pmatch.jobs.like.algorithm.phase_model import PhaseModel
from p2pmatch.jobs.like.algorithm.scales import QuantileScale
from p2pmatch.jobs.like.algorithm.schemes import likely_schemes, part_of
from p2pmatch.jobs.like.algorithm.shape import ExampleShape
from p2pmatch.jobs.like.client import FeatureClient
from p2pmatch.jobs.like.model import Likeness, Phase, Transaction
from p2pmatch.jobs.like.overview import ALWAYS, DataOverview, NoExampleError, list_ids
from p2pmatch.query.limits import MAX_LINKS
from p2pmatch.query.model import Query

MOST_TRANSACTIONS = 5_000


@dataclass(frozen=True, eq=False)
class Example:
    ids: Sequence[str]
    """By position. In order of key, so that the order given makes no difference."""
    overview: DataOverview
    scales: Sequence[QuantileScale]
    features: Floats
    """Standardised."""
    model: PhaseModel

    @classmethod
    async def fetch(
        cls,
        client: FeatureClient,
        ids: Sequence[str],
        period: tuple[float, float],
        where: Query | None,
    ) -> "Example":
        ids = [ids[at] for at in client.keys_of(ids).argsort()]
        keys, pairs = client.keys_of(ids), np.argwhere(np.ones((len(ids), len(ids))))
        questions: list[Awaitable[Any]] = [
            client.scales(),
            client.features(keys),
            client.transactions(keys, pairs, np.tile(period, (len(pairs), 1)), where),
        ]
        scales, features, (rows, times, amounts) = await gather(questions)
        used, link = np.unique(rows, return_inverse=True)
        shape = ExampleShape(np.isin(np.arange(len(pairs)), used).reshape(len(ids), -1))
        if not len(rows) and where:
            raise NoExampleError(
                "--where keeps none of the transactions among the example's accounts"
                + ("" if period == ALWAYS else " in that period")
            )
        if not len(rows):
            lack = "none of the example's accounts pays another"
            lack = f"the example is not connected: {lack}" if period == ALWAYS else lack
            raise client.overview.nothing_in(period, lack)
        _check(shape, ids, len(rows), period, where is not None)
        usual = features[shape.links[link, ::-1], (0, 1)]
        scale, group = scales[-1], np.zeros(len(link), np.intp)
        events = Events(shape, 1, group, link, times, amounts, scale(amounts), scale(usual))
        standard = standardise(features, scales)
        return cls(ids, client.overview, scales, standard, PhaseModel.learn(events))

    @property
    def shape(self) -> ExampleShape:
        return self.model.example.shape

    def schemes(self) -> list["Example"]:
        """The same accounts with only some of their transactions, the most links first."""
        whole = self.model.example
        parts = [part_of(whole, chosen) for chosen in likely_schemes(whole)]
        parts.sort(key=lambda part: -len(part.shape.links))
        return [replace(self, model=PhaseModel.learn(part)) for part in parts]

    def itself(self) -> Likeness:
        states = np.arange(len(self.model.bounds) - 1).repeat(np.diff(self.model.bounds))
        phases = self._phases(self.model.example, states, self.ids)
        return Likeness(0.0, dict(zip(self.ids, self.ids, strict=True)), phases)

    def likeness(
        self, ids: Sequence[str | None], period: Events, cost: float, rank: int
    ) -> Likeness:
        """A group as it is listed, from its ids by position and the events of its best period."""
        model = self.model
        phases = self._phases(period, model.chain.path(model.emissions(period)), ids)
        orders = _acting_order(model.example, self.ids), _acting_order(period, ids)
        nodes = {
            name: ids[at] for name, at in zip(self.ids, self.shape.align(*orders), strict=True)
        }
        return Likeness(round(max(cost, 0.0), 9), nodes, phases, rank)

    def _phases(self, events: Events, states: Ints, ids: Sequence[str | None]) -> tuple[Phase, ...]:
        overview = self.overview
        transactions = [
            Transaction(
                ids[sender] or "",
                ids[receiver] or "",
                overview.write(time),
                amount if overview.columns.amount else None,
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
    shape: ExampleShape, ids: Sequence[str], count: int, period: tuple[float, float], chosen: bool
) -> None:
    joined = max((shape.reached(position) for position in range(shape.size)), key=len)
    if len(joined) < shape.size:
        apart = list_ids([name for position, name in enumerate(ids) if position not in joined])
        when = "" if period == ALWAYS else " in that period"
        when += " that --where keeps" * chosen
        raise NoExampleError(
            f"the example is not connected: no transaction{when} joins {apart} to "
            f"{list_ids([ids[position] for position in joined])}; add the accounts between them"
            + ("" if period == ALWAYS else ", or widen the period")
        )
    if count > MOST_TRANSACTIONS or len(shape.links) > MAX_LINKS:
        raise InputError(
            f"the example has {count:,} transactions between {len(shape.links):,} pairs, and the "
            f"limits are {MOST_TRANSACTIONS:,} and {MAX_LINKS}; narrow it with --from and --until, "
            "or --where"
        )


def _acting_order(events: Events, ids: Sequence[str | None]) -> list[int]:
    """Every position, by its first transaction; those without one come last."""
    acting = events.shape.links[events.link].ravel().tolist()
    idle = sorted(range(len(ids)), key=lambda position: ids[position] is None)
    return list(dict.fromkeys([*acting, *idle]))


def _kind(run: Sequence[Transaction]) -> str:
    several = len({each.source for each in run}) > 1, len({each.target for each in run}) > 1
    return [["transfer", "fan-out"], ["fan-in", "mixed"]][several[0]][several[1]]
