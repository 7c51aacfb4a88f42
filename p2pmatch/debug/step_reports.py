"""What a peer tells the observer of a query: its searcher's steps, and the ids behind keys."""

import asyncio
from typing import Any

import numpy as np

from p2pmatch.graph.shard import Shard
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.jobs.match.algorithm.recorder import Frame
from p2pmatch.jobs.match.worker import MatchWorker


def footage(worker: Worker, share: int, after: int) -> dict[str, Any]:
    """The steps after a given one, with ages in place of times."""
    searcher = worker.searchers.get(share) if isinstance(worker, MatchWorker) else None
    frames, points = (
        (searcher.film.frames, searcher.film.points) if searcher and searcher.film else ([], [])
    )
    now = asyncio.get_running_loop().time()
    return {
        "frames": [_packed(frame, now) for frame in frames if frame.step > after],
        "points": [[step, now - time, *costs] for step, time, *costs in points if step > after],
    }


def ids_of(shard: Shard, packed: bytes) -> list[tuple[int, str]]:
    """The positions of the keys that the shard knows, each with its id."""
    keys = unpack_array(packed, np.uint64)
    known: dict[int, str] = {}
    for segment in shard.segments:
        numbers = segment.find(keys)
        positions = np.flatnonzero(numbers >= 0)
        known.update(zip(positions.tolist(), segment.ids.take(numbers[positions]), strict=True))
    return list(known.items())


def _packed(frame: Frame, now: float) -> Any:
    strips = [
        [active, pack_array(keys, "u8"), pack_array(beliefs, "f4"), pack_array(floors, "f8")]
        for active, keys, beliefs, floors in frame.strips
    ]
    return [frame.step, now - frame.time, strips]
