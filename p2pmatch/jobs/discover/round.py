"""The originator's side of one round: partitions propose, and then count each other's proposals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeAlias

from p2pmatch.jobs.core.group import WorkerGroup
from p2pmatch.jobs.core.job import gather
from p2pmatch.jobs.discover import messages
from p2pmatch.jobs.discover.algorithm import ranking
from p2pmatch.jobs.discover.algorithm.motif import Motif
from p2pmatch.jobs.discover.algorithm.ranking import MotifRanking, PartitionSummary, RankedMotif
from p2pmatch.jobs.discover.messages import PartitionPlace, RoundPlan
from p2pmatch.jobs.discover.model import MOST_COUNTED, DiscoveryOptions

Report: TypeAlias = Callable[[Literal["mining", "counting"], int, int], None]
"""Is told the stage, and how many of its partitions are done of how many."""
_AT_ONCE = 63
"""A node's claims travel as the bits of one signed 64-bit number."""
_WAITS = 0.25, 2.0
"""Seconds between a peer's reports of its best so far: at first, and at most."""


class Round:
    """Holds the latest summary of each partition. One counts only after all before it have."""

    def __init__(
        self,
        group: WorkerGroup,
        options: DiscoveryOptions,
        plan: RoundPlan,
        recalled: Sequence[PartitionSummary] = (),
    ) -> None:
        self._group, self._options, self.plan = group, options, plan
        self._summaries = dict(enumerate(recalled))
        self._mined = 0
        self.finished = False

    @classmethod
    async def first(
        cls,
        group: WorkerGroup,
        options: DiscoveryOptions,
        places: Mapping[bytes, PartitionPlace],
        directed: bool,
        *,
        fresh: bool,
    ) -> "Round":
        """Partitions with a stored summary keep their order, and new ones follow."""
        stored = {}
        if not fresh:
            packed = await group.ask_each(group.members, messages.RECALL, directed)
            found = {name: packed[place.member][place.slot] for name, place in places.items()}
            stored = {name: PartitionSummary.unpack(note) for name, note in found.items() if note}
        valid = ranking.still_valid(stored)
        order = list(dict.fromkeys([*valid, *places]))
        ordered = [places[name] for name in order]
        plan = RoundPlan(directed, [], ordered, ranking.digest_of(order), len(valid))
        return cls(group, options, plan, [stored[name] for name in valid])

    def after(self, winner: Motif) -> "Round":
        plan = self.plan._replace(layers=[*self.plan.layers, winner], recalled=0)
        return Round(self._group, self._options, plan)

    @property
    def summaries(self) -> list[PartitionSummary]:
        return [self._summaries[position] for position in sorted(self._summaries)]

    @property
    def length(self) -> float:
        return sum(summary.length for summary in self._summaries.values())

    def ranked(self) -> list[RankedMotif]:
        return MotifRanking(self._options.measure, self.summaries).ranked(finished=self.finished)

    async def play(self, report: Report) -> None:
        if not await self._mine(report):
            self.plan, self._summaries = self.plan._replace(recalled=0), {}
            await self._mine(report)
        # Old partitions count a new motif only if Eq. 3 puts it among the leaders.
        most = self._options.proposals if self.plan.recalled else MOST_COUNTED
        most = min(most, max(self._options.k, _AT_ONCE - ranking.MOST_DIVED))
        shortlist = MotifRanking(self._options.measure, self.summaries).shortlist(most)
        for start in range(0, len(shortlist), _AT_ONCE):
            await self._count(shortlist[start : start + _AT_ONCE], report)
        self.finished = True

    async def _mine(self, report: Report) -> bool:
        """False if a new partition changes labels that the stored summaries went by."""
        await self._group.ask_each(self._group.members, messages.PLAN, self.plan)
        self._mined = 0
        return all(await gather(self._mine_at(member, report) for member in self._group.members))

    async def _mine_at(self, member: int, report: Report) -> bool:
        places, recalled = self.plan.places, self.plan.recalled
        for position in range(recalled, len(places)):
            done, wait = places[position].member != member, _WAITS[0]
            while not done:
                mined = await self._group.ask(member, messages.MINE, messages.Mine(position, wait))
                if mined.relabels:
                    return False
                if mined.summary:
                    self._summaries[position] = PartitionSummary.unpack(mined.summary)
                done = mined.done
                self._mined += done
                wait = min(1.5 * wait, _WAITS[1])
                report("mining", self._mined, len(places) - recalled)
        return True

    async def _count(self, shortlist: list[Motif], report: Report) -> None:
        turns = [
            (self.plan.places[position].member, messages.MotifsAt(position, motifs))
            for position, summary in enumerate(self.summaries)
            if (motifs := [motif for motif in shortlist if motif not in summary.counted])
        ]
        # Counting goes in turn, but each peer can fetch its first border meanwhile.
        firsts = dict(reversed(turns))
        report("counting", 0, len(turns))
        if len(firsts) > 1:
            await gather(self._group.ask(m, messages.BORDER, turn) for m, turn in firsts.items())
        for done, (member, turn) in enumerate(turns, 1):
            counts = await self._group.ask(member, messages.COUNT, turn)
            self._summaries[turn.position].counted.update(zip(turn.motifs, counts, strict=True))
            report("counting", done, len(turns))
