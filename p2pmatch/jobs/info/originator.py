"""The originator's half of `info`, and what it answers."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from p2pmatch.graph.summary import TableSummary
from p2pmatch.jobs.core.job import Control, Job, JobResult
from p2pmatch.jobs.core.originator import Originator
from p2pmatch.jobs.core.packing import unpack_array
from p2pmatch.jobs.info.algorithm.sizes import ByKind, Sizes, estimate, thresholds
from p2pmatch.jobs.info.messages import INFO, SAMPLE, ShardContents
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.query.times import write_time

_FIRST, _LAST = -62_135_596_800, 253_402_300_799  # The years 1 to 9999.


@dataclass(frozen=True)
class ShardSizes:
    peers: tuple[str, ...]
    nodes: int
    rows: int
    edges: int


@dataclass(frozen=True)
class Description(JobResult):
    """What a graph holds: its size, and the labels and attributes of its nodes and edges."""

    sizes: Sizes
    nodes: TableSummary
    edges: TableSummary
    shards: list[ShardSizes]

    def to_json(self) -> dict[str, Any]:
        document = self.outcome.to_json() | asdict(self.sizes)
        for kind, table in (("node", self.nodes), ("edge", self.edges)):
            attributes = asdict(table)["attributes"]
            for times in filter(None, (attribute["times"] for attribute in attributes.values())):
                times.update(low=write_date(times["low"]), high=write_date(times["high"]))
            document |= {f"{kind}_labels": table.labels, f"{kind}_attributes": attributes}
        return document | {"shards": [asdict(shard) for shard in self.shards]}


def write_date(seconds: float) -> str:
    return write_time(min(max(seconds, _FIRST), _LAST))


async def describe(endpoint: Endpoint, control: Control) -> Description:
    return await InfoOriginator(Job(endpoint, INFO, None, control)).run()


class InfoOriginator(Originator[ShardContents, Description]):
    """Sizes are called exact only if there is one shard, or every hash was compared."""

    _sizes: Sizes | None = None

    async def attempt(self) -> None:
        if len(self.job.live) > 1:
            total, loops = self._totals()
            samples = zip(*await self.job.ask_all(SAMPLE, thresholds(total)), strict=True)
            drawn = [unpack_array(b"".join(kind), np.uint64) for kind in samples]
            self._sizes = estimate(total, loops, drawn)

    def result(self) -> Description:
        job, held, (total, loops) = self.job, self._held, self._totals()
        undirected = bool(held) and all(each.undirected for each in held)
        pairs = (total.edges + loops) // 2 if undirected else None
        added_up = Sizes(total.described + total.mentioned, total.edges, pairs, len(held) < 2)
        nodes = TableSummary.union([TableSummary.unpack(each.nodes) for each in held])
        edges = TableSummary.union([TableSummary.unpack(each.edges) for each in held])
        shards = [
            ShardSizes(job.shards[shard].peers, sum(each.counts[:2]), each.rows, each.counts.edges)
            for shard, each in zip(job.live, held, strict=True)
        ]
        return Description(job.outcome("complete"), self._sizes or added_up, nodes, edges, shards)

    @property
    def _held(self) -> list[ShardContents]:
        return [self.job.openings[shard] for shard in self.job.live]

    def _totals(self) -> tuple[ByKind, int]:
        """The live shards' counts and loops, added up with their repeats."""
        held = self._held
        counts = (sum(each.counts[kind] for each in held) for kind in range(len(ByKind._fields)))
        return ByKind(*counts), sum(each.loops for each in held)
