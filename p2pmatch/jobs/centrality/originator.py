"""The originator's half: choose the sources, set the pace, and keep the best ranking so far."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.errors import InputError
from p2pmatch.graph.strings import keys_of
from p2pmatch.jobs.centrality.algorithm.sampling import shuffled
from p2pmatch.jobs.centrality.codec import pack_keys, unpack_keys
from p2pmatch.jobs.centrality.model import (
    CentralityOptions,
    CentralityProgress,
    CentralityResult,
)
from p2pmatch.jobs.centrality.pace import Load, Pace, forecast
from p2pmatch.jobs.centrality.ranking import Standings
from p2pmatch.jobs.core.group import WorkerGroup
from p2pmatch.jobs.core.job import Control, Job
from p2pmatch.network.endpoint import Endpoint, Meter

_LEADERS_SHOWN = 10
_UNKNOWN_NAMED = 5


async def rank_brokers(
    endpoint: Endpoint,
    options: CentralityOptions,
    control: Control,
    on_progress: Callable[[CentralityProgress], None] | None = None,
) -> CentralityResult:
    """Rank nodes by betweenness: the shortest paths between other nodes that run through them.

    Paths are unweighted, a pair with several shortest paths shares one unit among them, and
    parallel edges count once. The cost is sources × edges. Sources are taken in a random order,
    so a run that stops early is a sample, with the same error bounds. `on_progress` is called
    after each round; the first is a small trial, which foretells the traffic of the rest.
    """
    async with Job(endpoint, "centrality", None, control) as job:
        panel = WorkerGroup(job)
        run = _Run(job, panel, options, on_progress)
        await panel.run(run.attempt)
        return run.result()


class _Run:
    def __init__(
        self,
        job: Job,
        panel: WorkerGroup,
        options: CentralityOptions,
        on_progress: Callable[[CentralityProgress], None] | None,
    ) -> None:
        self._job, self._panel, self._options, self._on_progress = job, panel, options, on_progress
        self._best = Standings()
        self._lost_by_then: set[int] = set()
        self._unknown: tuple[str, ...] = ()
        self._exact_bytes: int | None = None

    def result(self) -> CentralityResult:
        best = self._best if self._lost_by_then == self._job.lost else Standings()
        outcome = self._job.outcome("proven" if best.used == best.total else "complete")
        nodes = best.top(self._options.k)
        return CentralityResult(
            outcome, nodes, best.used, best.total, self._unknown, self._exact_bytes
        )

    async def attempt(self) -> None:
        loads, sources, total = await self._lay_out()
        walkers = [seat for seat, load in enumerate(loads) if load.own] if total else []
        # Nodes whose home takes no part lie on no path, so one report of them is enough.
        idle = [seat for seat in self._panel.seats if seat not in walkers]
        replies = await self._panel.ask(idle, "round", b"", 0, [], self._options.k)
        standings = Standings(
            leaders={seat: reply[1] for seat, reply in zip(idle, replies, strict=True)},
            total=total,
            nodes=sum(load.own for load in loads),
            scale=0.5 if self._options.undirected else 1.0,
        )
        if walkers:
            await self._walk(standings, sources, walkers, [loads[seat] for seat in walkers])
        else:
            self._exact_bytes = self._job.meter.bytes
            self._keep(standings)

    async def _lay_out(self) -> tuple[list[Load], Keys, int]:
        """The members' loads, the sources to use in order, and how many an exact run has."""
        options = self._options
        given = None if options.sources is None else pack_keys(distinct(keys_of(options.sources)))
        asked = options.undirected, options.reverse, given, options.samples, options.seed
        replies = await self._panel.ask(self._panel.seats, "lay out", *asked)
        loads, counts, starts, known = zip(*replies, strict=True)
        self._check_sources(unpack_keys(b"".join(known)))
        sources = shuffled(unpack_keys(b"".join(starts)), options.seed)[: options.samples]
        return [Load(*load) for load in loads], sources, sum(counts)

    def _check_sources(self, known: Keys) -> None:
        ids = list(dict.fromkeys(self._options.sources or ()))
        self._unknown = tuple(ids[i] for i in np.flatnonzero(~np.isin(keys_of(ids), known)))
        if self._unknown and not self._job.outcome("proven").peers.missing:
            named = ", ".join(map(repr, self._unknown[:_UNKNOWN_NAMED]))
            more = len(self._unknown) - _UNKNOWN_NAMED
            named += f" and {more} more" if more > 0 else ""
            raise InputError(f"no node has the id {named}; ids are compared exactly, as text")

    async def _walk(
        self, standings: Standings, sources: Keys, walkers: list[int], loads: Sequence[Load]
    ) -> None:
        meter, pace = self._job.meter, Pace.first(loads)
        before, rounds, deepest = replace(meter), 0, 0
        while standings.used < len(sources):
            chosen = sources[standings.used :][: pace.width]
            asked = pack_keys(chosen), pace.batch, walkers, self._options.k
            depths, leaders = zip(*await self._panel.ask(walkers, "round", *asked), strict=True)
            standings = standings.after(len(chosen), dict(zip(walkers, leaders, strict=True)))
            self._keep(standings)
            rounds, deepest = rounds + 1, max(deepest, *depths)
            pace = pace.after(loads, deepest)
            sent = Meter(meter.bytes - before.bytes, meter.messages - before.messages)
            left = (standings.total or 0) - standings.used
            to_come = forecast(sent, standings.used, rounds, left, pace.rounds(left))
            self._exact_bytes = meter.bytes + to_come
            self._report(standings, len(sources), self._exact_bytes)

    def _report(self, standings: Standings, planned: int, exact_bytes: int) -> None:
        if self._on_progress:
            shown = standings.top(min(self._options.k or _LEADERS_SHOWN, _LEADERS_SHOWN))
            sent = self._job.meter.bytes
            self._on_progress(CentralityProgress(standings.used, planned, shown, sent, exact_bytes))

    def _keep(self, standings: Standings) -> None:
        """An earlier attempt's ranking stands until it is overtaken, unless its data is gone."""
        if standings.used >= self._best.used or self._lost_by_then != self._job.lost:
            self._best, self._lost_by_then = standings, set(self._job.lost)
