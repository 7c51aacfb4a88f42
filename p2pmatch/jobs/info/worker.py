"""The peer's half of `info`."""

from dataclasses import astuple
from functools import cached_property

import numpy as np

from p2pmatch.arrays import Keys
from p2pmatch.graph.summary import TableSummary, edge_prints, is_undirected
from p2pmatch.jobs.core.packing import pack_array
from p2pmatch.jobs.core.worker import Worker, computes
from p2pmatch.jobs.info.algorithm.sizes import ByKind
from p2pmatch.jobs.info.messages import SAMPLE, ShardContents


class InfoWorker(Worker):
    """A node or an edge has the same hash on every peer, so all shards sample the same ones."""

    async def opening(self) -> ShardContents:
        return await self.endpoint.compute(self._contents)

    @computes(SAMPLE)
    def _sample(self, thresholds: ByKind) -> list[bytes]:
        pairs = zip(self._hashes, thresholds, strict=True)
        return [pack_array(hashes[hashes <= np.uint64(most)], np.uint64) for hashes, most in pairs]

    @cached_property
    def _hashes(self) -> tuple[Keys, Keys, Keys]:
        segment = self.shard.merged
        has_row = np.diff(segment.row_starts) > 0
        return segment.keys[has_row], segment.keys[~has_row], edge_prints(segment)

    def _contents(self) -> ShardContents:
        segment = self.shard.merged
        return ShardContents(
            ByKind(*map(len, self._hashes)),
            segment.row_count,
            int(np.count_nonzero(segment.source == segment.target)),
            is_undirected(self._hashes[-1]),
            astuple(TableSummary.of(segment.node_columns, segment.row_node)),
            astuple(TableSummary.of(segment.edge_columns, np.arange(segment.edge_count))),
        )
