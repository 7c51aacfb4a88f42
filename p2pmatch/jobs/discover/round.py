"""The originator's side of one round: the pieces propose, and then count each other's proposals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from p2pmatch.jobs.core.group import WorkerGroup
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.discover.algorithm.ranking import (
    Ledger,
    Standing,
    Summary,
    Tally,
    seal_of,
    still_valid,
)
from p2pmatch.jobs.discover.algorithm.shape import Shape
from p2pmatch.jobs.discover.model import MOST_COUNTED, DiscoveryOptions
from p2pmatch.jobs.discover.partition_server import Place, Plan

Report: TypeAlias = Callable[[Literal["mining", "counting"], int, int], None]
"""Is told the stage, and how many of its pieces are done of how many."""
_WAITS = 0.25, 2.0
"""Seconds between a peer's reports of its best so far: at first, and at most."""


class Round:
    def __init__(
        self,
        panel: WorkerGroup,
        options: DiscoveryOptions,
        plan: Plan,
        recalled: Sequence[Summary] = (),
    ) -> None:
        self._panel, self._options, self.plan = panel, options, plan
        self._summaries = dict(enumerate(recalled))
        self._mined = 0
        self.finished = False

    @classmethod
    async def first(
        cls,
        panel: WorkerGroup,
        options: DiscoveryOptions,
        places: Mapping[bytes, Place],
        directed: bool,
        *,
        fresh: bool,
    ) -> "Round":
        """Pieces with a stored summary keep their order, and new ones follow."""
        stored = {}
        if not fresh:
            packed = await panel.ask(panel.seats, "recall", directed)
            found = {name: packed[place.seat][place.slot] for name, place in places.items()}
            stored = {name: Summary.unpack(summary) for name, summary in found.items() if summary}
        valid = still_valid(stored)
        order = list(dict.fromkeys([*valid, *places]))
        plan = Plan(directed, [], [places[name] for name in order], seal_of(order), len(valid))
        return cls(panel, options, plan, [stored[name] for name in valid])

    def after(self, winner: Shape) -> "Round":
        plan = replace(self.plan, layers=[*self.plan.layers, winner], recalled=0)
        return Round(self._panel, self._options, plan)

    @property
    def summaries(self) -> list[Summary]:
        return [self._summaries[position] for position in sorted(self._summaries)]

    @property
    def length(self) -> float:
        return sum(summary.length for summary in self._summaries.values())

    def standings(self) -> list[Standing]:
        return Ledger(self._options.measure, self.summaries).standings(finished=self.finished)

    async def play(self, report: Report) -> None:
        if not await self._mine(report):
            self.plan, self._summaries = replace(self.plan, recalled=0), {}
            await self._mine(report)
        # Old pieces count a new shape only if Eq. 3 puts it among the leaders.
        most = self._options.proposals if self.plan.recalled else MOST_COUNTED
        await self._count(Ledger(self._options.measure, self.summaries).shortlist(most), report)
        self.finished = True

    async def _mine(self, report: Report) -> bool:
        """False if a new piece changes labels that the stored summaries went by."""
        await self._panel.ask(self._panel.seats, "plan", self.plan.pack())
        self._mined = 0
        return all(await gather(self._mine_at(seat, report) for seat in self._panel.seats))

    async def _mine_at(self, seat: int, report: Report) -> bool:
        places, recalled = self.plan.places, self.plan.recalled
        for position in range(recalled, len(places)):
            done, wait = places[position].seat != seat, _WAITS[0]
            while not done:
                done, relabels, summary = await self._ask(position, "mine", wait)
                if relabels:
                    return False
                if summary:
                    self._summaries[position] = Summary.unpack(summary)
                self._mined += done
                wait = min(1.5 * wait, _WAITS[1])
                report("mining", self._mined, len(places) - recalled)
        return True

    async def _count(self, shortlist: list[Shape], report: Report) -> None:
        turns = {
            position: shapes
            for position, summary in enumerate(self.summaries)
            if (shapes := [shape for shape in shortlist if shape not in summary.counted])
        }
        packed = {position: [shape.pack() for shape in turns[position]] for position in turns}
        # Counting goes in turn, but each peer can fetch its first border meanwhile.
        firsts = {self.plan.places[position].seat: position for position in reversed(turns)}
        report("counting", 0, len(turns))
        if len(firsts) > 1:
            await gather(self._ask(first, "border", packed[first]) for first in firsts.values())
        for done, (position, shapes) in enumerate(turns.items(), 1):
            tallies = await self._ask(position, "count", packed[position])
            for shape, tally in zip(shapes, tallies, strict=True):
                self._summaries[position].counted[shape] = Tally(*tally)
            report("counting", done, len(turns))

    async def _ask(self, position: int, step: str, detail: Any) -> Any:
        (reply,) = await self._panel.ask([self.plan.places[position].seat], step, position, detail)
        return reply
