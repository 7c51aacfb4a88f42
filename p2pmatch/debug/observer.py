"""Following a query's beliefs and costs, and keeping them for replay."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2pmatch.debug.messages import IDS, STEPS, PackedBeliefs, ask, ask_each
from p2pmatch.debug.model import BeliefHistory, BeliefStep, Candidate, CostPoint
from p2pmatch.debug.service import job_name
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.match.algorithm import recorder
from p2pmatch.jobs.match.algorithm.recorder import NodeBeliefs, Point, StepBeliefs
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.query.model import Query

_POLL_EVERY = 0.25
_PATIENCE = 1.0
_DECIMALS = 9


@dataclass
class _Recording:
    frames: list[StepBeliefs] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)


class Observer:
    """Give a new one to `find_matches`, and read it during the query or at any time after.

    What it asks of the peers is left out of the query's own count of bytes.
    """

    def __init__(self, on_change: Callable[[], None] | None = None) -> None:
        self.job: str | None = None
        """The name under which the query's trace can be fetched."""
        self._on_change = on_change
        self._names: list[str] = []
        self._recordings: dict[tuple[int, str], _Recording] = {}
        """By share and searcher."""
        self._shares = 1
        self._ids: dict[int, str] = {}
        self._final: CostPoint | None = None

    def beliefs(self, node: str) -> BeliefHistory:
        if self._names and node not in self._names:
            raise InputError(f"the query has no node {node!r}; it has {', '.join(self._names)}")
        steps = (
            self._step(peer, frame, frame.nodes[self._names.index(node)])
            for (_, peer), recording in self._recordings.items()
            for frame in recording.frames
        )
        return BeliefHistory(node, tuple(sorted(steps, key=lambda step: step.seconds)))

    def costs(self) -> tuple[CostPoint, ...]:
        """A point for each step of any searcher that changed something, then one for the result."""
        points = [
            (p, share)
            for (share, _), recording in self._recordings.items()
            for p in recording.points
        ]
        latest = [Point(0, 0.0, math.inf, math.inf, 0.0)] * self._shares
        merged, shown = [], None
        for point, share in sorted(points, key=lambda pair: pair[0].time):
            latest[share] = point
            best, bound, floor = map(min, list(zip(*latest, strict=True))[2:])
            costs = [round(cost, _DECIMALS) for cost in (best, bound, min(floor, bound))]
            if costs != shown:
                merged.append(CostPoint(point.time, *costs))
                shown = costs
        return (*merged, self._final) if self._final else tuple(merged)

    @asynccontextmanager
    async def attend(
        self, originator: MatchOriginator, query: Query, options: MatchOptions
    ) -> AsyncIterator[None]:
        """Poll the searchers during the block, and once more before the job closes."""
        self.job = job_name(originator.job.spec.id)
        self._names = [node.name for node in query.nodes]
        polling = asyncio.create_task(self._keep_polling(originator))
        try:
            yield
        finally:
            polling.cancel()
        result = originator.result()
        await self._poll(originator)
        self._conclude(result, options)

    def _step(self, peer: str, frame: StepBeliefs, node: NodeBeliefs) -> BeliefStep:
        shown = zip(node.keys.tolist(), node.beliefs.tolist(), node.floors.tolist(), strict=True)
        candidates = tuple(
            Candidate(self._ids[key], float(f"{belief:.6g}"), round(floor, _DECIMALS))
            for key, belief, floor in shown
            if key in self._ids
        )
        return BeliefStep(peer, frame.step, frame.time, node.active, candidates)

    def _conclude(self, result: MatchResult, options: MatchOptions) -> None:
        costs, earlier = [match.cost for match in result.matches], self.costs()
        last = costs[-1] if len(costs) == options.k else math.inf
        floor = last if result.floor is None else min(result.floor, last)
        seconds = max([result.stats.seconds, *(point.seconds for point in earlier)])
        self._final = CostPoint(seconds, min(costs, default=math.inf), last, floor)
        if self._on_change:
            self._on_change()

    async def _keep_polling(self, originator: MatchOriginator) -> None:
        while True:
            await asyncio.sleep(_POLL_EVERY)
            await self._poll(originator)
            if self._on_change:
                self._on_change()

    async def _poll(self, originator: MatchOriginator) -> None:
        job, slots = originator.job, originator.pool.slots if originator.pool else []
        self._shares = len(slots) or 1
        await gather(
            self._fetch(job, share, slot.peer)
            for share, slot in enumerate(slots)
            if slot.peer and slot.peer not in job.silent
        )
        await self._learn_ids(job)

    async def _fetch(self, job: Job[Any], share: int, peer: str) -> None:
        recording = self._recordings.setdefault((share, peer), _Recording())
        after = recording.frames[-1].step if recording.frames else 0
        question, asked = (job.spec.id, share, after), job.seconds
        with suppress(NetworkError):
            report = await ask(job.endpoint, peer, STEPS, question, _PATIENCE)
            # The ages were taken when the question arrived, and a long reply is the slower half.
            now = asked + min(job.seconds - asked, job.endpoint.round_trip(peer)) / 2

            def when(age: float) -> float:
                return max(now - age, 0.0)

            frames = [
                StepBeliefs(n, when(age), [*map(_unpack, each)]) for n, age, each in report.beliefs
            ]
            known = recording.points[-1] if recording.points else Point(0, 0.0, 0.0, 0.0, 0.0)
            points = [
                point._replace(time=max(when(point.time), known.time))
                for point in report.points
                if point.step > known.step
            ]
            earliest = recording.frames[-1].time if recording.frames else 0.0
            frames = [frame._replace(time=max(frame.time, earliest)) for frame in frames]
            recording.frames = recorder.thinned(recording.frames + frames, recorder.MOST_FRAMES)
            recording.points = recorder.thinned(recording.points + points, recorder.MOST_POINTS)

    async def _learn_ids(self, job: Job[Any]) -> None:
        frames = (frame for recording in self._recordings.values() for frame in recording.frames)
        shown = {key for frame in frames for node in frame.nodes for key in node.keys.tolist()}
        self._ids = {key: name for key, name in self._ids.items() if key in shown}
        if not (keys := sorted(shown - self._ids.keys())):
            return
        holders = map(job.answering, job.live)
        question = job.spec.id, pack_array(np.array(keys, np.uint64), "u8")
        peers = [replicas[0] for replicas in holders if replicas]
        replies, _ = await ask_each(job.endpoint, peers, IDS, question, _PATIENCE)
        self._ids |= {
            keys[position]: name for known in replies.values() for position, name in known
        }


def _unpack(packed: PackedBeliefs) -> NodeBeliefs:
    active, keys, beliefs, floors = packed
    return NodeBeliefs(
        active,
        unpack_array(keys, np.uint64),
        unpack_array(beliefs, np.float32).astype(np.float64),
        unpack_array(floors, np.float64),
    )
