"""The job that describes a graph.

Shards may overlap, so their sizes cannot simply be added. Each sends the hashes of its nodes and
edges below one threshold, and the share of repeats among those corrects the sums.
"""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from p2pmatch.arrays import Keys, distinct
from p2pmatch.graph.summary import TableSummary, edge_prints, is_undirected
from p2pmatch.jobs.core.job import Control, Job, Outcome
from p2pmatch.jobs.core.packing import pack_array, unpack_array
from p2pmatch.jobs.core.worker import Worker
from p2pmatch.network.endpoint import Endpoint

SAMPLE = 1024
"""Hashes of each kind from the whole network: 24 kB in all, for an error of a few per cent."""
_KINDS = ("described", "mentioned", "edges")
_HIGHEST = 2**64 - 1


@dataclass(frozen=True)
class Sizes:
    nodes: int
    edges: int
    """An undirected edge counts once in each direction."""
    undirected_edges: int | None
    """The edges counted without direction, if each has its reverse."""
    exact: bool = True


@dataclass(frozen=True)
class ShardSizes:
    peers: tuple[str, ...]
    nodes: int
    rows: int
    edges: int


@dataclass(frozen=True)
class Description:
    sizes: Sizes
    nodes: TableSummary
    edges: TableSummary
    shards: list[ShardSizes]
    outcome: Outcome


class InfoWorker(Worker):
    async def opening(self) -> Any:
        return await self.endpoint.compute(self._summarise)

    async def handle(self, operation: Any, body: Any) -> Any:
        """The hashes of each kind up to its threshold."""
        hashes = await self.endpoint.compute(lambda: self._hashes)
        return {
            kind: pack_array(hashes[kind][hashes[kind] <= np.uint64(body[kind])], np.uint64)
            for kind in _KINDS
        }

    @cached_property
    def _hashes(self) -> dict[str, Keys]:
        segment = self.shard.merged
        has_row = np.diff(segment.row_starts) > 0
        hashes = segment.keys[has_row], segment.keys[~has_row], edge_prints(segment)
        return dict(zip(_KINDS, hashes, strict=True))

    def _summarise(self) -> dict[str, Any]:
        segment = self.shard.merged
        return {
            **{kind: len(hashes) for kind, hashes in self._hashes.items()},
            "rows": segment.row_count,
            "loops": int(np.count_nonzero(segment.source == segment.target)),
            "undirected": is_undirected(self._hashes["edges"]),
            "tables": [
                astuple(TableSummary.of(segment.node_columns, segment.row_node)),
                astuple(TableSummary.of(segment.edge_columns, np.arange(segment.edge_count))),
            ],
        }


async def describe(endpoint: Endpoint, control: Control) -> Description:
    sizes: Sizes | None = None

    async def measure() -> None:
        nonlocal sizes
        held = [job.openings[shard] for shard in job.live]
        if len(held) > 1:
            limits = _thresholds(held)
            sizes = _estimate(held, await job.ask_all("sample", limits), limits)

    async with Job(endpoint, "info", None, control) as job:
        await job.run(measure)
    held = [job.openings[shard] for shard in job.live]
    nodes, edges = (
        TableSummary.union([TableSummary.unpack(part["tables"][table]) for part in held])
        for table in (0, 1)
    )
    shards = [
        ShardSizes(job.shards[n].peers, p["described"] + p["mentioned"], p["rows"], p["edges"])
        for n, p in zip(job.live, held, strict=True)
    ]
    return Description(sizes or _added_up(held), nodes, edges, shards, job.outcome("complete"))


def _total(held: list[Any], *counts: str) -> int:
    return sum(part[count] for part in held for count in counts)


def _added_up(held: list[Any]) -> Sizes:
    undirected = bool(held) and all(part["undirected"] for part in held)
    pairs = _total(held, "edges", "loops") // 2 if undirected else None
    return Sizes(
        _total(held, "described", "mentioned"), _total(held, "edges"), pairs, len(held) < 2
    )


def _thresholds(held: list[Any]) -> dict[str, int]:
    def threshold(total: int, wanted: int) -> int:
        return _HIGHEST * wanted // max(total, wanted)

    # One threshold for nodes, so that a mention can be told from a row on another shard.
    nodes = threshold(_total(held, "described", "mentioned"), 2 * SAMPLE)
    # The last bits give an edge's direction, and both directions must be in or out.
    edges = threshold(_total(held, "edges"), SAMPLE) | 3
    return {"described": nodes, "mentioned": nodes, "edges": edges}


def _estimate(held: list[Any], samples: list[Any], limits: dict[str, int]) -> Sizes:
    drawn = {
        kind: np.concatenate([unpack_array(sample[kind], np.uint64) for sample in samples])
        for kind in _KINDS
    }
    unique = {kind: distinct(hashes) for kind, hashes in drawn.items()}
    unique["mentioned"] = np.setdiff1d(unique["mentioned"], unique["described"])
    share = {
        kind: len(unique[kind]) / len(drawn[kind]) if len(drawn[kind]) else 1 for kind in _KINDS
    }
    count = {kind: round(_total(held, kind) * share[kind]) for kind in _KINDS}
    pairs = round(_total(held, "edges", "loops") * share["edges"] / 2)
    exact = all(limit == _HIGHEST for limit in limits.values())
    if exact:
        pairs = len(distinct(unique["edges"] >> np.uint64(2)))
    undirected = pairs if is_undirected(unique["edges"]) else None
    return Sizes(count["described"] + count["mentioned"], count["edges"], undirected, exact)
