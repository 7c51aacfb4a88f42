"""The originator's half: choose the sources, set the pace, and keep the best ranking so far."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.errors import InputError
from p2pmatch.jobs.centrality import model
from p2pmatch.jobs.centrality.algorithm.pace import MemberLoad, Pace, forecast
from p2pmatch.jobs.centrality.algorithm.sampling import estimate, shuffled
from p2pmatch.jobs.centrality.messages import CENTRALITY, LAY_OUT, ROUND, LayOut, Leaders, WalkFrom
from p2pmatch.jobs.core.group import GroupOriginator
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.gathering.aliases import keys_at
from p2pmatch.jobs.gathering.model import Layout, Recipe, Selection
from p2pmatch.jobs.gathering.originator import run_job
from p2pmatch.network.endpoint import Endpoint

_LEADERS_SHOWN = 10
_UNKNOWN_NAMED = 5


@dataclass(frozen=True)
class BrokerRanking:
    """The leading nodes of every home, merged into one ranking."""

    leaders: Mapping[int, Leaders] = field(default_factory=dict)
    """Each member's latest reply. A node has one home, so no node is in two."""
    used: int = 0
    total: int | None = None
    nodes: int = 0
    """With an edge: those that a path can touch."""
    scale: float = 1.0

    def after(self, sources: int, leaders: Mapping[int, Leaders]) -> "BrokerRanking":
        return replace(self, leaders={**self.leaders, **leaders}, used=self.used + sources)

    def top(self, k: int | None, endpoint: Endpoint) -> tuple[model.Broker, ...]:
        if not self.leaders or self.total is None:
            return ()
        homes = self.leaders.values()
        ids = [name for home in homes for name in home.ids]
        sums, squares = np.hstack([unpack_array(h.totals, float).reshape(2, -1) for h in homes])
        # Ties fall in order of key, as they did at each home.
        best = np.lexsort((keys_at(endpoint, ids), -sums))[:k]
        found = estimate(sums[best], squares[best], self.used, self.total, self.nodes)
        values = (np.array(found) * self.scale).tolist()
        return tuple(map(model.Broker, [ids[i] for i in best], *values))


async def rank_brokers(
    endpoint: Endpoint,
    options: model.CentralityOptions,
    control: Control,
    on_progress: Callable[[model.CentralityProgress], None] | None = None,
) -> model.CentralityResult:
    """Rank nodes by betweenness: the shortest paths between other nodes that run through them.

    Paths are unweighted, a pair with several shortest paths shares one unit among them, and
    parallel edges count once. The cost is sources × edges. Sources are taken in a random order,
    so a run that stops early is a sample, with the same error bounds. `on_progress` is called
    after each round; the first is a small trial, which foretells the traffic of the rest.
    """
    result = await run_job(CentralityRecipe(), endpoint, options, control, on_progress)
    gathered = result.gathered and result.exact_bytes is not None
    return replace(result, exact_bytes=result.stats.bytes) if gathered else result


class CentralityRecipe(
    Recipe[model.CentralityOptions, model.CentralityResult, model.CentralityProgress]
):
    types = model.CentralityOptions, model.CentralityResult, model.CentralityProgress
    item_bytes = 400
    ids_field = "sources"

    def originator(
        self,
        endpoint: Endpoint,
        options: model.CentralityOptions,
        control: Control,
        on_progress: Callable[[model.CentralityProgress], None] | None,
    ) -> "CentralityOriginator":
        return CentralityOriginator(Job(endpoint, CENTRALITY, None, control), options, on_progress)

    def selection(self, options: model.CentralityOptions) -> Selection:
        return Selection()

    def forecast(self, options: model.CentralityOptions, layout: Layout, _: list[None]) -> float:
        """Laying out, and then for each source the nodes on a border, out and back."""
        if layout.shards == 1:
            return 0.0
        border = layout.repeated * layout.mentions
        sources = len(options.sources or ()) or layout.mentions - border
        sources = min(sources, options.samples or sources)
        laying_out = 8 * layout.mentions + 16 * border + 3 * layout.repeated * layout.edges
        return 4000 * layout.shards**2 + laying_out + 5 * sources * border


