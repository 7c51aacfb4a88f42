"""Following a query's beliefs and costs, and keeping them for replay."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from p2pmatch.debug.asking import ask, ask_each
from p2pmatch.debug.model import BeliefHistory, BeliefStep, Candidate, CostPoint
from p2pmatch.debug.service import job_name
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.core.job import Job, gather
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.match.algorithm.recorder import (
    MOST_FRAMES,
    MOST_POINTS,
    Frame,
    Point,
    Strip,
    thinned,
)
from p2pmatch.jobs.match.model import MatchOptions, MatchResult
from p2pmatch.jobs.match.originator import MatchOriginator
from p2pmatch.query.model import Query

_LOOK_EVERY = 0.25
_PATIENCE = 1.0
_DECIMALS = 9


@dataclass(frozen=True)
class _Footage:
    """As a searcher sends it, with ages for times."""

    frames: list[tuple[int, float, list[tuple[int, bytes, bytes, bytes]]]]
    points: list[Point]


@dataclass
class _Reel:
    frames: list[Frame] = field(default_factory=list)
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
        self._reels: dict[tuple[int, str], _Reel] = {}
        """By share and searcher."""
        self._shares = 1
        self._ids: dict[int, str] = {}
        self._final: CostPoint | None = None

    def beliefs(self, node: str) -> BeliefHistory:
        if self._names and node not in self._names:
            raise InputError(f"the query has no node {node!r}; it has {', '.join(self._names)}")
        steps = (
            self._step(peer, frame, frame.strips[self._names.index(node)])
            for (_, peer), reel in self._reels.items()
            for frame in reel.frames
        )
        return BeliefHistory(node, tuple(sorted(steps, key=lambda step: step.seconds)))

    def costs(self) -> tuple[CostPoint, ...]:
        """A point for each step of any searcher that changed something, then one for the result."""
        points = [(p, share) for (share, _), reel in self._reels.items() for p in reel.points]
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
        self, job: Job, hunt: MatchOriginator, query: Query, options: MatchOptions
    ) -> AsyncIterator[None]:
        """Look now and then during the block, and once more before the job closes."""
        self.job, self._names = job_name(job.spec.id), [node.name for node in query.nodes]
        looking = asyncio.create_task(self._keep_looking(job, hunt))
        try:
            yield
        finally:
            looking.cancel()
        result = hunt.result()
        await self._look(job, hunt)
        self._conclude(result, options)

    def _step(self, peer: str, frame: Frame, strip: Strip) -> BeliefStep:
        shown = zip(strip.keys.tolist(), strip.beliefs.tolist(), strip.floors.tolist(), strict=True)
        candidates = tuple(
            Candidate(self._ids[key], float(f"{belief:.6g}"), round(floor, _DECIMALS))
            for key, belief, floor in shown
            if key in self._ids
        )
        return BeliefStep(peer, frame.step, frame.time, strip.active, candidates)

    def _conclude(self, result: MatchResult, options: MatchOptions) -> None:
        costs, earlier = [match.cost for match in result.matches], self.costs()
        last = costs[-1] if len(costs) == options.k else math.inf
        floor = last if result.floor is None else min(result.floor, last)
        seconds = max([result.stats.seconds, *(point.seconds for point in earlier)])
        self._final = CostPoint(seconds, min(costs, default=math.inf), last, floor)
        if self._on_change:
            self._on_change()

    async def _keep_looking(self, job: Job, hunt: MatchOriginator) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            await self._look(job, hunt)
            if self._on_change:
                self._on_change()

    async def _look(self, job: Job, hunt: MatchOriginator) -> None:
        posts = hunt.crew.posts if hunt.crew else []
        self._shares = len(posts) or 1
        await gather(
            self._fetch(job, share, post.peer)
            for share, post in enumerate(posts)
            if post.peer and post.peer not in job.silent
        )
        await self._learn_ids(job)

    async def _fetch(self, job: Job, share: int, peer: str) -> None:
        reel = self._reels.setdefault((share, peer), _Reel())
        after = reel.frames[-1].step if reel.frames else 0
        question, asked = ["film", job.spec.id, share, after], job.seconds
        with suppress(NetworkError):
            footage = await ask(job.endpoint, peer, question, _Footage, _PATIENCE)
            # The ages were taken when the question arrived, and a long reply is the slower half.
            now = asked + min(job.seconds - asked, job.endpoint.round_trip(peer)) / 2

            def when(age: float) -> float:
                return max(now - age, 0.0)

            frames = [Frame(n, when(age), [*map(_strip, each)]) for n, age, each in footage.frames]
            known = reel.points[-1] if reel.points else Point(0, 0.0, 0.0, 0.0, 0.0)
            points = [
                point._replace(time=max(when(point.time), known.time))
                for point in footage.points
                if point.step > known.step
            ]
            earliest = reel.frames[-1].time if reel.frames else 0.0
            frames = [frame._replace(time=max(frame.time, earliest)) for frame in frames]
            reel.frames = thinned(reel.frames + frames, MOST_FRAMES)
            reel.points = thinned(reel.points + points, MOST_POINTS)

    async def _learn_ids(self, job: Job) -> None:
        frames = (frame for reel in self._reels.values() for frame in reel.frames)
        shown = {key for frame in frames for strip in frame.strips for key in strip.keys.tolist()}
        self._ids = {key: name for key, name in self._ids.items() if key in shown}
        if not (keys := sorted(shown - self._ids.keys())):
            return
        holders = [[p for p in job.shards[s].peers if p not in job.silent] for s in job.live]
        question = ["ids", job.spec.id, pack_array(np.array(keys, np.uint64), "u8")]
        peers = [replicas[0] for replicas in holders if replicas]
        replies, _ = await ask_each(job.endpoint, peers, question, list[tuple[int, str]], _PATIENCE)
        self._ids |= {
            keys[position]: name for known in replies.values() for position, name in known
        }


def _strip(packed: tuple[int, bytes, bytes, bytes]) -> Strip:
    active, keys, beliefs, floors = packed
    return Strip(
        active,
        unpack_array(keys, np.uint64),
        unpack_array(beliefs, np.float32).astype(np.float64),
        unpack_array(floors, np.float64),
    )
