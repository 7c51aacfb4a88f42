"""What a peer tells the observer of a query: its searcher's steps, and the ids behind keys."""

import asyncio

import numpy as np

from p2pmatch.debug.messages import PackedStrip, StepReport
from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.jobs.match.algorithm.recorder import Strip
from p2pmatch.jobs.match.worker import MatchWorker


def report_steps(worker: Worker, share: int, after: int) -> StepReport:
    """The steps after a given one, with ages in place of times."""
    searcher = worker.searchers.get(share) if isinstance(worker, MatchWorker) else None
    if not searcher or not (recorder := searcher.recorder):
        return StepReport([], [])
    now = asyncio.get_running_loop().time()
    return StepReport(
        [(n, now - time, [*map(_pack, each)]) for n, time, each in recorder.frames if n > after],
        [point._replace(time=now - point.time) for point in recorder.points if point.step > after],
    )


def ids_of(shard: Shard, packed: bytes) -> list[tuple[int, str]]:
    keys = unpack_array(packed, np.uint64)
    known: dict[int, str] = {}
    for segment in shard.segments:
        numbers = segment.find(keys)
        positions = np.flatnonzero(numbers >= 0)
        known.update(zip(positions.tolist(), segment.ids.take(numbers[positions]), strict=True))
    return list(known.items())


def _pack(strip: Strip) -> PackedStrip:
    active, keys, beliefs, floors = strip
    return active, pack_array(keys, "u8"), pack_array(beliefs, "f4"), pack_array(floors, "f8")