class CentralityOriginator(GroupOriginator[None, model.CentralityResult]):
    """Its ranking always rests on whole rounds of one attempt, and on no shard that is lost."""

    def __init__(
        self,
        job: Job[None],
        options: model.CentralityOptions,
        on_progress: Callable[[model.CentralityProgress], None] | None,
    ) -> None:
        super().__init__(job)
        self._options, self._on_progress = options, on_progress
        self._best = BrokerRanking()
        self._lost_by_then: set[int] = set()
        self._unknown: tuple[str, ...] = ()
        self._exact_bytes: int | None = None

    def result(self) -> model.CentralityResult:
        best = self._best if self._lost_by_then == self.job.lost else BrokerRanking()
        outcome = self.job.outcome("proven" if best.used == best.total else "complete")
        nodes = best.top(self._options.k, self.job.endpoint)
        return model.CentralityResult(
            outcome, nodes, best.used, best.total, self._unknown, self._exact_bytes
        )

    async def work(self) -> None:
        loads, sources, total = await self._lay_out()
        walkers = [member for member, load in enumerate(loads) if load.own] if total else []
        # Nodes whose home takes no part lie on no path, so one report of them is enough.
        idle = [member for member in self.group.members if member not in walkers]
        replies = await self.group.ask_each(idle, ROUND, WalkFrom(b"", 0, [], self._options.k))
        ranking = BrokerRanking(
            leaders=dict(zip(idle, replies, strict=True)),
            total=total,
            nodes=sum(load.own for load in loads),
            scale=0.5 if self._options.undirected else 1.0,
        )
        if walkers:
            await self._walk(ranking, sources, walkers, [loads[member] for member in walkers])
        else:
            self._exact_bytes = self.job.meter.bytes
            self._keep(ranking)

    async def _lay_out(self) -> tuple[list[MemberLoad], Keys, int]:
        """The members' loads, the sources to use in order, and how many an exact run has."""
        options, ids = self._options, self._options.sources
        given = (
            None
            if ids is None
            else pack_array(distinct(keys_at(self.job.endpoint, ids)), np.uint64)
        )
        undirected, reverse = bool(options.undirected), bool(options.reverse)
        how = LayOut(undirected, reverse, given, options.samples, options.seed)
        homes = await self.group.ask_each(self.group.members, LAY_OUT, how)
        self._check_sources(unpack_array(b"".join(home.known for home in homes), np.uint64))
        sampled = unpack_array(b"".join(home.sampled for home in homes), np.uint64)
        sources = shuffled(sampled, options.seed)[: options.samples]
        return [home.load for home in homes], sources, sum(home.starts for home in homes)

    def _check_sources(self, known: Keys) -> None:
        ids = list(dict.fromkeys(self._options.sources or ()))
        self._unknown = tuple(
            ids[i] for i in np.flatnonzero(~np.isin(keys_at(self.job.endpoint, ids), known))
        )
        if self._unknown and not self.job.outcome("proven").peers.missing:
            named = ", ".join(map(repr, self._unknown[:_UNKNOWN_NAMED]))
            more = len(self._unknown) - _UNKNOWN_NAMED
            named += f" and {more} more" if more > 0 else ""
            raise InputError(f"no node has the id {named}; ids are compared exactly, as text")

    async def _walk(
        self, ranking: BrokerRanking, sources: Keys, walkers: list[int], loads: Sequence[MemberLoad]
    ) -> None:
        meter, pace = self.job.meter, Pace.first(loads)
        before, rounds, deepest = replace(meter), 0, 0
        while ranking.used < len(sources):
            chosen = sources[ranking.used :][: pace.width]
            asked = WalkFrom(pack_array(chosen, np.uint64), pace.batch, walkers, self._options.k)
            leaders = await self.group.ask_each(walkers, ROUND, asked)
            ranking = ranking.after(len(chosen), dict(zip(walkers, leaders, strict=True)))
            self._keep(ranking)
            rounds, deepest = rounds + 1, max(deepest, *(home.depth for home in leaders))
            pace = pace.after(loads, deepest)
            sent = meter.bytes - before.bytes, meter.messages - before.messages
            left = (ranking.total or 0) - ranking.used
            to_come = forecast(*sent, (ranking.used, left), (rounds, pace.rounds(left)))
            self._exact_bytes = meter.bytes + to_come
            self._report(ranking, len(sources), self._exact_bytes)

    def _report(self, ranking: BrokerRanking, planned: int, exact_bytes: int) -> None:
        if self._on_progress:
            most = min(self._options.k or _LEADERS_SHOWN, _LEADERS_SHOWN)
            shown = ranking.top(most, self.job.endpoint)
            sent = self.job.meter.bytes
            progress = model.CentralityProgress(ranking.used, planned, shown, sent, exact_bytes)
            self._on_progress(progress)

    def _keep(self, ranking: BrokerRanking) -> None:
        """An earlier attempt's ranking stands until it is overtaken, unless its data is gone."""
        if ranking.used >= self._best.used or self._lost_by_then != self.job.lost:
            self._best, self._lost_by_then = ranking, set(self.job.lost)
